//! One thread's latest reads of words that many threads read at once, in front of its spill table.
//!
//! The thread writes it with no lock and no fence while the word's chunk is read-mostly. A
//! writer ends that state first, which waits until such stores are visible.

use bytemuck::Zeroable;

use crate::handover::AtomicCell;
use crate::{AtomicPair, Record, WORD};

const SLOTS: usize = 1 << 12;

/// Each slot is a word's address and a record.
pub struct SharedReads([AtomicPair; SLOTS]);

// SAFETY: a zeroed slot is an empty record.
unsafe impl Zeroable for SharedReads {}

impl SharedReads {
    #[inline(always)]
    fn slot(&self, word: u64) -> &AtomicPair {
        &self.0[(word / WORD) as usize % SLOTS]
    }

    /// What is in the slot of `word`, which may be another word's read.
    #[inline(always)]
    pub fn occupant(&self, word: u64) -> (u64, Record) {
        let [occupant, record] = self.slot(word).load();
        (occupant, Record(record))
    }

    /// Only for the table's own thread.
    #[inline(always)]
    pub fn set(&self, word: u64, read: Record) {
        self.slot(word).store([word, read.0]);
    }

    /// Replaces the record of `word` with what `update` makes of it. The word's cell is locked, so
    /// the table's thread can only be replacing a dead record with another word's.
    pub fn update(&self, word: u64, update: impl FnOnce(Record) -> Record) {
        let (occupant, record) = self.occupant(word);
        if occupant == word && !record.is_empty() {
            self.slot(word)
                .compare_and_swap([word, record.0], [word, update(record).0]);
        }
    }
}
