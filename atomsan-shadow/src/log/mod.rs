//! One thread's latest live accesses, in the order in which it made them.
//!
//! Entries whose lines have the same place in their spans are chained, newest first, so that one line's are found without a
//! search. Emptying the log only resets its length. A link that is left over from before then is
//! told by where it leads: not to an earlier entry, or to an entry of another chain.

mod compact;

use core::arch::asm;
use core::arch::x86_64::_mm_set_epi64x;
use core::ptr;
use core::sync::atomic::{AtomicPtr, AtomicU16, AtomicU64, Ordering::Relaxed};

use bytemuck::Zeroable;

use self::compact::Scratch;
use crate::bytes::Piece;

use crate::chunks::LINES;
use crate::handover::BiasedLock;
use crate::summaries::Summaries;
use crate::{LINE, Platform, Record};

/// Enough for most transactions, and small enough for a core's second-level cache.
const CAPACITY: usize = 1 << 13;

/// The fast path stops after each so many entries, for the slow path to do maintenance.
const BATCH: usize = 128;
/// A position counts words, which an instruction can scale to an address. Position 0 is no entry's.
pub const STRIDE: usize = size_of::<EntryCell>() / size_of::<u64>();

pub const BATCH_MASK: usize = BATCH * STRIDE - 1;
pub const ENTRIES: usize = core::mem::offset_of!(Table, entries);

const NO_LINK: u16 = 0;
const ADDRESS: u64 = (1 << 48) - 1;

/// Where an access was made, in two words that only the caller can turn into a location.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Site {
    /// It has 48 bits.
    pub pc: u64,
    pub context: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    Read,
    Write,
    /// The bytes are new memory, so what was done to them before conflicts with nothing.
    Forget,
}

impl Operation {
    #[inline(always)]
    pub const fn access(is_write: bool) -> Self {
        if is_write { Self::Write } else { Self::Read }
    }

    #[inline(always)]
    pub fn is_exclusive(self) -> bool {
        self != Self::Read
    }
}

#[derive(Clone, Copy)]
pub struct Entry {
    pub piece: Piece,
    pub operation: Operation,
    /// The lowest record of its epoch.
    pub now: Record,
    pub site: Site,
}

/// An operation and a length, in a byte.
#[inline(always)]
pub const fn kind(operation: Operation, len: u64) -> u8 {
    (operation as u8) << 6 | (len - 1) as u8
}

/// `write_entry` fills it in.
#[repr(C, align(32))]
struct EntryCell {
    /// The address, with the [`kind`] in the top byte. 0 once it is drained.
    what: AtomicU64,
    /// With the position of the chain's next entry in the top 16 bits.
    pc: AtomicU64,
    now: AtomicU64,
    context: AtomicU64,
}

impl EntryCell {
    #[inline(always)]
    fn address(&self) -> u64 {
        self.what.load(Relaxed) & ADDRESS
    }

    #[inline(always)]
    fn now(&self) -> Record {
        Record(self.now.load(Relaxed))
    }

    #[inline(always)]
    fn link(&self) -> u16 {
        (self.pc.load(Relaxed) >> 48) as u16
    }

    #[inline(always)]
    fn set_link(&self, link: u16) {
        let pc = self.pc.load(Relaxed) & ADDRESS;
        self.pc.store(pc | u64::from(link) << 48, Relaxed);
    }

    /// Its bytes, and whether it is anything but a read.
    #[inline(always)]
    fn access(&self) -> (Piece, bool) {
        let what = self.what.load(Relaxed);
        let (start, len) = (what & ADDRESS, (what >> 56) % LINE + 1);
        (Piece { start, len }, what >> 62 != 0)
    }

    #[inline(always)]
    fn get(&self) -> Entry {
        Entry {
            piece: self.access().0,
            operation: match self.what.load(Relaxed) >> 62 {
                0 => Operation::Read,
                1 => Operation::Write,
                _ => Operation::Forget,
            },
            now: self.now(),
            site: Site {
                pc: self.pc.load(Relaxed) & ADDRESS,
                context: self.context.load(Relaxed),
            },
        }
    }
}

#[repr(C)]
pub struct Table {
    heads: [AtomicU16; LINES],
    /// With room for any position that fits in a link.
    entries: [EntryCell; (1 << u16::BITS) / STRIDE],
    scratch: Scratch,
}

// SAFETY: made of integers.
unsafe impl Zeroable for Table {}

#[inline(always)]
fn chain(address: u64) -> usize {
    (address / LINE) as usize % LINES
}

/// Its entries change only under its lock, and only its own thread changes its length.
#[repr(C)]
pub struct Log {
    pub lock: BiasedLock,
    /// The position of the next entry.
    pub end: AtomicU16,
    pub table: &'static Table,
    /// Made when they are first needed.
    summaries: AtomicPtr<Summaries>,
    /// The logical thread whose accesses these are, as a type that only `threads` knows.
    pub maker: AtomicPtr<()>,
}

