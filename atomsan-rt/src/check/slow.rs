//! Whole events, checked inside the runtime: word by word, each by the cheapest way that is exact.

use atomsan_common::channel::{Operation, Stack, flag};
use atomsan_engine::ObjectId;

use super::{Event, fast};
use crate::arch::Caller;
use crate::provoke::Point;
use crate::shadow::chunks::{Chunks, SPAN, Window};
use crate::shadow::{Bytes, Record, words};
use crate::thread::{Active, Thread};

#[cold]
#[inline(never)]
pub(super) extern "C" fn plain<const WRITE: bool>(address: u64, caller: Caller<'_>, len: u64) {
    if let Some(thread) = Thread::current() {
        check_plain(thread, Event::plain(address, len, WRITE, caller));
    }
}

pub(super) fn check_plain(thread: &Thread, event: Event<'_>) {
    crate::provoke::before(thread, Point::Plain, &event);
    thread.enter(|active| {
        if !active.is_ignoring()
            && let Some(event) = active.as_seen(event)
        {
            active.check(&event);
        }
    });
}

impl Active<'_> {
    /// Inside the program's own lock, a write stands for the lock and a read for nothing, so that
    /// spinning is no conflict.
    pub(super) fn as_seen<'a>(&self, event: Event<'a>) -> Option<Event<'a>> {
        let Some(operation) = self.seat.own_lock else {
            return Some(event);
        };
        let counts = event.is_write() && self.session().has(flag::LOCK_CONFLICTS);
        counts.then_some(Event {
            operation,
            len: 1,
            plain: false,
            ..event
        })
    }

    /// An operation on a lock, which the caller holds: the lock itself then orders the events.
    pub fn lock_event(&mut self, operation: Operation, lock: u64, caller: Caller<'_>) {
        self.count_held_lock(operation);
        if !self.session().has(flag::LOCK_CONFLICTS) {
            return;
        }
        self.thread.presence.count_event();
        self.check(&Event::at(operation, lock, 1, caller));
    }

    /// A point where the thread waits for others by design.
    pub fn waited(&mut self, caller: Caller<'_>) {
        if self.session().has(flag::SPLIT_AT_WAITS) {
            self.split(caller.pc());
        }
    }

    fn check(&mut self, event: &Event<'_>) {
        if !Chunks::covers(event.target) {
            return;
        }
        let stamp = self.seat.stamp;
        self.check_words(event);
        // If a later word brought news, the earlier ones were stored without it, or not at all.
        if self.seat.stamp != stamp && words(event.target, event.len).nth(1).is_some() {
            self.check_words(event);
        }
        self.conclude(event);
    }

    fn check_words(&mut self, event: &Event<'_>) {
        let end = event.target.saturating_add(event.len);
        let mut start = event.target;
        while start < end && Chunks::covers(start) {
            let stop = end.min((start + 1).next_multiple_of(SPAN));
            if self.is_live() || self.session().chunks.slot(start).chunk().is_some() {
                for bytes in words(start, stop - start) {
                    if !self.try_quickly(event, bytes) {
                        self.check_locked(event, bytes);
                    }
                }
            }
            start = stop;
        }
    }

    #[inline(always)]
    fn try_quickly(&mut self, event: &Event<'_>, bytes: Bytes) -> bool {
        let slot = self.session().chunks.slot(bytes.word);
        let Some(chunk) = slot.chunk() else {
            return !self.is_live();
        };
        let (cell, access) = (
            chunk.cell(bytes.word).load(),
            self.now().touching(bytes.mask, event.is_write()),
        );
        if !self.is_live() {
            return fast::is_harmless(self.thread, cell, access)
                || (self.learn_deaths(cell) && fast::is_harmless(self.thread, cell, access));
        }
        // A lock's release must replace its acquire, or reports would point at the wrong one.
        if event.plain && fast::is_repeat(cell, access) {
            return true;
        }
        let access = access.at(self.location(event));
        self.try_store(bytes, access) || (self.learn_deaths(cell) && self.try_store(bytes, access))
    }

    #[inline(always)]
    fn try_store(&self, bytes: Bytes, access: Record) -> bool {
        let slot = self.session().chunks.slot(bytes.word);
        let store = if access.is_write() {
            fast::try_store::<true>
        } else {
            fast::try_store::<false>
        };
        let stored = store(self.thread, slot, bytes.word, access);
        self.thread.presence.window.set(Window::BUSY);
        stored
    }

    #[inline(always)]
    pub(super) fn location(&self, event: &Event<'_>) -> u32 {
        event.location.get().unwrap_or_else(|| {
            let location = match event.caller {
                Some(caller) if event.plain => self.locate(caller.pc()),
                caller => self.locate_stack(event.operation, caller),
            };
            event.location.set(Some(location));
            location
        })
    }

    pub(super) fn locate_stack(&self, operation: Operation, caller: Option<Caller<'_>>) -> u32 {
        let mut frames = [0; Stack::DEPTH];
        let depth = caller.map_or(1, |caller| self.thread.frames.capture(caller, &mut frames));
        self.session()
            .process
            .locations
            .stack(operation, self.label(), &frames[..depth])
    }

    /// The record of an event that a fork or join edge may start from; empty if it is not live.
    pub fn milestone(&mut self, event: &Event<'_>) -> Record {
        self.thread.presence.count_event();
        self.conclude(event);
        if self.is_live() {
            self.now().at(self.location(event))
        } else {
            Record::EMPTY
        }
    }

    /// Orders `event` after another thread's milestone, whose own target was `target`.
    pub fn follow(&mut self, milestone: Record, target: u64, event: &Event<'_>) {
        self.thread.presence.count_event();
        if let Some(peer) = self.live_owner(milestone) {
            self.order(peer, milestone, [target, event.target], event);
        }
        self.conclude(event);
    }

    /// Reports the cycle that the event closed, if any, now that no cell is locked; and logs it.
    #[inline(always)]
    pub(super) fn conclude(&mut self, event: &Event<'_>) {
        if self.seat.violation.is_some() {
            self.report(event);
        }
        if matches!(
            event.operation,
            Operation::Release | Operation::ReleaseShared
        ) {
            self.echoes().released(ObjectId(event.target));
        }
        if self.session().has(flag::RECORD) && !self.session().roles().ignores(event.target) {
            self.log(
                event.operation,
                event.target,
                event.len,
                self.location(event),
            );
        }
    }
}
