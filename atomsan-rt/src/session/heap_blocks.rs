//! Which heap block an address is in, and where it was allocated.
//!
//! Each 16 bytes of heap have a 32-bit entry, set at the start of a block only. That makes
//! `malloc` and `free` one store each, and leaves the searching to the rare report.

use alloc::collections::BTreeMap;
use alloc::vec::Vec;
use core::sync::atomic::{AtomicPtr, AtomicU32, Ordering};

use atomsan_common::channel::LocationTable;

use atomsan_shadow::{ADDRESS_BITS, Platform};

use crate::sys::Linux;
use crate::sys::lock::Mutex;

const GRANULE: u64 = 16;
const LEAF_SPAN: u64 = 1 << 24;
const LEAVES: usize = 1 << (ADDRESS_BITS - LEAF_SPAN.trailing_zeros());
/// Blocks this large are kept in a map instead, which bounds the search.
const LARGE: u64 = 1 << 16;

/// An entry is a stack's number above a size in granules, which stops at that of a large block.
const SIZE_BITS: u32 = 32 - LocationTable::STACKS.trailing_zeros();

type Leaf = [AtomicU32; (LEAF_SPAN / GRANULE) as usize];

#[derive(Clone, Copy)]
pub struct Block {
    pub start: u64,
    pub len: u64,
    pub allocated_at: u32,
}

pub struct HeapBlocks {
    directory: &'static [AtomicPtr<Leaf>; LEAVES],
    leaves: Mutex<Vec<&'static Leaf>>,
    large: Mutex<BTreeMap<u64, Block>>,
}

impl HeapBlocks {
    pub fn new() -> Option<Self> {
        Some(Self {
            directory: Linux::table()?,
            leaves: Mutex::default(),
            large: Mutex::default(),
        })
    }

    fn entry(&self, address: u64) -> Option<&AtomicU32> {
        let leaf = self
            .directory
            .get((address / LEAF_SPAN) as usize)?
            .load(Ordering::Acquire);
        // SAFETY: a leaf is null or a table that is never unmapped.
        Some(&unsafe { leaf.as_ref() }?[(address % LEAF_SPAN / GRANULE) as usize])
    }

    fn set(&self, address: u64, value: u32) -> Option<()> {
        if self.entry(address).is_none() {
            let slot = self.directory.get((address / LEAF_SPAN) as usize)?;
            let mut leaves = self.leaves.lock();
            if slot.load(Ordering::Relaxed).is_null() {
                let leaf: &Leaf = Linux::table()?;
                leaves.push(leaf);
                slot.store(core::ptr::from_ref(leaf).cast_mut(), Ordering::Release);
            }
        }
        self.entry(address)?.store(value, Ordering::Relaxed);
        Some(())
    }

    /// `location` is a stack's, or 0.
    pub fn add(&self, start: u64, len: u64, location: u32) {
        if len >= LARGE {
            self.large.lock().insert(
                start,
                Block {
                    start,
                    len,
                    allocated_at: location,
                },
            );
        }
        let granules = len.clamp(1, LARGE).div_ceil(GRANULE) as u32;
        self.set(
            start,
            location.saturating_sub(LocationTable::FIRST_STACK) << SIZE_BITS | granules,
        );
    }

    /// A large block's length reads as [`LARGE`].
    pub fn starting_at(&self, start: u64) -> Option<Block> {
        let entry = self.entry(start)?.load(Ordering::Relaxed);
        let len = u64::from(entry % (1 << SIZE_BITS)) * GRANULE;
        (entry != 0).then_some(Block {
            start,
            len,
            allocated_at: LocationTable::FIRST_STACK + (entry >> SIZE_BITS),
        })
    }

    /// Forgets the block. If it was known, tells how many bytes are surely its own.
    pub fn remove(&self, start: u64) -> Option<u64> {
        let len = self.starting_at(start)?.len;
        self.set(start, 0);
        let large = (len == LARGE)
            .then(|| self.large.lock().remove(&start))
            .flatten();
        Some(large.map_or(len - (GRANULE - 1), |block| block.len))
    }

    /// Gives the memory back at the end of a session.
    pub fn discard(&self) {
        for leaf in self.leaves.lock().iter() {
            // SAFETY: a leaf is a sparse table, and zero means that no block starts there.
            unsafe { Linux::discard(leaf.as_ptr() as usize, size_of::<Leaf>()) };
        }
    }

    pub fn find(&self, address: u64) -> Option<Block> {
        let holds = |block: &Block| address < block.start + block.len;
        let large = self
            .large
            .lock()
            .range(..=address)
            .next_back()
            .map(|(_, block)| *block);
        let mut nearby = (address.saturating_sub(LARGE) / GRANULE..=address / GRANULE).rev();
        large.filter(holds).or_else(|| {
            nearby
                .find_map(|granule| self.starting_at(granule * GRANULE))
                .filter(holds)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_finds_its_block_until_that_is_freed() {
        let blocks = HeapBlocks::new().unwrap();
        let location = LocationTable::FIRST_STACK + 77;
        for (start, len) in [(0x5000_0010, 32), (0x7f00_00ff_fff0, 40 << 20)] {
            blocks.add(start, len, location);
            for address in [start, start + 17, start + len - 1] {
                let block = blocks.find(address).unwrap();
                assert_eq!(
                    (block.start, block.len, block.allocated_at),
                    (start, len, location)
                );
            }
            assert!(blocks.find(start + len).is_none() && blocks.find(start - 1).is_none());
            assert!((len - 15..=len).contains(&blocks.remove(start).unwrap()));
            assert!(blocks.find(start + 17).is_none());
        }
    }
}
