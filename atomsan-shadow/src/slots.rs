//! The accesses to one line that are in no log. Only the holder of the line's lock uses them.
//!
//! Any contents are safe to read, because the end of a session zeroes them while late threads may still look.

use core::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
use core::ptr;
use core::sync::atomic::{AtomicPtr, AtomicU64, AtomicUsize, Ordering::Relaxed};

use bytemuck::Zeroable;

use crate::Record;

const PER_NODE: usize = 3;

/// The accesses that have one record. A slot with no bytes is vacant.
#[derive(Clone, Copy, Default)]
pub struct Slot {
    pub mask: u64,
    pub record: Record,
}

#[repr(C)]
pub struct SlotCell {
    mask: AtomicU64,
    record: AtomicU64,
}

impl SlotCell {
    #[inline(always)]
    pub fn get(&self) -> Slot {
        Slot {
            mask: self.mask.load(Relaxed),
            record: Record(self.record.load(Relaxed)),
        }
    }

    #[inline(always)]
    pub fn set(&self, slot: Slot) {
        self.record.store(slot.record.0, Relaxed);
        self.set_mask(slot.mask);
    }

    #[inline(always)]
    pub fn set_mask(&self, mask: u64) {
        self.mask.store(mask, Relaxed);
    }
}

/// A line's first slots, or further ones in a chain that stays with the line.
#[repr(C, align(64))]
pub struct Node {
    slots: [SlotCell; PER_NODE],
    next: AtomicPtr<Self>,
    /// In the first node: all slots from this one on are vacant.
    end: AtomicUsize,
}

// SAFETY: zeroes are vacant slots and no next node.
unsafe impl Zeroable for Node {}

impl Node {
    #[inline(always)]
    fn next(&self) -> Option<&'static Self> {
        // SAFETY: null, or a node in memory that is never unmapped.
        unsafe { self.next.load(Relaxed).as_ref() }
    }

    #[inline(always)]
    fn cells(&self) -> impl Iterator<Item = &SlotCell> {
        let (mut node, mut index) = (self, 0);
        let cells = core::iter::from_fn(move || {
            if index == PER_NODE {
                (node, index) = (node.next()?, 0);
            }
            index += 1;
            node.slots.get(index - 1)
        });
        cells.take(self.end.load(Relaxed))
    }

    #[inline(always)]
    pub fn iter(&self) -> impl Iterator<Item = Slot> {
        self.cells()
            .map(SlotCell::get)
            .filter(|slot| slot.mask != 0)
    }

    /// Leaves each slot the bytes that `keep` returns for it.
    #[inline(always)]
    pub fn retain(&self, mut keep: impl FnMut(Slot) -> u64) {
        let mut end = 0;
        for (index, cell) in self.cells().enumerate() {
            let slot = cell.get();
            let mask = if slot.mask == 0 { 0 } else { keep(slot) };
            if mask != slot.mask {
                cell.mask.store(mask, Relaxed);
            }
            if mask != 0 {
                end = index + 1;
            }
        }
        self.end.store(end, Relaxed);
    }

    #[inline(always)]
    pub fn prefetch(&self) {
        prefetch(self);
    }

    /// Puts `slots` in the first vacant places. `None` if `allocate` gave no node.
    #[inline(always)]
    pub fn extend(
        &self,
        slots: impl Iterator<Item = Slot>,
        allocate: impl Fn() -> Option<&'static Self>,
    ) -> Option<()> {
        let (mut node, mut index) = (self, 0);
        for slot in slots {
            let vacant = loop {
                if index > 0 && index % PER_NODE == 0 {
                    let next = node.next().or_else(&allocate)?;
                    node.next.store(ptr::from_ref(next).cast_mut(), Relaxed);
                    node = next;
                }
                let cell = &node.slots[index % PER_NODE];
                index += 1;
                if cell.mask.load(Relaxed) == 0 {
                    break cell;
                }
            };
            vacant.set(slot);
        }
        self.end.store(self.end.load(Relaxed).max(index), Relaxed);
        Some(())
    }
}

#[inline(always)]
pub fn prefetch<T>(value: &T) {
    // SAFETY: a prefetch has no effect that a program can see.
    unsafe { _mm_prefetch::<_MM_HINT_T0>(ptr::from_ref(value).cast()) };
}
