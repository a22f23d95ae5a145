//! One thread's accesses in a long stretch with no synchronisation, as two slots for each line: the
//! bytes that it has read, and those that it has written.
//!
//! Such a stretch would fill the log over and over, mostly with repeats. A summary is exact to the
//! byte and the epoch, but has only the location of its first access.
//!
//! A summary is made with a permission, and is taken away when that is revoked. So an access that
//! finds one of its own epoch need not look at the line's state. Like the log, the summaries change
//! only under the log's lock.

use core::mem::offset_of;
use core::ptr;
use core::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};

use bytemuck::Zeroable;

use crate::bytes::Piece;
use crate::chunks::{LINES, SPAN};
use crate::slots::{Slot, SlotCell};
use crate::{LINE, Platform, Record};

/// Enough for 16 GiB of the program.
const CHUNKS: usize = 1 << 18;
/// A power of two by which an instruction can scale an index.
const UNIT: usize = 8;
/// Their memory is given back once they are dead, if more than this many were made.
const KEPT: u32 = 1 << 16;

/// Each line's reads, and then its writes.
type Chunk = [[SlotCell; 2]; LINES];

/// It is a table of reserved memory.
#[repr(C)]
pub struct Summaries {
    /// Never written. It stands in for the chunks that have not been needed.
    empty: Chunk,
    /// Where each chunk is, in units of [`UNIT`] from `empty`. A chunk never moves, since a thread
    /// may be looking at it.
    directory: [AtomicU32; 1 << 32],
    chunks: [Chunk; CHUNKS],
    used_chunks: AtomicU32,
    /// How many summaries have been made in empty places, and the highest record of any.
    made: AtomicU32,
    newest: AtomicU64,
}

pub const DIRECTORY: usize = offset_of!(Summaries, directory);

// SAFETY: made of integers.
unsafe impl Zeroable for Summaries {}

impl Summaries {
    #[inline(always)]
    fn place(&self, address: u64) -> &AtomicU32 {
        &self.directory[(address / SPAN) as u32 as usize]
    }

    #[inline(always)]
    fn cell(&self, address: u64, is_write: bool) -> &SlotCell {
        let offset = self.place(address).load(Relaxed) as usize * UNIT;
        // SAFETY: `add_chunk` stores only the places of chunks, and 0 is that of `empty`.
        let chunk: &Chunk = unsafe { &*ptr::from_ref(self).byte_add(offset).cast() };
        &chunk[(address / LINE) as usize % LINES][usize::from(is_write)]
    }

    /// Adds an access to its line's summary, if there is one with the epoch of `now`.
    #[inline(always)]
    pub fn join(&self, now: Record, piece: Piece, is_write: bool) -> bool {
        let cell = self.cell(piece.start, is_write);
        let Slot { mask, record } = cell.get();
        if !record.has_epoch_of(now) {
            return false;
        }
        cell.set_mask(mask | piece.mask());
        true
    }

    /// Starts a summary, unless the last one is not below `dead` or there is no room.
    #[inline(always)]
    pub fn start(
        &self,
        piece: Piece,
        is_write: bool,
        dead: Record,
        record: impl FnOnce() -> Record,
    ) -> bool {
        if self.place(piece.start).load(Relaxed) == 0 && !self.add_chunk(piece.start) {
            return false;
        }
        let cell = self.cell(piece.start, is_write);
        let old = cell.get().record;
        if old >= dead {
            return false;
        }
        let (mask, record) = (piece.mask(), record());
        cell.set(Slot { mask, record });
        let made = self
            .made
            .load(Relaxed)
            .saturating_add(old.is_empty().into());
        self.made.store(made, Relaxed);
        self.newest
            .store(self.newest.load(Relaxed).max(record.0), Relaxed);
        true
    }

    #[cold]
    fn add_chunk(&self, address: u64) -> bool {
        let number = self.used_chunks.load(Relaxed) as usize;
        let has_room = number < CHUNKS;
        if has_room {
            let offset = offset_of!(Self, chunks) + number * size_of::<Chunk>();
            self.used_chunks.store(number as u32 + 1, Relaxed);
            self.place(address).store((offset / UNIT) as u32, Relaxed);
        }
        has_room
    }

    /// Removes the summaries of a line that the caller has locked, and passes them to `visit`.
    #[inline(always)]
    pub fn take(&self, line: u64, mut visit: impl FnMut(Slot)) {
        for cell in [false, true].map(|is_write| self.cell(line, is_write)) {
            let slot = cell.get();
            if !slot.record.is_empty() {
                cell.set(Slot::default());
                visit(slot);
            }
        }
    }

    #[inline(always)]
    pub fn forget(&self, piece: Piece) {
        for cell in [false, true].map(|is_write| self.cell(piece.start, is_write)) {
            let mask = cell.get().mask;
            if mask & piece.mask() != 0 {
                cell.set_mask(mask & !piece.mask());
            }
        }
    }

    /// Gives the memory back if there is much of it, and all records are below `dead`.
    #[inline(always)]
    pub fn trim<P: Platform>(&self, dead: Record) {
        if self.made.load(Relaxed) > KEPT && self.newest.load(Relaxed) < dead.0 {
            self.discard::<P>();
        }
    }

    #[cold]
    pub fn discard<P: Platform>(&self) {
        let used = &self.chunks[..self.used_chunks.load(Relaxed) as usize];
        // SAFETY: the chunks are reserved memory, and zeroes are no summaries.
        unsafe { P::discard(ptr::from_ref(used).addr(), size_of_val(used)) };
        self.made.store(0, Relaxed);
    }
}
