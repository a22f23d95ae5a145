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
pub struct Edge<S = Site> {
    pub from: S,
    pub to: S,
}

/// A cycle of transactions, which no serial order can explain.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Violation<S = Site> {
    /// At least two edges and at most one into each thread. The first leaves the transaction
    /// that closed the cycle and the last returns to it, at the event that was just processed.
    /// Each edge starts in the thread where the one before ended, in that transaction or later.
    pub cycle: Vec<Edge<S>>,
    /// Whether the cycle is increasing, which puts the closing transaction alone at fault.
    pub blamed: bool,
}

impl<S> Violation<S> {
    /// The closing transaction's event that another thread conflicted with.
    pub fn opening(&self) -> &S {
        &self.cycle[0].from
    }

    /// The event that closed the cycle.
    pub fn closing(&self) -> &S {
        &self.cycle[self.cycle.len() - 1].to
    }
}
