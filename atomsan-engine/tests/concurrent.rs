//! The concurrent graph against the definitions, driven from one thread through seeded random
//! traces. The loom models cover what several threads add to that.

mod common;

use std::collections::BTreeSet;

use atomsan_engine::concurrent::{Graph, ThreadHandle};
use atomsan_engine::oracle::{Shape, judge, random_trace, verify};
use atomsan_engine::{
    Action, Edge, Event, Label, Location, Mode, Op, Site, ThreadId, Transaction, Violation,
};
use common::Std;

/// Plays the caller's part: finds the conflicts, and skips those whose source is called dead.
/// An event's number is its epoch.
struct Driver {
    graph: Graph<Std>,
    /// Each thread's handle, and how many scopes it is in.
    threads: Vec<(ThreadHandle<Std>, u32)>,
    past: Vec<(Op, Site)>,
}

fn conflict((a, early): &(Op, Site), (b, late): &(Op, Site)) -> bool {
    let touched = |op| match op {
        Op::Read(id) => Some((id, false)),
        Op::Write(id) | Op::Acquire(id) | Op::Release(id) => Some((id, true)),
        _ => None,
    };
    let both = touched(*a).zip(touched(*b));
    both.is_some_and(|(a, b)| a.0 == b.0 && (a.1 || b.1))
        || *a == Op::Fork(late.thread)
        || *b == Op::Join(early.thread)
}

impl Driver {
    fn process(&mut self, event: Event) -> Vec<Violation> {
        let (number, own) = (self.past.len() as u64 + 1, event.thread.0 as usize);
        while self.threads.len() <= own {
            self.threads.push((self.graph.add_thread(), 0));
        }
        let (handle, depth) = &mut self.threads[own];
        handle.refresh();
        if let Op::Begin(_) = event.op {
            *depth += 1;
            if *depth == 1 {
                handle.begin(number);
            }
        }
        let label = Label(0);
        let to = Site {
            event: Some(number),
            thread: event.thread,
            action: Action::Other,
            transaction: handle
                .open_since()
                .map(|begin| Transaction { label, begin }),
            location: event.location,
        };
        let mut found = Vec::new();
        for &(_, from) in self.past.iter().filter(|it| conflict(it, &(event.op, to))) {
            let slot = self.threads[from.thread.0 as usize].0.slot().clone();
            let (epoch, handle) = (from.event.unwrap(), &mut self.threads[own].0);
            if slot.dead_below(epoch).is_none() {
                let edge = || Edge { from, to };
                found.extend(
                    self.graph
                        .add_edge(handle, &slot, epoch, number, edge)
                        .violation,
                );
            }
        }
        self.past.push((event.op, to));
        let (handle, depth) = &mut self.threads[own];
        if event.op == Op::End {
            *depth = depth.saturating_sub(1);
            if *depth == 0 {
                handle.end();
            }
        }
        found
    }
}

fn verified_violations(seed: u64, trace: &[Event], mode: Mode) -> Vec<Violation> {
    let mut driver = Driver {
        graph: Graph::new(mode),
        threads: Vec::new(),
        past: Vec::new(),
    };
    let found: Vec<_> = trace.iter().flat_map(|it| driver.process(*it)).collect();
    for violation in &found {
        assert_eq!(verify(trace, violation), Ok(()), "seed {seed}");
    }
    for (handle, _) in &mut driver.threads {
        handle.end();
    }
    for (handle, _) in &mut driver.threads {
        handle.refresh();
        assert_eq!(handle.low_watermark(), u64::MAX, "seed {seed}");
    }
    found
}

/// Small traces, then some with more open transactions than a word has bits, and more edges into
/// one thread than it keeps before a sweep.
fn traces() -> impl Iterator<Item = (u64, Vec<Event>)> {
    let small = (0..4000).map(|seed| (seed, random_trace(seed, Shape::varied(seed, false))));
    let wide = (0..6).map(|seed| {
        let shape = Shape {
            events: 300,
            threads: 90,
            variables: 30,
            locks: 10,
            extended: false,
        };
        let begin = |thread| Event {
            thread: ThreadId(thread),
            op: Op::Begin(Label(0)),
            location: Location(0),
        };
        let mut trace = random_trace(seed, shape);
        for event in trace.iter_mut().step_by(3) {
            event.thread = ThreadId(0);
        }
        (seed, (0..shape.threads).map(begin).chain(trace).collect())
    });
    small.chain(wide)
}

#[test]
fn the_first_violation_is_exact_and_every_cycle_is_real() {
    for (seed, trace) in traces() {
        let found = verified_violations(seed, &trace, Mode::Serializability);
        let first = found.first().and_then(|it| it.closing().event);
        assert_eq!(first, judge(&trace).first_violation, "seed {seed}");
    }
}

#[test]
fn blame_mode_finds_every_blamed_transaction() {
    for (seed, trace) in traces() {
        let found = verified_violations(seed, &trace, Mode::Blame);
        let begin = |it: &Violation| it.closing().transaction.unwrap().begin;
        let blamed: BTreeSet<_> = found.iter().map(begin).collect();
        assert_eq!(blamed, judge(&trace).blamed, "seed {seed}");
    }
}

/// Adds an edge from an epoch of thread `from` to one of thread `to`. True if it closes a cycle.
fn closes(
    graph: &Graph<Std>,
    threads: &mut [ThreadHandle<Std>],
    from: (usize, u64),
    to: (usize, u64),
) -> bool {
    let site = |(thread, epoch): (usize, u64)| Site {
        event: Some(epoch),
        thread: ThreadId(thread as u32),
        action: Action::Other,
        transaction: None,
        location: Location(0),
    };
    let edge = || Edge {
        from: site(from),
        to: site(to),
    };
    let slot = threads[from.0].slot().clone();
    threads[to.0].refresh();
    let ordered = graph.add_edge(&mut threads[to.0], &slot, from.1, to.1, edge);
    ordered.violation.is_some()
}

#[test]
fn a_restart_drops_the_edges_that_left_but_keeps_the_events_live() {
    for (restarts, conflicts_again, is_cycle) in [
        (false, false, true),
        (true, false, false),
        (true, true, true),
    ] {
        let graph = Graph::new(Mode::Blame);
        let mut threads = [graph.add_thread(), graph.add_thread()];
        threads[0].begin(1);
        assert!(!closes(&graph, &mut threads, (0, 1), (1, 2)));
        if restarts {
            threads[0].restart(3);
        }
        assert_eq!(threads[0].slot().dead_below(1), None);
        if conflicts_again {
            assert!(!closes(&graph, &mut threads, (0, 1), (1, 4)));
        }
        assert_eq!(closes(&graph, &mut threads, (1, 4), (0, 5)), is_cycle);
    }
}

#[test]
fn bounded_clocks_find_a_long_cycle_or_say_that_they_were_truncated() {
    for (count, length, is_truncated) in [(100, 100, false), (5000, 20, false), (5000, 100, true)] {
        let graph = Graph::new(Mode::Blame);
        let mut threads: Vec<_> = (0..count).map(|_| graph.add_thread()).collect();
        graph.bound_clocks();
        threads.iter_mut().for_each(|it| it.begin(1));
        for next in 1..length {
            assert!(!closes(&graph, &mut threads, (next - 1, 2), (next, 1)));
        }
        assert_eq!(graph.is_truncated(), is_truncated);
        assert!(is_truncated || closes(&graph, &mut threads, (length - 1, 2), (0, 3)));
    }
}
