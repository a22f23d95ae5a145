//! The accesses to one line that are in no log. Only the holder of the line's lock uses them.
//!
//! Any contents are safe to read, because the end of a session zeroes them while late threads may still look.

use alloc::vec::Vec;
use core::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
use core::cmp::Reverse;
use core::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize, Ordering::Relaxed};
use core::{ptr, slice};

use crate::Record;

const INLINE: usize = 3;
/// With more slots than this to look at, the reads among them are set aside.
const MANY: usize = 24;
/// The same, once some have been.
const FEW: usize = 4;

/// The accesses that have one record.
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

/// The start of the slots of a line that has needed more than [`INLINE`]. They follow it in memory.
///
/// Many threads may have read some bytes of a line whose other bytes keep changing. Their slots are
/// *set aside* at the front, and looked at only by a write of those bytes, and now and then.
#[repr(C)]
pub struct Array {
    /// All the bytes of the slots that are set aside.
    bytes: AtomicU64,
    set_aside: AtomicU32,
    /// How many more times they may be passed over.
    skips: AtomicU32,
}

impl Array {
    /// An array of this class takes `1 << class` bytes, and is aligned to [`ARRAY_ALIGNMENT`].
    pub const FIRST_CLASS: u32 = 7;

    #[inline(always)]
    fn capacity(class: u32) -> usize {
        ((1 << class) - size_of::<Self>()) / size_of::<SlotCell>()
    }
}

pub const ARRAY_ALIGNMENT: usize = 64;

/// Where arrays come from. Their memory is never unmapped, and may hold anything.
pub trait Allocator {
    fn allocate(&self, class: u32) -> Option<usize>;
    fn free(&self, start: usize, class: u32);
}

/// The slots of one line.
#[repr(C, align(64))]
pub struct Slots {
    inline: [SlotCell; INLINE],
    /// 0, or the address of an [`Array`] with its class in the low bits.
    array: AtomicUsize,
    len: AtomicUsize,
}

impl Slots {
    /// All the room that there is.
    #[inline(always)]
    fn storage(&self) -> (Option<&Array>, &[SlotCell]) {
        let array = self.array.load(Relaxed);
        if array == 0 {
            return (None, &self.inline);
        }
        let (start, class) = (array - array % ARRAY_ALIGNMENT, array % ARRAY_ALIGNMENT);
        let array = start as *const Array;
        // SAFETY: `grow` stored an array of that class, which is made of integers and never unmapped.
        unsafe {
            (
                Some(&*array),
                slice::from_raw_parts(array.add(1).cast(), Array::capacity(class as u32)),
            )
        }
    }

    /// The slots in use, and how many of them are set aside.
    #[inline(always)]
    fn used(&self) -> (Option<&Array>, &[SlotCell], usize) {
        let (array, cells) = self.storage();
        let cells = cells.get(..self.len.load(Relaxed)).unwrap_or_default();
        let set_aside = array.map_or(0, |array| array.set_aside.load(Relaxed) as usize);
        (array, cells, set_aside.min(cells.len()))
    }

    /// Those that are not set aside.
    #[inline(always)]
    pub fn recent(&self) -> impl Iterator<Item = Slot> {
        let (_, cells, set_aside) = self.used();
        cells[set_aside..].iter().map(SlotCell::get)
    }

    /// Leaves each slot the bytes that `keep` returns for it. True if it passed over some reads,
    /// none of which has any of the bytes `written`. `maker` tells which slots are of one thread.
    #[inline(always)]
    pub fn retain(
        &self,
        written: u64,
        maker: impl Fn(Record) -> usize,
        mut keep: impl FnMut(Slot) -> u64,
    ) -> bool {
        let (array, cells, mut first) = self.used();
        if let Some(array) = array.filter(|_| first != 0) {
            let skips = array.skips.load(Relaxed);
            array.skips.store(skips.saturating_sub(1), Relaxed);
            if skips == 0 || array.bytes.load(Relaxed) & written != 0 {
                drop_superseded(&cells[..first], maker);
                array.set_aside.store(0, Relaxed);
                first = 0;
            }
        }
        let mut len = first;
        for cell in &cells[first..] {
            let slot = cell.get();
            let mask = if slot.mask == 0 { 0 } else { keep(slot) };
            if mask != 0 {
                cells[len].set(Slot { mask, ..slot });
                len += 1;
            }
        }
        self.len.store(len, Relaxed);
        let most = if first == 0 { MANY } else { FEW };
        if let Some(array) = array.filter(|_| len - first > most) {
            set_reads_aside(array, &cells[..len], first);
        }
        first != 0
    }

