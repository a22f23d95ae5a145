//! Whole events, checked inside the runtime: word by word, each by the cheapest way that is exact.

use atomsan_common::channel::{Stack, flag};
use atomsan_engine::Kind;
use atomsan_engine::ObjectId;

use super::{Event, fast, store};
use crate::arch::Caller;
use crate::locations::mix;
use crate::provoke::{self, Point};
use crate::shadow::chunks::{Chunks, SPAN};
use crate::shadow::{Bytes, Record, WORD, Window, words};
use crate::thread::{Active, Thread};

#[cold]
#[inline(never)]
pub extern "C" fn plain<const WRITE: bool>(address: u64, caller: Caller<'_>, len: u64) {
    let Some(thread) = Thread::current() else {
        return;
    };
    let event = Event::plain(address, len, WRITE, caller);
    provoke::before(thread, Point::Plain, &event);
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
    #[inline(always)]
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
    #[inline(always)]
    pub fn lock_event(&mut self, operation: Kind, lock: u64, caller: Caller<'_>) {
        self.count_held_lock(operation);
        if !self.session().has(flag::LOCK_CONFLICTS) || !Chunks::covers(lock) {
            return;
        }
        self.follow_back_off(operation, lock);
        self.thread.presence.count_event();
        let event = Event::at(operation, lock, 1, caller);
        self.check_word(
            &event,
            Bytes {
                word: lock - lock % WORD,
                mask: 1 << (lock % WORD),
            },
        );
        self.conclude(&event);
    }

    /// The thread is about to wait for others by design.
    pub fn start_waiting(&mut self) {
        if self.session().has(flag::SPLIT_AT_WAITS) {
            self.suspend_transaction();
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
        let mut next = event.target;
        while next < end && Chunks::covers(next) {
            let stop = end.min((next + 1).next_multiple_of(SPAN));
            if next.is_multiple_of(WORD) && stop - next >= 2 * WORD {
                next = if event.is_write() {
                    self.sweep::<true>(event, next, stop)
                } else {
                    self.sweep::<false>(event, next, stop)
                };
            }
            if let Some(bytes) = words(next, stop - next).next() {
                self.check_word(event, bytes);
                next = bytes.word + WORD;
            }
        }
    }

    /// Settles whole words of one chunk for as long as that is quick, and returns where it stopped.
    /// Neighbouring cells are mostly alike, so it works each change out once.
    fn sweep<const WRITE: bool>(&mut self, event: &Event<'_>, start: u64, stop: u64) -> u64 {
        let (thread, slot) = (self.thread, self.session().chunks.slot(start));
        let mut whole_words = (start..stop - stop % WORD).step_by(WORD as usize);
        let mut access = self.now().touching(u8::MAX, WRITE);
        if !self.is_live() {
            let Some(chunk) = slot.chunk() else {
                return stop;
            };
            let is_harmless =
                |word: &u64| fast::is_harmless(thread, chunk.cell(*word).load(), access);
            return whole_words
                .find(|word| !is_harmless(word))
                .unwrap_or(stop - stop % WORD);
        }
        access = access.at(self.location(event));
        thread.presence.window.open(slot);
        let mut change = None;
        let unsettled = whole_words.find(|word| {
            let Some(chunk) = slot.chunk() else {
                return true;
            };
            let place = chunk.cell(*word);
            let old = place.load();
            if change.is_none_or(|(before, _)| before != old) {
                let new = match fast::is_repeat(old, access) {
                    true => Some(old),
                    false if old[1].is_marker() => None,
                    false => store::successor::<WRITE>(thread, *word, old, access),
                };
                change = new.map(|new| (old, new));
            }
            change
                .is_none_or(|(_, new)| new != old && !chunk.replace(thread.owner, place, old, new))
        });
        thread.presence.window.set(Window::BUSY);
        unsettled.unwrap_or(stop - stop % WORD)
    }

    #[inline(always)]
    fn check_word(&mut self, event: &Event<'_>, bytes: Bytes) {
        if !self.try_quickly(event, bytes) {
            self.check_locked(event, bytes);
        }
    }

    /// Settles the access to one word if that needs no edge.
    #[inline(always)]
    pub(super) fn try_quickly(&mut self, event: &Event<'_>, bytes: Bytes) -> bool {
        let Some(chunk) = self.session().chunks.slot(bytes.word).chunk() else {
            return !self.is_live();
        };
        let (cell, access) = (
            chunk.cell(bytes.word).load(),
            self.now().touching(bytes.mask, event.is_write()),
        );
        if !self.is_live() {
            self.do_chores_if_due(bytes);
            let is_harmless = || fast::is_harmless(self.thread, cell, access);
            return is_harmless() || (self.learn_deaths(cell) && is_harmless());
        }
        // A lock's release must replace its acquire, or reports would point at the wrong one.
        if (event.plain || event.operation == Kind::Read) && fast::is_repeat(cell, access) {
            return true;
        }
        let access = access.at(self.location(event));
        self.try_store(bytes, access) || (self.learn_deaths(cell) && self.try_store(bytes, access))
    }

    fn try_store(&self, bytes: Bytes, access: Record) -> bool {
        let (thread, slot) = (self.thread, self.session().chunks.slot(bytes.word));
        let stored = match access.is_write() {
            true => store::try_store::<true>(thread, slot, bytes.word, access),
            false => store::try_store::<false>(thread, slot, bytes.word, access),
        };
        thread.presence.window.set(Window::BUSY);
        stored
    }

    #[inline(always)]
    pub(super) fn location(&self, event: &Event<'_>) -> u32 {
        if let Some(location) = event.location.get() {
            return location;
        }
        let location = match event.caller {
            Some(caller) if event.plain => self.locate(caller.pc()),
            Some(caller) => self.locate_stack(event.operation, caller),
            None => self
                .session()
                .process
                .locations
                .stack(event.operation, self.label(), &[0]),
        };
        event.location.set(Some(location));
        location
    }

    #[inline(always)]
    pub(super) fn locate_stack(&self, operation: Kind, caller: Caller<'_>) -> u32 {
        let kind = self.label().map_or(0, |label| u64::from(label) + 1) << 8 | operation as u64;
        let fingerprint = mix(self.thread.frames.fingerprint(caller), kind);
        self.thread
            .stacks
            .get_or(fingerprint, || self.capture_stack(operation, caller))
    }

    #[inline(never)]
    fn capture_stack(&self, operation: Kind, caller: Caller<'_>) -> u32 {
        let mut frames = [0; Stack::DEPTH];
        let depth = self.thread.frames.capture(caller, &mut frames);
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
        if matches!(event.operation, Kind::Release | Kind::ReleaseShared) {
            self.seat.echoes.1.released(ObjectId(event.target));
        }
        if self.session().has(flag::RECORD) {
            self.record(event);
        }
    }

    #[inline(never)]
    fn record(&self, event: &Event<'_>) {
        if !self.session().roles().ignores(event.target) {
            self.log(
                event.operation,
                event.target,
                event.len,
                self.location(event),
            );
        }
    }
}
