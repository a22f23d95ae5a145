//! The compact form in which past events are remembered.

use crate::{Action, Label, Location, ObjectId, Op, Site, ThreadId, Transaction};

/// An index into the lanes, each of which serves one thread at a time.
pub(super) type LaneId = u32;

/// An [`Op`] without its operand. The order is the same, so converting takes no branch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Kind {
    Begin,
    End,
    Split,
    Read,
    Write,
    ReadRange,
    WriteRange,
    Acquire,
    Release,
    AcquireShared,
    ReleaseShared,
    Fork,
    Join,
    Exit,
    Forget,
    #[default]
    Other,
}

impl Kind {
    #[inline]
    pub fn of(op: &Op) -> Self {
        match op {
            Op::Begin(_) => Self::Begin,
            Op::End => Self::End,
            Op::Split => Self::Split,
            Op::Read(_) => Self::Read,
            Op::Write(_) => Self::Write,
            Op::ReadRange { .. } => Self::ReadRange,
            Op::WriteRange { .. } => Self::WriteRange,
            Op::Acquire(_) => Self::Acquire,
            Op::Release(_) => Self::Release,
            Op::AcquireShared(_) => Self::AcquireShared,
            Op::ReleaseShared(_) => Self::ReleaseShared,
            Op::Fork(_) => Self::Fork,
            Op::Join(_) => Self::Join,
            Op::Exit => Self::Exit,
            Op::Forget { .. } => Self::Forget,
            Op::Other => Self::Other,
        }
    }

    /// Of an access to an object: whether it conflicts with reads.
    #[inline]
    pub fn is_exclusive(self) -> bool {
        const EXCLUSIVE: u32 = 1 << Kind::Write as u32
            | 1 << Kind::WriteRange as u32
            | 1 << Kind::Acquire as u32
            | 1 << Kind::Release as u32;
        EXCLUSIVE >> self as u32 & 1 == 1
    }

    pub fn on(self, target: u64) -> Action {
        let (object, thread) = (ObjectId(target), ThreadId(target as u32));
        match self {
            Self::Read | Self::ReadRange => Action::Read(object),
            Self::Write | Self::WriteRange => Action::Write(object),
            Self::Acquire => Action::Acquire(object),
            Self::Release => Action::Release(object),
            Self::AcquireShared => Action::AcquireShared(object),
            Self::ReleaseShared => Action::ReleaseShared(object),
            Self::Fork => Action::Fork(thread),
            Self::Join => Action::Join(thread),
            Self::Begin | Self::Split => Action::Begin,
            Self::End => Action::End,
            Self::Exit => Action::Exit,
            Self::Forget | Self::Other => Action::Other,
        }
    }
}

/// A past event without what it acted on, which an object need not store for itself.
/// The default, event 0, is older than every transaction and so never live.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Step {
    /// The event's number, which is also its stamp.
    pub event: u64,
    pub location: Location,
    /// The first event of its transaction, or 0 outside atomic scopes.
    pub begin: u64,
    pub lane: LaneId,
    pub label: Label,
    pub kind: Kind,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Access {
    pub step: Step,
    /// The object or thread acted on.
    pub target: u64,
}

impl Access {
    pub fn action(&self) -> Action {
        self.step.kind.on(self.target)
    }

    pub fn site(&self, thread: ThreadId) -> Site {
        let Step {
            event,
            location,
            begin,
            label,
            ..
        } = self.step;
        Site {
            event: Some(event),
            thread,
            action: self.action(),
            transaction: (begin != 0).then_some(Transaction { label, begin }),
            location,
        }
    }
}