    #[inline(always)]
    pub fn prefetch(&self) {
        prefetch(self);
    }

    /// A page of slots that is written before it is read takes one fault instead of two.
    #[inline(always)]
    pub fn clear(&self) {
        self.len.store(0, Relaxed);
    }

    /// `None` if memory has run out.
    #[inline(always)]
    pub fn push(&self, slot: Slot, allocator: &impl Allocator) -> Option<()> {
        let len = self.len.load(Relaxed);
        match self.storage().1.get(len) {
            Some(cell) => cell.set(slot),
            None => self.grow(allocator)?.get(len)?.set(slot),
        }
        self.len.store(len + 1, Relaxed);
        Some(())
    }

    #[cold]
    fn grow(&self, allocator: &impl Allocator) -> Option<&[SlotCell]> {
        let (old, (_, old_cells)) = (self.array.load(Relaxed), self.storage());
        let old_class = (old % ARRAY_ALIGNMENT) as u32;
        let class = Array::FIRST_CLASS.max(old_class + 1);
        self.array
            .store(allocator.allocate(class)? | class as usize, Relaxed);
        let (array, cells) = self.storage();
        array?.set_aside.store(0, Relaxed);
        for (cell, old) in cells.iter().zip(old_cells) {
            cell.set(old.get());
        }
        if old != 0 {
            allocator.free(old - old_class as usize, old_class);
        }
        Some(cells)
    }
}

/// Adds the reads among `cells` to the `set_aside` slots at their front.
#[cold]
fn set_reads_aside(array: &Array, cells: &[SlotCell], set_aside: usize) {
    let (mut end, mut bytes) = (
        set_aside,
        if set_aside == 0 {
            0
        } else {
            array.bytes.load(Relaxed)
        },
    );
    for cell in &cells[set_aside..] {
        let slot = cell.get();
        if !slot.record.is_write() {
            cell.set(cells[end].get());
            cells[end].set(slot);
            (end, bytes) = (end + 1, bytes | slot.mask);
        }
    }
    // So the next full visit is paid for, and comes before the slots have doubled.
    let skips = match set_aside {
        0 => end as u32,
        _ => array
            .skips
            .load(Relaxed)
            .saturating_sub((end - set_aside) as u32),
    };
    array.bytes.store(bytes, Relaxed);
    array.set_aside.store(end as u32, Relaxed);
    array.skips.store(skips, Relaxed);
}

/// Of each thread's reads of a byte, keeps only the latest.
#[cold]
fn drop_superseded(cells: &[SlotCell], maker: impl Fn(Record) -> usize) {
    let slots = cells.iter().map(SlotCell::get);
    let mut reads: Vec<(usize, Slot)> = slots.map(|slot| (maker(slot.record), slot)).collect();
    reads.sort_unstable_by_key(|(maker, slot)| (*maker, Reverse(slot.record)));
    let (mut last_maker, mut seen) = (0, 0);
    for (cell, (maker, slot)) in cells.iter().zip(reads) {
        if maker != last_maker {
            (last_maker, seen) = (maker, 0);
        }
        cell.set(Slot {
            mask: slot.mask & !seen,
            ..slot
        });
        seen |= slot.mask;
    }
}

#[inline(always)]
pub fn prefetch<T>(value: &T) {
    // SAFETY: a prefetch has no effect that a program can see.
    unsafe { _mm_prefetch::<_MM_HINT_T0>(ptr::from_ref(value).cast()) };
}
