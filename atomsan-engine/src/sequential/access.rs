//! The compact form in which past events are remembered.

use crate::{Action, Kind, Label, Location, Site, ThreadId, Transaction};

/// An index into the slots, each of which serves one thread at a time.
pub(super) type SlotId = u32;

/// A past event without what it acted on, which an object need not store for itself.
/// The default, event 0, is older than every transaction and so never live.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Step {
    /// The event's number, which is also its epoch.
    pub event: u64,
    pub location: Location,
    /// The first event of its transaction, or 0 outside atomic scopes.
    pub begin: u64,
    pub slot: SlotId,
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
