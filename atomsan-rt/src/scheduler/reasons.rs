//! Why a thread is not running.

/// Why a thread is held. When all are, the lowest rank at a gate goes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Rank {
    /// Before a transaction's first shared step: it may become a victim.
    Entry,
    /// Outside transactions, in a thread that may have more threads to start.
    Parent,
    /// Outside transactions, before a plain read.
    Reader,
    /// Outside transactions, before a write, a lock or an atomic.
    Intruder,
    /// In a transaction that has only read so far.
    AfterReads,
    /// In a transaction that has written or synchronised.
    AfterEffect,
    /// In a transaction that comes back to something it has touched: a check, and now the act.
    Retouch,
}

impl Rank {
    pub fn is_victim(self) -> bool {
        self >= Self::AfterReads
    }
}

/// What a thread is blocked in.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Wait {
    /// Or a condition, barrier or semaphore.
    Lock,
    Join,
}
