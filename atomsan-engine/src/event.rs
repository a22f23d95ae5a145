//! What goes into the engine. Every identifier is opaque: the caller gives it meaning.

/// One thread for its whole life. An operating system's reused id needs a fresh `ThreadId`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ThreadId(pub u32);

/// A variable or a lock. Both share one id space. Small ids are fastest, but any value works.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ObjectId(pub u64);

/// Where in the program an event happened. The engine only hands it back in violations.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Location(pub u64);

/// The name of a transaction, such as its function. Many transactions share one label.
///
/// Labels index a table, so number them densely from zero.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Label(pub u32);

/// Which cycles count as violations.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Mode {
    /// Every cycle of conflicts between transactions.
    #[default]
    Serializability,
    /// Only increasing cycles, for which one transaction is at fault.
    Blame,
}

/// What a thread did.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Op {
    /// Enters an atomic scope. The outermost scope is the transaction.
    Begin(Label),
    /// Leaves the innermost atomic scope, if there is one.
    End,
    /// Ends the open transaction, if any, and starts another with its label and depth.
    Split,
    Read(ObjectId),
    Write(ObjectId),
    /// Reads the objects `first..first + len`: memory, with one object for each byte.
    ReadRange {
        first: ObjectId,
        len: u32,
    },
    /// Writes the objects `first..first + len`.
    WriteRange {
        first: ObjectId,
        len: u32,
    },
    /// Takes a lock, which conflicts like a write. Locks may be re-entrant.
    Acquire(ObjectId),
    Release(ObjectId),
    /// Takes a read lock, which conflicts like a read.
    AcquireShared(ObjectId),
    ReleaseShared(ObjectId),
    /// Comes before all that the named thread does from now on.
    Fork(ThreadId),
    /// Comes after all that the named thread has done.
    Join(ThreadId),
    /// Ends the thread and every scope it has open. It can still be joined.
    Exit,
    /// The objects `first..first + len` were destroyed: their ids now name new objects.
    Forget {
        first: ObjectId,
        len: u64,
    },
    /// Counts as an event and conflicts with nothing in other threads.
    Other,
}

/// One step of a trace.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Event {
    pub thread: ThreadId,
    pub op: Op,
    pub location: Location,
}