impl Log {
    pub fn new<P: Platform>() -> Option<Self> {
        Some(Self {
            lock: BiasedLock::default(),
            end: AtomicU16::new(STRIDE as u16),
            table: P::table()?,
            summaries: AtomicPtr::default(),
            maker: AtomicPtr::default(),
        })
    }

    #[inline(always)]
    pub fn summaries(&self) -> Option<&'static Summaries> {
        // SAFETY: only ever set from a `&'static Summaries`.
        unsafe { self.summaries.load(Relaxed).as_ref() }
    }

    pub fn set_summaries(&self, summaries: &'static Summaries) {
        self.summaries
            .store(ptr::from_ref(summaries).cast_mut(), Relaxed);
    }

    #[inline(always)]
    pub fn end(&self) -> Position {
        Position(self.end.load(Relaxed))
    }

    #[inline(always)]
    fn cell(&self, position: u16) -> &EntryCell {
        let words = self.table.entries.as_ptr().cast::<u64>();
        // SAFETY: every position is a multiple of `STRIDE`, and the table has room for any.
        unsafe { &*words.add(position.into()).cast() }
    }

    #[inline(always)]
    fn used(&self) -> &[EntryCell] {
        &self.table.entries[1..(usize::from(self.end().0) / STRIDE).max(1)]
    }

    /// The log must not be full.
    #[inline(always)]
    pub fn push(&self, entry: Entry) {
        let (Position(position), Piece { start, len }) = (self.end(), entry.piece);
        // SAFETY: the table has room for any position and any chain, and is made of atomics. Every
        // x86-64 processor has SSE2.
        unsafe {
            asm!(
                crate::write_entry!("{kind}"),
                entries = const ENTRIES,
                kind = in(reg_byte) kind(entry.operation, len),
                in("r8") self.table,
                in("rcx") usize::from(position),
                in("rax") chain(start),
                in("rdi") start,
                in("rsi") entry.site.pc,
                in("xmm0") _mm_set_epi64x(entry.site.context.cast_signed(), entry.now.0.cast_signed()),
                out("r9") _,
                options(nostack, preserves_flags),
            );
        }
        self.end
            .store(position.wrapping_add(STRIDE as u16), Relaxed);
    }

    #[inline(always)]
    pub fn clear(&self) {
        self.end.store(STRIDE as u16, Relaxed);
    }

    /// The epoch of the last entry, or an empty record.
    #[inline(always)]
    pub fn newest(&self) -> Record {
        self.cell(self.end().0.wrapping_sub(STRIDE as u16)).now()
    }

    /// The address and the epoch of each entry that is not drained by the time that its turn comes,
    /// newest first. It needs no lock.
    pub fn pending(&self) -> impl Iterator<Item = (u64, Record)> {
        let entries = self
            .used()
            .iter()
            .rev()
            .map(|cell| (cell.address(), cell.now()));
        entries.filter(|(address, _)| *address != 0)
    }

    /// Removes the entries of `line` and passes the live ones to `visit`, newest first. All entries
    /// before a dead one are dead too.
    #[inline(always)]
    pub fn drain(
        &self,
        line: u64,
        mut is_live: impl FnMut(Record) -> bool,
        mut visit: impl FnMut(Entry),
    ) {
        let head = &self.table.heads[chain(line)];
        let mut kept: Option<&EntryCell> = None;
        let link = |from: Option<&EntryCell>, to: u16| match from {
            Some(cell) => cell.set_link(to),
            None => head.store(to, Relaxed),
        };
        let (mut position, mut end) = (head.load(Relaxed), self.end().0);
        let mut has_removed = false;
        while (1..end).contains(&position) {
            let cell = self.cell(position);
            let is_ours = cell.address() - cell.address() % LINE == line;
            if !(is_ours || chain(cell.address()) == chain(line)) || !is_live(cell.now()) {
                break;
            }
            if is_ours {
                visit(cell.get());
                cell.what.store(0, Relaxed);
                has_removed = true;
            } else {
                if core::mem::take(&mut has_removed) {
                    link(kept, position);
                }
                kept = Some(cell);
            }
            (position, end) = (cell.link(), position);
        }
        if has_removed {
            link(kept, NO_LINK);
        }
    }

    /// Gives the memory back. It needs no lock, since zeroes are entries that have been drained.
    pub fn discard<P: Platform>(&self) {
        // SAFETY: the table is reserved memory, and made of atomics.
        unsafe { P::discard(ptr::from_ref(self.table).addr(), size_of::<Table>()) };
        if let Some(summaries) = self.summaries() {
            summaries.discard::<P>();
        }
    }
}

/// Where the next entry goes.
#[derive(Clone, Copy)]
pub struct Position(u16);

impl Position {
    #[inline(always)]
    pub fn ends_batch(self) -> bool {
        usize::from(self.0) & BATCH_MASK == 0
    }

    #[inline(always)]
    pub fn is_past_half(self) -> bool {
        usize::from(self.0) > CAPACITY / 2 * STRIDE
    }

    /// Whether the two lines of an atomic operation might take it past the last batch.
    #[inline(always)]
    pub fn is_full(self) -> bool {
        usize::from(self.0) >= (CAPACITY - 2) * STRIDE
    }
}
