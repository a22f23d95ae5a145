//! Loom runs these under every interleaving. Each is a way to lose a cycle to a race.

use alloc::vec::Vec;

use loom::thread;

use super::{Graph, Lock, Platform, ThreadHandle, ThreadSlot};
use crate::{Action, Edge, Location, Mode, Site, ThreadId};

struct Loom;

impl Platform for Loom {
    type Lock<T: Send + 'static> = loom::sync::Mutex<T>;
}

impl<T> Lock<T> for loom::sync::Mutex<T> {
    type Guard<'a>
        = loom::sync::MutexGuard<'a, T>
    where
        T: 'a;

    fn new(value: T) -> Self {
        Self::new(value)
    }

    fn lock(&self) -> Self::Guard<'_> {
        self.lock().unwrap()
    }
}

/// A thread whose transaction began at epoch 1.
struct Actor {
    graph: alloc::sync::Arc<Graph<Loom>>,
    handle: ThreadHandle<Loom>,
    epoch: u64,
}

impl Actor {
    fn begin_another(&mut self) {
        self.epoch += 1;
        self.handle.begin(self.epoch);
    }

    /// Conflicts with the event of `slot` at `epoch`. True if that closes a cycle.
    fn follows(&mut self, slot: &ThreadSlot<Loom>, epoch: u64) -> bool {
        let site = Site {
            event: None,
            thread: ThreadId(0),
            action: Action::Other,
            transaction: None,
            location: Location(0),
        };
        let ordered = self
            .graph
            .add_edge(&mut self.handle, slot, epoch, self.epoch + 1, || Edge {
                from: site,
                to: site,
            });
        self.epoch += u64::from(ordered.advanced);
        ordered.violation.is_some()
    }
}

fn model<const N: usize>(mode: Mode, test: fn([Actor; N], [ThreadSlot<Loom>; N])) {
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound = Some(3);
    builder.check(move || {
        let graph = alloc::sync::Arc::new(Graph::new(mode));
        let mut actors: [Actor; N] = core::array::from_fn(|_| Actor {
            graph: graph.clone(),
            handle: graph.add_thread(),
            epoch: 1,
        });
        actors.iter_mut().for_each(|actor| actor.handle.begin(1));
        let slots = actors.each_ref().map(|actor| actor.handle.slot().clone());
        test(actors, slots);
    });
}

/// Each thread conflicts with the one after it, all at once.
fn ring<const N: usize>(actors: [Actor; N], mut slots: [ThreadSlot<Loom>; N]) {
    slots.rotate_left(1);
    let race = |(mut actor, next): (Actor, ThreadSlot<Loom>)| {
        thread::spawn(move || actor.follows(&next, 1))
    };
    let threads: Vec<_> = actors.into_iter().zip(slots).map(race).collect();
    let reports = threads
        .into_iter()
        .map(|thread| thread.join().unwrap())
        .filter(|closed| *closed);
    assert_eq!(reports.count(), 1);
}

#[test]
fn two_opposite_edges_at_once_are_reported_once() {
    model::<2>(Mode::Serializability, ring);
}

#[test]
fn three_edges_at_once_are_reported_once() {
    model::<3>(Mode::Serializability, ring);
}

/// b gains an outgoing edge just as it takes an incoming one, which must still be passed on to c.
#[test]
fn an_edge_out_of_a_transaction_is_seen_by_an_edge_into_it() {
    model(
        Mode::Serializability,
        |[mut a, mut b, mut c], [of_a, of_b, of_c]| {
            let other = thread::spawn(move || assert!(!c.follows(&of_b, 1)));
            assert!(!b.follows(&of_a, 1));
            b.handle.end();
            other.join().unwrap();
            assert!(a.follows(&of_c, 2));
        },
    );
}

/// While a is being added to the clock of c, d copies that clock. It must not end up without a.
#[test]
fn a_propagating_update_reaches_a_thread_that_joins_in() {
    model(
        Mode::Serializability,
        |[mut d, mut a, mut b, mut c], [of_d, of_a, of_b, of_c]| {
            assert!(!c.follows(&of_b, 1));
            c.handle.end();
            let other = thread::spawn(move || assert!(!d.follows(&of_c, 2)));
            assert!(!b.follows(&of_a, 1));
            other.join().unwrap();
            assert!(a.follows(&of_d, 2));
        },
    );
}

