//! What locking, waiting and ignoring do to one thread's events.
//!
//! # Backing off
//! `std::lock` takes one lock, fails to take another, releases the first and starts over. Whoever
//! gets the first lock meanwhile has interrupted nothing. So a lock that is released unused after a
//! failed attempt counts as never taken. To that end an acquire inside a transaction is *held back*
//! until the thread does something other than take locks. The delay changes no verdict, since no
//! other thread can conflict with a lock while it is held.

use atomsan_engine::Kind;

use super::LibraryState;

/// An attempt on more locks than this at once is not recognised as backing off.
const MAX_HELD_BACK: usize = 8;

/// The config's say in the rules.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Policy {
    /// Whether threads conflict through locks, semaphores and barriers, and not only through data.
    pub lock_conflicts: bool,
    /// Whether a wait for a condition ends the transaction and starts another.
    pub splits_at_waits: bool,
}

impl Policy {
    /// Whether an event is checked. Inside an ignored function, nothing is.
    #[inline(always)]
    pub fn counts(self, kind: Kind, is_ignoring: bool) -> bool {
        !is_ignoring && (self.lock_conflicts || !(kind.is_acquire() || kind.is_release()))
    }
}

/// Whether a call that tries to take a lock or a semaphore has it. POSIX and C11 agree on 0, and a
/// robust mutex whose owner died is acquired all the same.
#[inline(always)]
pub fn has_acquired(result: i32) -> bool {
    const EOWNERDEAD: i32 = 130;
    result == 0 || result == EOWNERDEAD
}

/// An acquire that has yet to be emitted.
#[derive(Clone, Copy, Debug, Default)]
pub struct HeldBack<Place> {
    pub kind: Kind,
    pub lock: u64,
    pub place: Place,
}

/// What the rules remember of one thread.
#[derive(Debug, Default)]
pub struct SyncState<Place> {
    held_locks: u32,
    /// Oldest first. The first `waiting` are in use.
    held_back: [HeldBack<Place>; MAX_HELD_BACK],
    waiting: usize,
    /// Whether an attempt has failed since a lock was last taken.
    has_failed: bool,
    pub library: LibraryState<Place>,
}

impl<Place> SyncState<Place> {
    /// Semaphores do not count, since the thread that posts one need not be the one that took it.
    pub fn holds_lock(&self) -> bool {
        self.held_locks != 0 || self.library.holds_lock()
    }

    #[inline(always)]
    pub fn has_held_back(&self) -> bool {
        self.waiting != 0
    }
}

/// One thread of a source of events, at one call. The source implements the required methods, and
/// reports what the thread does through the provided ones.
pub trait Rules {
    /// Where a call was made.
    type Place: Copy;

    fn policy(&self) -> Policy;
    fn state(&mut self) -> &mut SyncState<Self::Place>;
    fn is_ignoring(&self) -> bool;
    fn in_transaction(&self) -> bool;

    /// Whether the thread has done anything since its last lock operation, for a source that does
    /// not call [`Self::confirm`] before every other event.
    fn has_acted(&self) -> bool {
        false
    }

    fn emit(&mut self, kind: Kind, object: u64);

    /// Offers to hold an acquire back. The source declines with `None`, having emitted it.
    fn hold_back(&mut self, kind: Kind, lock: u64) -> Option<Self::Place>;

    /// `is_released` if the lock's release is the next event.
    fn emit_held_back(&mut self, acquire: HeldBack<Self::Place>, is_released: bool);

    /// Ends the open transaction. Another of the same name starts with the thread's next event.
    fn split(&mut self);

    /// The thread has taken `lock`.
    #[inline(always)]
    fn acquire(&mut self, kind: Kind, lock: u64) {
        if self.is_ignoring() {
            return;
        }
        self.state().held_locks = self.state().held_locks.saturating_add(1);
        self.state().has_failed = false;
        if !self.policy().counts(kind, false) {
            return;
        }
        let must_emit = !self.in_transaction() || self.state().waiting == MAX_HELD_BACK;
        if self.state().has_held_back() && (must_emit || self.has_acted()) {
            self.confirm();
        }
        if must_emit {
            self.emit(kind, lock);
        } else if let Some(place) = self.hold_back(kind, lock) {
            let state = self.state();
            state.held_back[state.waiting] = HeldBack { kind, lock, place };
            state.waiting += 1;
        }
    }

    /// The thread has tried to take a lock or a semaphore, and has not got it. That is no event.
    fn fail_to_acquire(&mut self) {
        self.state().has_failed |= !self.is_ignoring();
    }

    /// The thread is about to release `lock`.
    #[inline(always)]
    fn release(&mut self, kind: Kind, lock: u64) {
        if self.is_ignoring() {
            return;
        }
        self.state().held_locks = self.state().held_locks.saturating_sub(1);
        let is_backing_off = self.state().has_failed && !self.has_acted();
        let state = self.state();
        let position = state.held_back[..state.waiting]
            .iter()
            .rposition(|it| it.lock == lock);
        if let Some(index) = position.filter(|_| is_backing_off) {
            state.held_back.copy_within(index + 1..state.waiting, index);
            state.waiting -= 1;
            return;
        }
        for index in 0..core::mem::take(&mut state.waiting) {
            let acquire = self.state().held_back[index];
            self.emit_held_back(acquire, position == Some(index));
        }
        if self.policy().counts(kind, false) {
            self.emit(kind, lock);
        }
    }

