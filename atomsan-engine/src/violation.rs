//! What comes out of the engine.

use alloc::vec::Vec;

use crate::{Label, Location, ObjectId, ThreadId};

/// What an event on a cycle did.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Action {
    Read(ObjectId),
    Write(ObjectId),
    Acquire(ObjectId),
    Release(ObjectId),
    AcquireShared(ObjectId),
    ReleaseShared(ObjectId),
    Fork(ThreadId),
    Join(ThreadId),
    /// The rest are on a cycle only as a thread's first event after a fork or last before a join.
    Begin,
    End,
    Exit,
    Other,
}

impl Action {
    /// The variable or lock acted on.
    pub fn object(self) -> Option<ObjectId> {
        match self {
            Self::Read(object)
            | Self::Write(object)
            | Self::Acquire(object)
            | Self::Release(object)
            | Self::AcquireShared(object)
            | Self::ReleaseShared(object) => Some(object),
            Self::Fork(_) | Self::Join(_) | Self::Begin | Self::End | Self::Exit | Self::Other => {
                None
            }
        }
    }
}

/// One run of an outermost atomic scope.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Transaction {
    pub label: Label,
    /// Tells this run from others of its thread. [`crate::Engine`] uses its first event's number.
    pub begin: u64,
}

/// An event on a cycle.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Site {
    /// Position in the trace, from 1. `None` where events have no total order.
    pub event: Option<u64>,
    pub thread: ThreadId,
    pub action: Action,
    /// `None` outside every atomic scope, where each event is a transaction of its own.
    pub transaction: Option<Transaction>,
    pub location: Location,
}

/// Two conflicting events of different threads; `from` happened first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Edge {
    pub from: Site,
    pub to: Site,
}

/// A cycle of transactions, which no serial order can explain.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Violation {
    /// At least two edges and at most one into each thread. The first leaves the transaction
    /// that closed the cycle and the last returns to it, at the event that was just processed.
    /// Each edge starts in the thread where the one before ended, in that transaction or later.
    pub cycle: Vec<Edge>,
    /// Whether the cycle is increasing, which puts the closing transaction alone at fault.
    pub blamed: bool,
}

impl Violation {
    /// Builds the violation from its edges, closing edge first, as a walk backwards finds them.
    pub(crate) fn from_walk(mut cycle: Vec<Edge>, blamed: bool) -> Self {
        if blamed {
            skip_bystanders(&mut cycle);
        }
        cycle.reverse();
        Self { cycle, blamed }
    }

    /// The closing transaction's event that another thread conflicted with.
    pub fn opening(&self) -> &Site {
        &self.cycle[0].from
    }

    /// The event that closed the cycle.
    pub fn closing(&self) -> &Site {
        &self.cycle[self.cycle.len() - 1].to
    }
}

/// When a lock passes through ten threads before it returns, the report needs only one of them.
/// Sound on increasing cycles only, where each edge starts after the one before has ended.
fn skip_bystanders(backwards: &mut Vec<Edge>) {
    let mut spare = backwards.len().saturating_sub(2);
    backwards.dedup_by(|earlier, later| {
        let direct =
            spare > 0 && handed_over(earlier).is_some_and(|lock| handed_over(later) == Some(lock));
        if direct {
            later.from = earlier.from;
            spare -= 1;
        }
        direct
    });
}

fn handed_over(edge: &Edge) -> Option<ObjectId> {
    match (edge.from.action, edge.to.action) {
        (Action::Release(lock), Action::Acquire(_)) => Some(lock),
        _ => None,
    }
}
