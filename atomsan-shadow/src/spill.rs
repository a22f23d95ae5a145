//! One thread's records that did not fit in their cells.
//!
//! Words that many threads read end up here too. Each reader then writes to a table of its own,
//! and the cell's cache line stays shared instead of moving between cores at every read.

use alloc::vec::Vec;

use crate::{Record, WORD};

const MIN_SLOTS: usize = 64;
/// An emptied table larger than this shrinks, so that short transactions stay in the cache.
const ROOMY_SLOTS: usize = 1024;

#[derive(Clone, Copy, Default)]
struct Slot {
    word: u64,
    /// A removed record keeps its epoch and loses its bytes, so that probing goes on past it.
    record: Record,
}

impl Slot {
    /// `left` is the record with fewer bytes, or nothing.
    fn keep(&mut self, left: Record) {
        self.record = Record::first_at(self.record.epoch()).max(left);
    }
}

/// An open-addressed multimap from word to record, which empties in constant time.
pub struct SpillTable {
    slots: Vec<Slot>,
    /// A slot whose record is below this is vacant.
    base: Record,
    newest: Record,
    used: usize,
}

impl Default for SpillTable {
    fn default() -> Self {
        Self {
            slots: Vec::new(),
            base: Record::first_at(1),
            newest: Record::EMPTY,
            used: 0,
        }
    }
}

impl SpillTable {
    /// Two neighbouring words share a cache line, which leaves each room for a second record.
    #[inline]
    fn home(&self, word: u64) -> usize {
        let line = (word / (2 * WORD)).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 34;
        (line * 4 + word / WORD % 2 * 2) as usize & (self.slots.len() - 1)
    }

    /// Adds `record`. All the thread's records below `low_watermark` are dead.
    #[inline]
    pub fn insert(&mut self, word: u64, record: Record, low_watermark: Record) {
        if self.used > 0 && self.newest < low_watermark {
            self.clear();
        }
        if record < self.base {
            return;
        }
        if 2 * self.used >= self.slots.len() {
            self.rebuild(low_watermark);
        }
        self.newest = self.newest.max(record);
        self.place(word, record);
    }

    /// Older records lose the bytes that this one supersedes, which keeps a busy word's probe
    /// sequence short.
    #[inline]
    fn place(&mut self, word: u64, mut record: Record) {
        let mut index = self.home(word);
        let last = self.slots.len() - 1;
        let mut hole = None;
        while self.slots[index].record >= self.base {
            let slot = &mut self.slots[index];
            if slot.word == word {
                if slot.record.is_like(record) {
                    record = record.widened(slot.record);
                    slot.keep(Record::EMPTY);
                } else if slot.record.epoch() <= record.epoch() {
                    slot.keep(slot.record.left_by_later(record, record.is_write()));
                }
            }
            if slot.record.mask() == 0 {
                hole.get_or_insert(index);
            }
            index = (index + 1) & last;
        }
        self.used += usize::from(hole.is_none());
        self.slots[hole.unwrap_or(index)] = Slot { word, record };
    }

    /// Replaces each record of `word` with what `update` makes of it: fewer bytes, or nothing.
    pub fn update(&mut self, word: u64, mut update: impl FnMut(Record) -> Record) {
        if self.used == 0 {
            return;
        }
        let mut index = self.home(word);
        let last = self.slots.len() - 1;
        while self.slots[index].record >= self.base {
            let slot = &mut self.slots[index];
            if slot.word == word && slot.record.mask() != 0 {
                let left = update(slot.record);
                slot.keep(left);
            }
            index = (index + 1) & last;
        }
    }

    fn clear(&mut self) {
        if self.slots.len() > ROOMY_SLOTS.max(16 * self.used) {
            self.slots = Vec::new();
        }
        self.base = Record::first_at(self.newest.epoch() + 1);
        self.used = 0;
    }

    #[cold]
    fn rebuild(&mut self, low_watermark: Record) {
        let oldest = self.base.max(low_watermark);
        let is_live = |slot: &&Slot| slot.record >= oldest && slot.record.mask() != 0;
        let live = self.slots.iter().filter(is_live).count();
        let len = (3 * live).next_power_of_two().max(MIN_SLOTS);
        let old = core::mem::replace(&mut self.slots, alloc::vec![Slot::default(); len]);
        self.used = 0;
        for slot in old.iter().filter(is_live) {
            self.place(slot.word, slot.record);
        }
    }
}

#[cfg(test)]
mod tests {
    use alloc::collections::BTreeMap;

    use super::*;

    /// For each byte, the latest live write and the latest live access must stay findable.
    #[test]
    fn no_live_record_is_lost_or_invented() {
        for seed in 0..60 {
            let mut random = fastrand::Rng::with_seed(seed);
            let (mut table, mut model) = (SpillTable::default(), BTreeMap::new());
            let (mut epoch, mut low_watermark) = (1 << 20, 0);
            let words = random.u64(1..400);
            for _ in 0..3000 {
                let (word, mask, write) =
                    (random.u64(..words) * WORD, random.u8(1..), random.bool());
                let bytes = (0..8)
                    .filter(|bit| mask >> bit & 1 == 1)
                    .map(|bit| word + bit);
                match random.u8(..40) {
                    0 => low_watermark = random.u64(low_watermark.max(epoch - 3)..=epoch),
                    1..4 => epoch += 1,
                    4..8 => {
                        table.update(word, |record| record.without(mask));
                        bytes.for_each(|byte| _ = model.remove(&byte));
                    }
                    _ => {
                        let record = Record::first_at(epoch)
                            .touching(mask, write)
                            .at(random.u32(..3));
                        table.insert(word, record, Record::first_at(low_watermark));
                        for byte in bytes {
                            let (written, _) = model.get(&byte).copied().unwrap_or((0, 0));
                            model.insert(byte, (if write { epoch } else { written }, epoch));
                        }
                    }
                }
            }
            let live = |epoch: u64| if epoch >= low_watermark { epoch } else { 0 };
            for byte in 0..words * WORD {
                let mut found = (0, 0);
                table.update(byte / WORD * WORD, |record| {
                    if record.mask() >> (byte % WORD) & 1 == 1 {
                        let epoch = live(record.epoch());
                        found = (
                            found.0.max(if record.is_write() { epoch } else { 0 }),
                            found.1.max(epoch),
                        );
                    }
                    record
                });
                let (written, touched) = model.get(&byte).copied().unwrap_or((0, 0));
                assert_eq!(
                    found,
                    (live(written), live(touched)),
                    "seed {seed}, byte {byte}"
                );
            }
        }
    }
}
