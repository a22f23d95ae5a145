//! What an event does, apart from what it does it to.

use crate::{Action, Label, ObjectId, Op, ThreadId};

/// An [`Op`] or an [`Action`] without its operand. The numbers are stable, so they can be stored.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[repr(u8)]
pub enum Kind {
    Read = 1,
    Write,
    Acquire,
    Release,
    AcquireShared,
    ReleaseShared,
    Fork,
    Join,
    Begin,
    End,
    Split,
    Exit,
    Forget,
    #[default]
    Other,
}

impl Kind {
    /// In the order of their numbers.
    pub const ALL: [Self; 14] = {
        use Kind::*;
        [
            Read,
            Write,
            Acquire,
            Release,
            AcquireShared,
            ReleaseShared,
            Fork,
            Join,
            Begin,
            End,
            Split,
            Exit,
            Forget,
            Other,
        ]
    };

    /// The inverse of `kind as u8`.
    pub fn from_number(number: u8) -> Option<Self> {
        Self::ALL.get(usize::from(number).checked_sub(1)?).copied()
    }

    #[inline]
    pub fn of(op: &Op) -> Self {
        match op {
            Op::Begin(_) => Self::Begin,
            Op::End => Self::End,
            Op::Split => Self::Split,
            Op::Read(_) | Op::ReadRange { .. } => Self::Read,
            Op::Write(_) | Op::WriteRange { .. } => Self::Write,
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

    /// Whether it reads or writes a variable.
    #[inline]
    pub fn is_access(self) -> bool {
        matches!(self, Self::Read | Self::Write)
    }

    #[inline]
    pub fn is_acquire(self) -> bool {
        matches!(self, Self::Acquire | Self::AcquireShared)
    }

    #[inline]
    pub fn is_release(self) -> bool {
        matches!(self, Self::Release | Self::ReleaseShared)
    }

    /// Whether it conflicts with reads of its object, and not only with writes.
    #[inline]
    pub fn is_exclusive(self) -> bool {
        const EXCLUSIVE: u32 =
            1 << Kind::Write as u32 | 1 << Kind::Acquire as u32 | 1 << Kind::Release as u32;
        EXCLUSIVE >> self as u32 & 1 == 1
    }

    /// The operation of this kind on `target`, which is an object, a thread or a label. `len` is the
    /// number of objects that are read, written or forgotten, and at most `u32::MAX` are read or written.
    pub fn op(self, target: u64, len: u64) -> Op {
        let (first, thread) = (ObjectId(target), ThreadId(target as u32));
        let bytes = u32::try_from(len).unwrap_or(u32::MAX);
        match self {
            Self::Read => Op::ReadRange { first, len: bytes },
            Self::Write => Op::WriteRange { first, len: bytes },
            Self::Acquire => Op::Acquire(first),
            Self::Release => Op::Release(first),
            Self::AcquireShared => Op::AcquireShared(first),
            Self::ReleaseShared => Op::ReleaseShared(first),
            Self::Fork => Op::Fork(thread),
            Self::Join => Op::Join(thread),
            Self::Begin => Op::Begin(Label(target as u32)),
            Self::End => Op::End,
            Self::Split => Op::Split,
            Self::Exit => Op::Exit,
            Self::Forget => Op::Forget { first, len },
            Self::Other => Op::Other,
        }
    }

    /// The action of this kind on `target`, which is an object or a thread.
    pub fn on(self, target: u64) -> Action {
        let (object, thread) = (ObjectId(target), ThreadId(target as u32));
        match self {
            Self::Read => Action::Read(object),
            Self::Write => Action::Write(object),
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

impl Action {
    /// The inverse of [`Kind::on`]. The target is 0 if there is none.
    pub fn parts(self) -> (Kind, u64) {
        match self {
            Self::Read(object) => (Kind::Read, object.0),
            Self::Write(object) => (Kind::Write, object.0),
            Self::Acquire(object) => (Kind::Acquire, object.0),
            Self::Release(object) => (Kind::Release, object.0),
            Self::AcquireShared(object) => (Kind::AcquireShared, object.0),
            Self::ReleaseShared(object) => (Kind::ReleaseShared, object.0),
            Self::Fork(thread) => (Kind::Fork, thread.0.into()),
            Self::Join(thread) => (Kind::Join, thread.0.into()),
            Self::Begin => (Kind::Begin, 0),
            Self::End => (Kind::End, 0),
            Self::Exit => (Kind::Exit, 0),
            Self::Other => (Kind::Other, 0),
        }
    }
}