    /// The thread is about to do something other than take or release a lock, so its locks are used.
    #[inline(always)]
    fn confirm(&mut self) {
        for index in 0..core::mem::take(&mut self.state().waiting) {
            let acquire = self.state().held_back[index];
            self.emit_held_back(acquire, false);
        }
    }

    /// The thread starts to wait for a condition. It then takes `mutex` again, by [`Self::acquire`].
    fn wait(&mut self, mutex: u64) {
        self.state().has_failed = false;
        self.release(Kind::Release, mutex);
        if self.policy().splits_at_waits && self.in_transaction() && !self.is_ignoring() {
            self.split();
        }
    }

    /// The thread has been let through a semaphore.
    fn take_semaphore(&mut self, semaphore: u64) {
        synchronise(self, Kind::Acquire, semaphore);
    }

    fn post_semaphore(&mut self, semaphore: u64) {
        synchronise(self, Kind::Release, semaphore);
    }

    /// An arrival is a write and a departure a read, so every arrival comes before every departure.
    fn arrive(&mut self, barrier: u64) {
        synchronise(self, Kind::Write, barrier);
    }

    fn depart(&mut self, barrier: u64) {
        synchronise(self, Kind::Read, barrier);
    }
}

fn synchronise(thread: &mut (impl Rules + ?Sized), kind: Kind, object: u64) {
    if thread.policy().counts(Kind::Acquire, thread.is_ignoring()) {
        thread.confirm();
        thread.emit(kind, object);
    }
}

#[cfg(test)]
mod tests {
    extern crate std;

    use std::format;
    use std::string::String;
    use std::vec::Vec;

    use super::*;

    struct Thread {
        policy: Policy,
        state: SyncState<()>,
        is_ignoring: bool,
        events: Vec<String>,
    }

    impl Rules for Thread {
        type Place = ();

        fn policy(&self) -> Policy {
            self.policy
        }

        fn state(&mut self) -> &mut SyncState<()> {
            &mut self.state
        }

        fn is_ignoring(&self) -> bool {
            self.is_ignoring
        }

        fn in_transaction(&self) -> bool {
            true
        }

        fn emit(&mut self, kind: Kind, object: u64) {
            self.events.push(format!("{kind:?}{object}"));
        }

        fn hold_back(&mut self, _: Kind, _: u64) -> Option<()> {
            Some(())
        }

        fn emit_held_back(&mut self, acquire: HeldBack<()>, _: bool) {
            self.emit(acquire.kind, acquire.lock);
        }

        fn split(&mut self) {
            self.events.push("Split".into());
        }
    }

    /// Each step is a letter and an object: lock, unlock, fail, other, wait, semaphore, barrier, ignore.
    fn run(lock_conflicts: bool, steps: &str) -> Thread {
        let mut thread = Thread {
            policy: Policy {
                lock_conflicts,
                splits_at_waits: true,
            },
            state: SyncState::default(),
            is_ignoring: false,
            events: Vec::new(),
        };
        for step in steps.split(' ') {
            let object = step[1..].parse().unwrap_or(0);
            match &step[..1] {
                "l" => thread.acquire(Kind::Acquire, object),
                "u" => thread.release(Kind::Release, object),
                "f" => thread.fail_to_acquire(),
                "o" => thread.confirm(),
                "w" => thread.wait(object),
                "s" => thread.take_semaphore(object),
                "b" => thread.arrive(object),
                _ => thread.is_ignoring ^= true,
            }
        }
        thread
    }

    #[test]
    fn only_a_lock_that_is_released_unused_after_a_failure_leaves_no_event() {
        for (steps, events) in [
            ("l1 u1", "Acquire1 Release1"),
            ("l1 f u1", ""),
            ("l1 l2 f u1 u2 l2 u2", "Acquire2 Release2"),
            ("l1 l2 f u2 l3 u3 u1", "Acquire1 Acquire3 Release3 Release1"),
            ("l1 o f u1", "Acquire1 Release1"),
            ("l1 f o u1", "Acquire1 Release1"),
            ("f l1 u1", "Acquire1 Release1"),
            ("l1 i f i u1", "Acquire1 Release1"),
            ("l1 f w1", "Acquire1 Release1 Split"),
        ] {
            assert_eq!(run(true, steps).events.join(" "), events, "{steps}");
        }
    }

    #[test]
    fn no_acquire_is_lost_however_many_are_held_back() {
        let steps: Vec<_> = (0..30).map(|lock| format!("l{lock}")).collect();
        let acquires: Vec<_> = (0..30).map(|lock| format!("Acquire{lock}")).collect();
        assert_eq!(run(true, &(steps.join(" ") + " o")).events, acquires);
    }

    #[test]
    fn without_lock_conflicts_only_the_split_is_left_and_when_ignoring_nothing_is() {
        let steps = "l1 s2 b3 w1";
        assert_eq!(
            run(true, steps).events,
            ["Acquire1", "Acquire2", "Write3", "Release1", "Split"]
        );
        assert_eq!(run(false, steps).events, ["Split"]);
        assert!(run(true, &format!("i {steps}")).events.is_empty());
    }

    #[test]
    fn a_semaphore_is_not_a_held_lock() {
        assert!(!run(true, "s1 l2 u2").state.holds_lock());
        assert!(run(false, "l2").state.holds_lock());
    }
}
