//! From accesses to conflicts: the paper's algorithm 1 over shadow memory.
//!
//! An access is tried in three steps, each rarer than the one before:
//! 1. `fast`: a load of its cell shows that there is nothing to do.
//! 2. `fast` again: it replaces records that are dead or already ordered, in one store.
//! 3. `locked`: with the cell locked, it adds edges to the graph. Holding the lock until they are
//!    in means that whoever sees the new record also sees what reaches it.

pub mod atomics;
pub mod back_off;
pub mod chores;
pub mod fast;
mod forget;
mod locked;
mod report;
pub mod slow;
mod store;

use core::cell::Cell;

use atomsan_engine::Kind;

use crate::arch::Caller;

/// One thing that the calling thread does.
pub struct Event<'a> {
    pub operation: Kind,
    /// An address, or a thread's number.
    pub target: u64,
    pub len: u64,
    caller: Option<Caller<'a>>,
    /// Plain accesses are too many to keep a call stack each.
    plain: bool,
    /// Worked out when first needed.
    location: Cell<Option<u32>>,
}

impl<'a> Event<'a> {
    pub fn at(operation: Kind, target: u64, len: u64, caller: Caller<'a>) -> Self {
        Self {
            operation,
            target,
            len,
            caller: Some(caller),
            plain: false,
            location: Cell::new(None),
        }
    }

    pub fn plain(address: u64, len: u64, write: bool, caller: Caller<'a>) -> Self {
        Self {
            plain: true,
            ..Self::at(
                if write { Kind::Write } else { Kind::Read },
                address,
                len,
                caller,
            )
        }
    }

    /// A thread's start or end, which is at no line of the program.
    pub fn unplaced(operation: Kind) -> Self {
        Self {
            operation,
            target: 0,
            len: 0,
            caller: None,
            plain: false,
            location: Cell::new(None),
        }
    }

    pub fn caller(&self) -> Option<Caller<'a>> {
        self.caller
    }

    pub fn is_write(&self) -> bool {
        matches!(self.operation, Kind::Write | Kind::Acquire | Kind::Release)
    }
}
