//! What reaching a probe means.

use crate::config::AccessKind;
use crate::tracer::x86::BranchTarget;

/// The lock or other object is the probe's register, unless said otherwise.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Step {
    /// Starts a call whose end matters.
    Enter(Purpose),
    /// The register is the result.
    Return,
    /// A jump that may leave the function. Without a target, the probe's operand has it.
    TailCall(Option<BranchTarget>),
    /// Starts a transaction that is tied to no frame. The number indexes the plan's labels.
    Begin(u32),
    End,
    /// Blocks until it has the lock.
    Lock(LockKind),
    Unlock,
    /// The probe also loads the lock's writer, which tells the two kinds of unlock apart.
    ReadWriteUnlock,
    /// The register is the mutex.
    ConditionWait,
    Post,
    /// The object begins or ends its life.
    Forget,
    Access(AccessKind),
    /// The next thread that this one spawns is spawned here.
    Create,
    /// A child process is about to inherit the breakpoints.
    Fork,
    /// Control moves to a frame whose stack pointer the probe loads.
    Land,
    /// Frames may now end in ways that no probe sees.
    Untrack,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// The number indexes the plan's labels.
    Transaction(u32),
    Ignored,
    /// The program's own lock functions. What they do inside is their own business.
    CustomLock,
    CustomUnlock,
    /// Takes the lock only if it says so.
    TryLock(LockKind),
    SemaphoreWait,
    BarrierWait,
    Join,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LockKind {
    Mutex,
    /// Its probe may fire once for each round of spinning.
    Spin,
    Writer,
    Reader,
}

impl Step {
    /// Whether it is an operation of the C library on one of its kinds of lock.
    pub fn is_on_library_object(&self) -> bool {
        use Purpose::{BarrierWait, SemaphoreWait, TryLock};
        matches!(
            self,
            Self::Lock(_)
                | Self::Unlock
                | Self::ReadWriteUnlock
                | Self::ConditionWait
                | Self::Post
                | Self::Forget
                | Self::Enter(TryLock(_) | SemaphoreWait | BarrierWait)
        )
    }

    /// Of several steps at one probe, those of lower rank happen first.
    pub(super) fn rank(&self) -> u8 {
        match self {
            Self::Enter(Purpose::Transaction(_) | Purpose::Ignored) | Self::Begin(_) => 0,
            Self::End => 2,
            Self::Return | Self::TailCall(_) => 3,
            _ => 1,
        }
    }
}
