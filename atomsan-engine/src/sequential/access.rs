//! The compact form in which past events are remembered.

use crate::{Action, Label, Location, ObjectId, Site, ThreadId, Transaction};

/// An index into the lanes, each of which serves one thread at a time.
pub(super) type LaneId = u32;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Kind {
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
    Exit,
    #[default]
    Other,
}

impl Kind {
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
            Self::Begin => Action::Begin,
            Self::End => Action::End,
            Self::Exit => Action::Exit,
            Self::Other => Action::Other,
        }
    }
}

/// A past event. The default, event 0, is older than every transaction and so never live.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Access {
    /// The event's number, which is also its stamp.
    pub event: u64,
    pub location: Location,
    /// The first event of its transaction, or 0 outside atomic scopes.
    pub begin: u64,
    /// The object or thread acted on.
    pub target: u64,
    pub lane: LaneId,
    pub label: Label,
    pub kind: Kind,
}

impl Access {
    pub fn site(&self, thread: ThreadId) -> Site {
        Site {
            event: Some(self.event),
            thread,
            action: self.kind.on(self.target),
            transaction: (self.begin != 0).then_some(Transaction {
                label: self.label,
                begin: self.begin,
            }),
            location: self.location,
        }
    }
}
