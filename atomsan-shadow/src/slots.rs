//! The accesses to one line that are in no log. Only the holder of the line's lock changes
//! them, except for [`Node::join`].
//!
//! Any contents are safe to read, because the end of a session zeroes them while late threads may still look.

use core::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
use core::ptr;
use core::sync::atomic::{
    AtomicPtr, AtomicU64, AtomicUsize,
    Ordering::{Acquire, Relaxed, Release},
};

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
struct SlotCell {
    mask: AtomicU64,
    record: AtomicU64,
}

impl SlotCell {
    #[inline(always)]
    fn get(&self) -> Slot {
        Slot {
            mask: self.mask.load(Acquire),
            record: Record(self.record.load(Relaxed)),
        }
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

    /// Adds the bytes of `new` to the slot that has its record, if there is one, and returns that
    /// slot's bytes. A write also takes them from all the others.
    #[inline(always)]
    pub fn join(&self, new: Slot) -> Option<u64> {
        let is_alike = |cell: &&SlotCell| {
            let Slot { mask, record } = cell.get();
            (mask != 0) & (record == new.record)
        };
        let alike = self.cells().find(is_alike)?;
        let mask = alike.get().mask | new.mask;
        if new.record.is_write() {
            for cell in self.cells() {
                cell.mask.store(cell.get().mask & !new.mask, Relaxed);
            }
        }
        alike.mask.store(mask, Relaxed);
        Some(mask)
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
            // In this order, so that `join` never finds bytes beside the last occupant's record.
            vacant.record.store(slot.record.0, Relaxed);
            vacant.mask.store(slot.mask, Release);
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
