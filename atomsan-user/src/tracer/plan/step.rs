//! What reaching a probe means.

use atomsan_common::model::{LockKind, Meaning};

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
    /// A call of the C library whose end does not matter. For a condition wait the register is the mutex.
    Call(Meaning),
    /// A call of a library's lock or wait, which does without the C library's.
    Synchronise,
    Access(AccessKind),

    /// A child process is about to inherit the breakpoints.
    Fork,
    /// Control moves to a frame whose stack pointer the probe loads.
    Land,
    /// The thread moves to another stack.
    SwitchStack,
    /// Frames may now end in ways that no probe sees.
    Untrack,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// The number indexes the plan's labels.
    Transaction(u32),
    Ignored,
    /// The program's own lock functions. What they do inside is their own business.
    CustomLock(LockKind),
    CustomUnlock,
    /// A call of the C library whose result matters.
    Call(Meaning),
}

impl Step {
    /// What the call means, if it is one of the model's.
    pub fn meaning(&self) -> Option<Meaning> {
        match *self {
            Self::Call(meaning) | Self::Enter(Purpose::Call(meaning)) => Some(meaning),
            _ => None,
        }
    }

    /// Whether it blocks for a lock or tries to take one.
    pub fn asks_for_lock(&self) -> bool {
        matches!(self.meaning(), Some(Meaning::Lock(_) | Meaning::TryLock(_)))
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
