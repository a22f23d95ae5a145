//! What a thread has found out about other threads' stamps. Both facts stay true once they are,
//! so most conflicts need neither the graph nor another core's cache line.

use core::cell::Cell;

use crate::shadow::{Record, STAMPS_PER_BLOCK};

const BLOCKS: usize = 512;
const RECENT_READS: usize = 256;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Standing {
    Dead,
    /// Already before this thread in the graph, so a conflict with it adds no edge.
    Ordered,
    Unknown,
}

#[derive(Clone, Copy, Default)]
struct Block {
    number: u32,
    /// Offsets into the block.
    dead_below: u16,
    ordered_below: u16,
}

pub struct Known {
    blocks: [Cell<Block>; BLOCKS],
    /// Reads that are in this thread's spill table already.
    spilled: [Cell<(u64, Record)>; RECENT_READS],
}

impl Known {
    pub fn new() -> Self {
        Self {
            blocks: core::array::from_fn(|_| Cell::default()),
            spilled: core::array::from_fn(|_| Cell::default()),
        }
    }

    pub fn clear(&self) {
        self.blocks
            .iter()
            .for_each(|block| block.set(Block::default()));
        self.spilled
            .iter()
            .for_each(|read| read.set((0, Record::EMPTY)));
    }

    #[inline(always)]
    fn slot(&self, record: Record) -> &Cell<Block> {
        &self.blocks[record.block() as usize % BLOCKS]
    }

    #[inline(always)]
    pub fn standing(&self, record: Record) -> Standing {
        let block = self.slot(record).get();
        let offset = (record.stamp() % STAMPS_PER_BLOCK) as u16;
        if u64::from(block.number) != record.block() {
            Standing::Unknown
        } else if offset < block.dead_below {
            Standing::Dead
        } else if offset < block.ordered_below {
            Standing::Ordered
        } else {
            Standing::Unknown
        }
    }

    fn update(&self, record: Record, change: impl FnOnce(&mut Block)) {
        let number = record.block() as u32;
        let known = Some(self.slot(record).get()).filter(|block| block.number == number);
        let mut block = known.unwrap_or(Block {
            number,
            ..Block::default()
        });
        change(&mut block);
        self.slot(record).set(block);
    }

    /// The stamps of the thread that made `record` are dead below `horizon`.
    pub fn learn_dead(&self, record: Record, horizon: u64) {
        let offset = (horizon - record.block() * STAMPS_PER_BLOCK).min(STAMPS_PER_BLOCK) as u16;
        self.update(record, |block| {
            block.dead_below = block.dead_below.max(offset)
        });
    }

    pub fn learn_ordered(&self, record: Record) {
        let offset = (record.stamp() % STAMPS_PER_BLOCK + 1) as u16;
        self.update(record, |block| {
            block.ordered_below = block.ordered_below.max(offset)
        });
    }

    #[inline(always)]
    fn spilled_slot(&self, word: u64) -> &Cell<(u64, Record)> {
        &self.spilled[(word >> 3) as usize % RECENT_READS]
    }

    #[inline(always)]
    pub fn has_spilled(&self, word: u64, read: Record) -> bool {
        let (known_word, record) = self.spilled_slot(word).get();
        known_word == word && record.covers(read)
    }

    #[inline(always)]
    pub fn learn_spilled(&self, word: u64, read: Record) {
        self.spilled_slot(word).set((word, read));
    }
}
