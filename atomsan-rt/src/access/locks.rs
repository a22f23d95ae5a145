//! The runtime as a source for the model's rules. A lock is the byte at its address.
//!
//! An acquire is reported after the call and a release before it, so both fall inside the critical
//! section, and the lock itself orders them.
//!
//! A held-back acquire takes its incoming edges at once, since the critical section may crash. Only
//! its record, from which outgoing edges would start, is held back.

use atomsan_common::channel::flag;
use atomsan_common::model::{HeldBack, Policy, Rules, SyncState};
use atomsan_engine::Kind;
use atomsan_shadow::covers;

use super::{Event, check, conclude, log};
use crate::arch::Caller;
use crate::thread::RuntimeGuard;

/// A thread at one call of a synchronisation function.
pub struct SyncCall<'a, 'thread> {
    pub guard: &'a mut RuntimeGuard<'thread>,
    pub caller: Option<Caller<'a>>,
    /// Whether the lock is only claimed to be one. Other threads may then touch it while it is held,
    /// so its acquire cannot be held back.
    pub is_annotated: bool,
    /// The location of a call that was made earlier.
    pub(super) place: Option<u32>,
}

impl<'a, 'thread> SyncCall<'a, 'thread> {
    #[inline(always)]
    pub fn new(guard: &'a mut RuntimeGuard<'thread>, caller: Option<Caller<'a>>) -> Self {
        Self {
            guard,
            caller,
            is_annotated: false,
            place: None,
        }
    }

    #[inline(always)]
    fn event(&self, kind: Kind, object: u64) -> Event<'a> {
        let event = Event::new(kind, object, 1, self.caller);
        event.location.set(self.place);
        event
    }

    #[inline(always)]
    fn count(&mut self) {
        let thread = self.guard.thread;
        thread.shared.count_event();
        thread.shadow.stop_summarising();
        self.guard.state.last_lock_operation =
            (thread.shared.events(), thread.frames.library_call());
    }
}

impl Rules for SyncCall<'_, '_> {
    type Place = u32;

    #[inline(always)]
    fn policy(&self) -> Policy {
        self.guard.session().policy()
    }

    #[inline(always)]
    fn state(&mut self) -> &mut SyncState<u32> {
        &mut self.guard.state.sync
    }

    #[inline(always)]
    fn is_ignoring(&self) -> bool {
        self.guard.is_ignoring()
    }

    #[inline(always)]
    fn in_transaction(&self) -> bool {
        self.guard.transaction().is_some()
    }

    fn has_acted(&self) -> bool {
        has_acted(self.guard)
    }

    #[inline(always)]
    fn emit(&mut self, kind: Kind, object: u64) {
        self.count();

        if covers(object) {
            let event = self.event(kind, object);
            check(self.guard, &event).run();
            conclude(self.guard, &event);
        }
    }

    #[inline(always)]
    fn hold_back(&mut self, kind: Kind, lock: u64) -> Option<u32> {
        let event = self.event(kind, lock);
        if !self.is_annotated {
            check(self.guard, &event).order_only();
        }
        // An acquire that closes a cycle is reported now, so it can no longer be taken back.
        if self.is_annotated || self.guard.state.violation.is_some() {
            self.confirm();
            self.emit(kind, lock);
            return None;
        }
        self.count();
        Some(event.location(self.guard))
    }

    #[inline(always)]
    fn emit_held_back(&mut self, acquire: HeldBack<u32>, is_released: bool) {
        // The release's record will replace the acquire's, so only a recording needs the latter.
        if !is_released || self.guard.session().has(flag::RECORD) {
            store_late(self.guard, acquire);
        }
    }

    fn split(&mut self) {
        self.guard.suspend_transaction();
    }
}

#[inline(never)]
fn store_late(guard: &mut RuntimeGuard<'_>, acquire: HeldBack<u32>) {
    let event = Event::new(acquire.kind, acquire.lock, 1, None);
    event.location.set(Some(acquire.place));
    // A conflict here means that another thread has unlocked the lock for us, after our acquire.
    let is_still_held = !guard
        .session()
        .shadow
        .would_add_edge(&guard.thread.shadow, event.access());
    if is_still_held && covers(acquire.lock) {
        check(guard, &event).run();
    }
    log(guard, &event);
}

/// Whether the thread has had an event since its last lock operation. Unoptimised, `std::lock`
/// touches its own guards between two of them, but all within one call of the library.
pub fn has_acted(guard: &RuntimeGuard<'_>) -> bool {
    let (events, call) = guard.state.last_lock_operation;
    events != guard.thread.shared.events()
        && (call == 0 || call != guard.thread.frames.library_call())
}

/// Emits the acquires that are held back.
#[inline(always)]
pub fn confirm_locks(guard: &mut RuntimeGuard<'_>) {
    if guard.state.sync.has_held_back() {
        confirm_slowly(guard);
    }
}

#[inline(never)]
fn confirm_slowly(guard: &mut RuntimeGuard<'_>) {
    SyncCall::new(guard, None).confirm();
}
