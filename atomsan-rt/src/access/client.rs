//! The runtime's side of an access in shadow memory: each conflict becomes an edge of the graph.

use core::ptr;
use core::sync::atomic::Ordering;

use atomsan_engine::{Edge, Kind, Label, Location, Site, ThreadId, Transaction};
use atomsan_shadow::{Bytes, Check, Client, Record, ThreadRecords};

use super::{Event, maintenance};
use crate::sys::{Linux, Maker};
use crate::thread::{RuntimeGuard, evidence, refine};

pub struct EventClient<'a, 'thread, 'call> {
    pub guard: &'a mut RuntimeGuard<'thread>,
    event: &'a Event<'call>,
}

#[inline(always)]
pub fn check<'a, 'thread, 'call>(
    guard: &'a mut RuntimeGuard<'thread>,
    event: &'a Event<'call>,
) -> Check<'thread, Linux, EventClient<'a, 'thread, 'call>> {
    Check {
        shadow: &guard.session().shadow,
        local: &guard.thread.shadow,
        access: event.access(),
        client: EventClient { guard, event },
    }
}

impl Client<Linux> for EventClient<'_, '_, '_> {
    #[inline(always)]
    fn epoch(&self) -> Option<u64> {
        self.guard.live_epoch()
    }

    #[inline(always)]
    fn site(&mut self) -> atomsan_shadow::Site {
        self.event.site(self.guard)
    }

    fn conflict(
        &mut self,
        maker: &'static ThreadRecords<Linux>,
        old: Record,
        bytes: Bytes,
    ) -> bool {
        let sp = self.guard.thread.frames.top().sp.get();
        let is_heeded = |byte: &u64| {
            !self.guard.state.stack.is_local(*byte, sp) && !self.guard.roles().ignores(*byte)
        };
        let heeded = bytes.addresses().find(is_heeded);
        let Some(byte) = heeded else {
            return false;
        };
        let (maker, event) = (&maker.thread, self.event);
        // Shadow memory is not told of the order while conflicts are wanted as evidence.
        let (last_maker, last_epoch) = self.guard.state.last_source;
        let is_known = last_maker == ptr::from_ref(maker).addr() && old.epoch() <= last_epoch;
        let is_ordered = is_known || add_edge(self.guard, maker, old, [byte; 2], event);
        if is_ordered && !is_known {
            self.guard.state.last_source = (ptr::from_ref(maker).addr(), old.epoch());
        }
        let guard = &*self.guard;
        let edge = || describe(guard, maker, old, [byte; 2], event, guard.state.epoch);
        // Once shadow memory knows of the order, the fast path overwrites a stale read unseen.
        !evidence::note_outgoing(guard, maker, old, !is_ordered, edge) && is_ordered
    }

    fn maintain(&mut self) {
        maintenance::run(self.guard);
    }

    fn simplify(&self, epoch: u64) -> u64 {
        refine::innermost_entry(self.guard, epoch)
    }

    #[inline(always)]
    fn before_locking(&mut self) {
        self.guard.refresh();
    }
}

/// Adds the edge from `old` to `event`. `targets` are what each of the two acted on. False if the
/// edge closes a cycle, which then waits in the thread's state to be reported.
pub fn add_edge(
    guard: &mut RuntimeGuard<'_>,
    maker: &Maker,
    old: Record,
    targets: [u64; 2],
    event: &Event<'_>,
) -> bool {
    let (session, next) = (guard.session(), guard.next_epoch());
    if session.is_over() {
        return false;
    }
    let edge = describe(guard, maker, old, targets, event, next);
    let ordered = session
        .graph
        .add_edge(guard.handle(), &maker.slot, old.epoch(), next, || edge);
    if ordered.advanced {
        guard.advance();
    }
    if session.graph.is_truncated() {
        session
            .process
            .note(atomsan_common::channel::note::CLOCKS_FULL);
    }
    let Some(found) = ordered.violation else {
        return true;
    };
    if super::library::restart_call(guard, event, &found) {
        return add_edge(guard, maker, old, targets, event);
    }
    // Of the cycles that one event closes, the first that blames is the one to show.
    let known = &mut guard.state.violation;
    if known
        .as_ref()
        .is_none_or(|known| !known.blamed && found.blamed)
    {
        *known = Some(found);
    }
    false
}

/// The engine only carries locations, so each site's is its whole record.
fn describe(
    guard: &RuntimeGuard<'_>,
    maker: &Maker,
    old: Record,
    targets: [u64; 2],
    event: &Event<'_>,
    epoch: u64,
) -> Edge {
    let locations = &guard.session().channel().locations;
    let plain = if old.is_write() {
        Kind::Write
    } else {
        Kind::Read
    };
    let transaction = |(label, begin): (u32, u64)| Transaction {
        label: Label(label),
        begin,
    };
    let from = Site {
        event: None,
        thread: ThreadId(maker.number.load(Ordering::Relaxed)),
        action: locations
            .operation(old.location())
            .unwrap_or(plain)
            .on(targets[0]),
        transaction: locations
            .label(old.location())
            .map(|label| transaction((label, old.epoch()))),
        location: Location(old.0),
    };
    let to = Site {
        event: None,
        thread: ThreadId(guard.state.member.number()),
        action: event.kind.on(targets[1]),
        transaction: guard.transaction().map(transaction),
        location: Location(Record::first_at(epoch).at(event.location(guard)).0),
    };
    Edge { from, to }
}
