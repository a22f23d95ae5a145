//! Between the channel's operations and the engine's actions.

use atomsan_engine::{Action, ObjectId, ThreadId};

use super::Operation;

impl Operation {
    /// `target` is an address, or a thread's number.
    pub fn action(self, target: u64) -> Action {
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
            Self::Forget | Self::Allocate | Self::Other => Action::Other,
        }
    }

    /// The operation and target that give `action`.
    pub fn of(action: Action) -> (Self, u64) {
        match action {
            Action::Read(object) => (Self::Read, object.0),
            Action::Write(object) => (Self::Write, object.0),
            Action::Acquire(object) => (Self::Acquire, object.0),
            Action::Release(object) => (Self::Release, object.0),
            Action::AcquireShared(object) => (Self::AcquireShared, object.0),
            Action::ReleaseShared(object) => (Self::ReleaseShared, object.0),
            Action::Fork(thread) => (Self::Fork, u64::from(thread.0)),
            Action::Join(thread) => (Self::Join, u64::from(thread.0)),
            Action::Begin => (Self::Begin, 0),
            Action::End => (Self::End, 0),
            Action::Exit => (Self::Exit, 0),
            Action::Other => (Self::Other, 0),
        }
    }
}