/// c holds a stale entry for a's first transaction, which must give way to the second. And if c
/// sees b end, it must not drop b's entry before it has inherited a through it.
#[test]
fn a_propagating_update_replaces_a_stale_entry() {
    model(
        Mode::Serializability,
        |[mut a, mut b, mut c], [of_a, of_b, of_c]| {
            assert!(!c.follows(&of_b, 1));
            assert!(!c.follows(&of_a, 1));
            let other = thread::spawn(move || c.handle.refresh());
            a.begin_another();
            assert!(!b.follows(&of_a, a.epoch));
            b.handle.end();
            other.join().unwrap();
            assert!(a.follows(&of_c, 2));
        },
    );
}

/// While a's first transaction propagates to c, a ends it and its second reaches c directly.
#[test]
fn a_stale_update_does_not_replace_an_open_entry() {
    model(
        Mode::Serializability,
        |[mut a, mut b, mut c], [of_a, of_b, of_c]| {
            assert!(!c.follows(&of_b, 1));
            let first = of_a.clone();
            let other = thread::spawn(move || assert!(!b.follows(&first, 1)));
            a.begin_another();
            assert!(!c.follows(&of_a, a.epoch));
            other.join().unwrap();
            assert!(a.follows(&of_c, c.epoch));
        },
    );
}

/// c was reached by b's first transaction only, so what reaches the second does not reach c.
#[test]
fn a_stale_entry_inherits_nothing() {
    model(
        Mode::Serializability,
        |[mut a, mut b, mut c, mut d], [of_a, of_b, of_c, _]| {
            assert!(!c.follows(&of_b, 1));
            b.begin_another();
            assert!(!d.follows(&of_b, b.epoch));
            let other = thread::spawn(move || assert!(!b.follows(&of_a, 1)));
            assert!(!a.follows(&of_c, 2));
            other.join().unwrap();
        },
    );
}

/// a's first transaction propagates to c late, by way of e. Its second has ended too, but d
/// reaches c only through that one.
#[test]
fn a_stale_update_does_not_replace_a_later_stale_entry() {
    model(
        Mode::Serializability,
        |[mut a, mut b, mut c, mut d, mut e], [of_a, of_b, of_c, of_d, of_e]| {
            assert!(!c.follows(&of_b, 1));
            assert!(!e.follows(&of_a, 1));
            let other = thread::spawn(move || assert!(!b.follows(&of_e, 2)));
            a.begin_another();
            assert!(!c.follows(&of_a, a.epoch));
            assert!(!a.follows(&of_d, 1));
            a.handle.end();
            other.join().unwrap();
            assert!(d.follows(&of_c, c.epoch));
        },
    );
}

#[test]
fn emptying_the_log_loses_no_update() {
    model(
        Mode::Serializability,
        |[mut d, mut a, mut b, mut c], [of_d, of_a, of_b, of_c]| {
            assert!(!c.follows(&of_b, 1));
            let other = thread::spawn(move || assert!(!d.follows(&of_c, 2)));
            assert!(!b.follows(&of_a, 1));
            b.handle.end();
            super::empty_log(&b.graph.log, &b.graph.registry.lock().unwrap().slots);
            other.join().unwrap();
            assert!(a.follows(&of_d, 2));
        },
    );
}

#[test]
fn an_event_is_never_taken_for_dead_while_something_open_reaches_it() {
    for mode in [Mode::Serializability, Mode::Blame] {
        model(mode, |[mut a, mut b], [of_a, of_b]| {
            let seen = of_b.clone();
            let other = thread::spawn(move || {
                assert!(!b.follows(&of_a, 1));
                b.handle.end();
                b
            });
            assert_eq!(seen.dead_below(2), None);
            let mut b = other.join().unwrap();
            a.handle.end();
            b.handle.refresh();
            assert_eq!(of_b.dead_below(2), Some(3));
        });
    }
}
