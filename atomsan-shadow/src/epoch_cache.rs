//! What a thread has found out about epochs: which are dead, and which are ordered before it.
//! Both facts stay true once they are, so most conflicts need neither the graph nor another core's
//! cache line.

use core::cell::Cell;

use crate::record::{EPOCHS_PER_BLOCK, Record};

const SLOTS: usize = 256;
const BLOCK: u64 = Record::first_at(EPOCHS_PER_BLOCK).0;

/// For some blocks of epochs, the record below which a fact holds.
struct Bounds([Cell<u64>; SLOTS]);

impl Bounds {
    #[inline(always)]
    fn slot(&self, record: Record) -> &Cell<u64> {
        &self.0[record.block() as usize % SLOTS]
    }

    /// One unsigned comparison tests both that the record is below the bound and that it is less
    /// than a block below, which rules out the other blocks that share the slot.
    #[inline(always)]
    fn holds_for(&self, record: Record) -> bool {
        self.slot(record)
            .get()
            .wrapping_sub(record.0)
            .wrapping_sub(1)
            < BLOCK
    }

    /// Learns that the fact holds for `record` and for the rest of its block below `epoch`.
    fn raise(&self, record: Record, epoch: u64) {
        let end = (record.block() + 1) * EPOCHS_PER_BLOCK;
        let bound = Record::first_at(epoch.min(end)).0;
        if !self.holds_for(Record(bound.wrapping_sub(1))) {
            self.slot(record).set(bound);
        }
    }
}

pub struct EpochCache {
    dead: Bounds,
    ordered: Bounds,
}

impl EpochCache {
    pub fn new() -> Self {
        let bounds = || Bounds(core::array::from_fn(|_| Cell::default()));
        Self {
            dead: bounds(),
            ordered: bounds(),
        }
    }

    /// The first slot is kept for the empty record, which then counts as dead with no test of its own.
    pub fn can_hold(block: u64) -> bool {
        !(block as usize).is_multiple_of(SLOTS)
    }

    pub fn clear(&self) {
        self.dead
            .0
            .iter()
            .chain(&self.ordered.0)
            .for_each(|bound| bound.set(0));
        self.dead.0[0].set(1);
    }

    #[inline(always)]
    pub fn is_dead(&self, record: Record) -> bool {
        self.dead.holds_for(record)
    }

    /// Whether it is already before this thread in the graph, so that a conflict with it adds no edge.
    #[inline(always)]
    pub fn is_ordered(&self, record: Record) -> bool {
        self.ordered.holds_for(record)
    }

    /// The epochs of the thread that made `record` are dead below `low_watermark`.
    pub fn learn_dead(&self, record: Record, low_watermark: u64) {
        self.dead.raise(record, low_watermark);
    }

    pub fn learn_ordered(&self, record: Record) {
        self.ordered.raise(record, record.epoch() + 1);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bound_applies_to_its_own_block_only() {
        let at =
            |block: u64, offset: u64| Record::first_at(block * EPOCHS_PER_BLOCK + offset).at(1);
        for low_watermark in [at(300, 9), at(301, 0), at(900, 5)] {
            let known = EpochCache::new();
            known.clear();
            known.learn_dead(at(300, 1), low_watermark.epoch());
            let offsets = [0, 8, 9, EPOCHS_PER_BLOCK - 1];
            for record in (1..1000).flat_map(|block| offsets.map(|offset| at(block, offset))) {
                let is_below = record.epoch() < low_watermark.epoch();
                assert_eq!(known.is_dead(record), record.block() == 300 && is_below);
            }
            assert!(known.is_dead(Record::EMPTY));
        }
    }
}
