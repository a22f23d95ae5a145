//! Finds an object's position from its id.

use alloc::vec::Vec;

use super::table::Table;

/// Ids below this are looked up in an array.
const INDEXED_IDS: u64 = 1 << 20;
const ABSENT: u32 = u32::MAX;

#[derive(Default)]
pub(super) struct Index {
    indexed: Vec<u32>,
    hashed: Table<u64, u32>,
}

impl Index {
    /// Past the end of any list if `id` has no position.
    #[inline(always)]
    pub fn position(&self, id: u64) -> usize {
        let position = match id {
            ..INDEXED_IDS => self.indexed.get(id as usize),
            _ => self.hashed.get(&id),
        };
        position.copied().unwrap_or(ABSENT) as usize
    }

    #[inline]
    pub fn insert(&mut self, id: u64, position: usize) {
        if id >= INDEXED_IDS {
            self.hashed.insert(id, position as u32);
            return;
        }
        if id as usize >= self.indexed.len() {
            self.indexed
                .resize((id as usize + 1).next_power_of_two(), ABSENT);
        }
        self.indexed[id as usize] = position as u32;
    }

    #[inline]
    pub fn remove(&mut self, id: u64) {
        match id {
            ..INDEXED_IDS => self.indexed[id as usize] = ABSENT,
            _ => drop(self.hashed.remove(&id)),
        }
    }
}
