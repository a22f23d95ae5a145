//! Giving up locks in order to try again, as `std::lock` does to avoid a deadlock.
//!
//! Another thread is meant to get in between, so the transaction starts afresh. That is only so if
//! the attempt was all that it had done.

use atomsan_engine::Op;

/// What one thread's transaction has done with locks so far.
#[derive(Clone, Copy, Debug, Default)]
pub struct Backoff {
    held: u32,
    stage: Stage,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Stage {
    #[default]
    Gathering,
    /// A try-lock has just failed.
    Refused,
    Releasing,
    /// It has done something that a fresh start would hide.
    Committed,
}

impl Backoff {
    pub fn refuse(&mut self) {
        if self.stage == Stage::Gathering && self.held > 0 {
            self.stage = Stage::Refused;
        }
    }

    /// Returns whether `op` has given up the last lock of a failed attempt.
    #[inline]
    pub fn completes(&mut self, op: Op) -> bool {
        use Stage::{Committed, Gathering, Refused, Releasing};
        let acquires = matches!(op, Op::Acquire(_) | Op::AcquireShared(_));
        let releases = matches!(op, Op::Release(_) | Op::ReleaseShared(_));
        self.held = self
            .held
            .saturating_add(acquires.into())
            .saturating_sub(releases.into());
        self.stage = match self.stage {
            Refused | Releasing if releases => Releasing,
            Gathering | Refused if !releases && self.held > 0 => Gathering,
            _ => Committed,
        };
        self.stage == Releasing && self.held == 0
    }
}
