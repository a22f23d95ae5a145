//! The clock updates that slots have yet to inherit.
//!
//! When an edge enters a transaction that reaches other threads, their clocks must gain what the
//! edge brings. Visiting each of them would cost several cache misses for every thread. Instead
//! the update is appended here, and each slot replays all that it has missed when it is next
//! refreshed. The low watermarks need no replay, so nothing that is read without a lock lags.
//!
//! Two rules make that equal to visiting every slot at the moment of the append:
//!
//! - Before an edge is judged, both of its slots have replayed the same prefix of the log.
//! - The entry of an ended transaction stays until its slot has replayed all that the transaction
//!   appended. It appends before it ends, so a look at the log's length after seeing the end tells.

use alloc::vec::Vec;

use super::state::{Propagation, State};
use super::sync::{AtomicU64, Lock, Ordering, Platform};

pub(super) struct Log<P: Platform> {
    /// How many propagations were ever appended. It changes only under the lock.
    len: AtomicU64,
    recent: P::Lock<Recent>,
}

#[derive(Default)]
struct Recent {
    /// The position of the first of `propagations`. Every slot has replayed those before it.
    start: u64,
    propagations: Vec<Propagation>,
    /// How many transactions they bring in all.
    size: usize,
}

impl<P: Platform> Log<P> {
    pub fn new() -> Self {
        Self {
            len: AtomicU64::new(0),
            recent: Lock::new(Recent::default()),
        }
    }

    #[inline]
    pub fn len(&self) -> u64 {
        self.len.load(Ordering::Acquire)
    }

    /// Returns how many transactions the log now holds. Needs the lock of the whole graph.
    pub fn append(&self, propagation: Propagation) -> usize {
        let mut recent = self.recent.lock();
        recent.size += propagation.size();
        recent.propagations.push(propagation);
        let len = recent.start + recent.propagations.len() as u64;
        self.len.store(len, Ordering::Release);
        recent.size
    }

    /// Brings `state` up to `len`, which must have been read with its slot locked.
    #[inline]
    pub fn replay(&self, state: &mut State, len: u64) {
        let replayed = core::mem::replace(&mut state.replayed, len);
        if replayed != len && !state.clocks.transactions.is_empty() {
            let recent = self.recent.lock();
            let missed = (replayed - recent.start) as usize..(len - recent.start) as usize;
            for propagation in &recent.propagations[missed] {
                state.inherit(propagation);
            }
        }
    }

    /// Every slot must have replayed the whole log, under the lock of the whole graph.
    pub fn clear(&self) {
        let mut recent = self.recent.lock();
        recent.start += recent.propagations.len() as u64;
        recent.propagations.clear();
        recent.size = 0;
    }
}
