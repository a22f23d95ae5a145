//! Backing off: `std::scoped_lock` takes one lock, fails to take another, releases the first and
//! starts over. Whoever gets the first lock meanwhile has interrupted nothing, provided that
//! nothing was done under it.

use atomsan_engine::Kind;
use atomsan_engine::{Action, Violation};

use super::Event;
use crate::thread::Active;

#[derive(Default)]
pub struct BackOff {
    /// The thread's count of events, and its call into the library, at its latest lock operation.
    latest: (u64, u64),
    /// How many of the locks it holds were taken with nothing else done since.
    unused: u32,
    /// Whether a try has failed since a lock was last taken.
    has_failed: bool,
    /// The latest unused locks released after that, each with its transaction's first stamp.
    released: [(u64, u64); 4],
}

impl Active<'_> {
    pub fn failed_to_lock(&mut self) {
        self.seat.back_off.has_failed = true;
    }

    /// Call before the operation is counted as an event.
    #[inline(always)]
    pub(super) fn follow_back_off(&mut self, operation: Kind, lock: u64) {
        let Some((_, since)) = self.transaction() else {
            return;
        };
        let (events, call) = (
            self.thread.presence.events(),
            self.thread.frames.library_call(),
        );
        let back_off = &mut self.seat.back_off;
        // Unoptimised, `std::lock` touches its own guards, but all within one call.
        let (events_then, call_then) = core::mem::replace(&mut back_off.latest, (events + 1, call));
        if events != events_then && (call == 0 || call != call_then) {
            back_off.unused = 0;
        }
        if matches!(operation, Kind::Acquire | Kind::AcquireShared) {
            back_off.unused += 1;
            back_off.has_failed = false;
        } else if back_off.unused > 0 {
            back_off.unused -= 1;
            if back_off.has_failed {
                back_off.released.rotate_right(1);
                back_off.released[0] = (lock, since);
            }
        }
    }

    /// Whether the cycle runs from such a release to the next attempt.
    pub(super) fn is_back_off(&self, violation: &Violation, event: &Event<'_>) -> bool {
        let (Action::Release(lock) | Action::ReleaseShared(lock)) = violation.opening().action
        else {
            return false;
        };
        let is_attempt = matches!(event.operation, Kind::Acquire | Kind::AcquireShared);
        is_attempt
            && self
                .transaction()
                .is_some_and(|(_, since)| self.seat.back_off.released.contains(&(lock.0, since)))
    }
}
