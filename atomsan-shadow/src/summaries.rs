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
use core::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize, Ordering::Relaxed};

use bytemuck::Zeroable;

use crate::bytes::Piece;
use crate::chunks::{LINES, SPAN};
use crate::slots::{Slot, SlotCell};
use crate::{LINE, Platform, Record};

/// Enough for 16 GiB of the program.
const CHUNKS: usize = 1 << 18;
/// A power of two by which an instruction can scale an index.
const UNIT: usize = 8;
/// With more chunks than this, their memory is given back once they are dead.
const KEPT: usize = 128;

/// Each line's reads, and then its writes.
type Chunk = [[SlotCell; 2]; LINES];

/// It is a table of reserved memory.
#[repr(C)]
pub struct Summaries {
    /// Never written. It stands in for the chunks that have not been needed.
    empty: Chunk,
    /// Where each span's chunk is, in units of [`UNIT`] from `empty`.
    directory: [AtomicU32; 1 << 32],
    chunks: [Chunk; CHUNKS],
    /// The start of the span of each chunk in use.
    spans: [AtomicU64; CHUNKS],
    used: AtomicUsize,
    /// The highest record of any summary.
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
    pub fn start<P: Platform>(
        &self,
        piece: Piece,
        is_write: bool,
        dead: Record,
        record: impl FnOnce() -> Record,
    ) -> bool {
        if self.place(piece.start).load(Relaxed) == 0 && !self.add_chunk::<P>(piece.start) {
            return false;
        }
        let cell = self.cell(piece.start, is_write);
        let old = cell.get().record;
        if old >= dead {
            return false;
        }
        let (mask, record) = (piece.mask(), record());
        cell.set(Slot { mask, record });
        self.newest
            .store(self.newest.load(Relaxed).max(record.0), Relaxed);
        true
    }

    #[cold]
    fn add_chunk<P: Platform>(&self, address: u64) -> bool {
        let number = self.used.load(Relaxed);
        let Some(chunk) = self.chunks.get(number) else {
            return false;
        };
        let start = ptr::from_ref(chunk).addr();
        P::populate(start, size_of::<Chunk>());
        self.spans[number].store(address - address % SPAN, Relaxed);
        self.used.store(number + 1, Relaxed);
        let offset = start - ptr::from_ref(self).addr();
        self.place(address).store((offset / UNIT) as u32, Relaxed);
        true
    }

    fn spans(&self) -> impl Iterator<Item = u64> {
        let spans = self.spans.iter().take(self.used.load(Relaxed));
        spans.map(|span| span.load(Relaxed))
    }

    /// The lines that have a summary which is not below `dead`.
    pub fn lines(&self, dead: Record) -> impl Iterator<Item = u64> {
        let spans = self
            .spans()
            .take_while(move |_| self.newest.load(Relaxed) >= dead.0);
        let lines = spans.flat_map(|span| (span..span + SPAN).step_by(LINE as usize));
        lines.filter(move |line| {
            [false, true]
                .into_iter()
                .any(|is_write| self.cell(*line, is_write).get().record >= dead)
        })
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

    /// Whether there are many, and all are below `dead`.
    #[inline(always)]
    pub fn are_wasteful(&self, dead: Record) -> bool {
        self.used.load(Relaxed) > KEPT && self.newest.load(Relaxed) < dead.0
    }

    #[cold]
    pub fn clear<P: Platform>(&self) {
        self.spans()
            .for_each(|span| self.place(span).store(0, Relaxed));
        self.discard::<P>();
        self.used.store(0, Relaxed);
        self.newest.store(0, Relaxed);
    }

    /// Gives the memory back. It needs no lock, since zeroes are no summaries.
    pub fn discard<P: Platform>(&self) {
        let used = &self.chunks[..self.used.load(Relaxed)];
        if !used.is_empty() {
            // SAFETY: the chunks are reserved memory, and made of atomics.
            unsafe { P::discard(ptr::from_ref(used).addr(), size_of_val(used)) };
        }
    }
}
