//! One thread's latest live accesses, in the order in which it made them.
//!
//! Entries whose lines hash alike are chained, newest first, so that one line's are found without a
//! search. Emptying the log only resets its length. A link that is left over from before then is
//! told by where it leads: not to an earlier entry, or to an entry of another chain.

use core::hint::select_unpredictable as select;
use core::ptr;
use core::sync::atomic::{AtomicPtr, AtomicU16, AtomicU64, AtomicUsize, Ordering::Relaxed};

use bytemuck::Zeroable;

use crate::bytes::Piece;
use crate::handover::BiasedLock;
use crate::{LINE, Platform, Record};

/// Enough for most transactions, and small enough for a core's second-level cache.
const CAPACITY: usize = 1 << 13;
const CHAIN_BITS: u32 = 12;
const SEEN_BITS: u32 = 10;
/// The fast path stops at the last of each so many entries, for the slow path to do maintenance.
const BATCH: usize = 512;
const NO_LINK: u16 = u16::MAX;

/// Where an access was made, in two words that only the caller can turn into a location.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Site {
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

/// By their numbers.
const OPERATIONS: [Operation; 4] = [
    Operation::Read,
    Operation::Write,
    Operation::Forget,
    Operation::Forget,
];

impl Operation {
    #[inline(always)]
    pub fn access(is_write: bool) -> Self {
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

#[repr(C, align(32))]
struct EntryCell {
    /// The address, and below it a byte each for the length and the operation. 0 once it is drained.
    what: AtomicU64,
    /// The epoch as in a record, with the link in the low bits.
    when: AtomicU64,
    pc: AtomicU64,
    context: AtomicU64,
}

impl EntryCell {
    #[inline(always)]
    fn address(&self) -> u64 {
        self.what.load(Relaxed) >> 16
    }

    #[inline(always)]
    fn now(&self) -> Record {
        Record(self.when.load(Relaxed) & !u64::from(u16::MAX))
    }

    #[inline(always)]
    fn get(&self) -> Entry {
        let what = self.what.load(Relaxed);
        Entry {
            piece: Piece {
                start: what >> 16,
                len: what >> 8 & 0xff,
            },
            operation: OPERATIONS[what as usize % 4],
            now: self.now(),
            site: Site {
                pc: self.pc.load(Relaxed),
                context: self.context.load(Relaxed),
            },
        }
    }
}

#[repr(C)]
struct Table {
    heads: [AtomicU16; 1 << CHAIN_BITS],
    entries: [EntryCell; CAPACITY],
    /// Scratch space for [`Log::compact`]: recent lines, and the indices of the entries to keep.
    seen: [Seen; 1 << SEEN_BITS],
    kept: [AtomicU16; CAPACITY],
}

/// The bytes of one line on which newer entries make an older write or read needless.
#[repr(C, align(32))]
struct Seen {
    line: AtomicU64,
    covered: [AtomicU64; 2],
}

// SAFETY: made of integers.
unsafe impl Zeroable for Table {}

#[inline(always)]
fn chain(address: u64) -> usize {
    (((address / LINE) as u32).wrapping_mul(0x9e37_79b1) >> (32 - CHAIN_BITS)) as usize
}

/// Its entries change only under its lock, and only its own thread changes its length.
#[repr(C)]
pub struct Log {
    pub lock: BiasedLock,
    len: AtomicUsize,
    table: &'static Table,
    /// The logical thread whose accesses these are, as a type that only `threads` knows.
    pub maker: AtomicPtr<()>,
}

impl Log {
    pub fn new<P: Platform>() -> Option<Self> {
        Some(Self {
            lock: BiasedLock::default(),
            len: AtomicUsize::new(0),
            table: P::table()?,
            maker: AtomicPtr::default(),
        })
    }

    #[inline(always)]
    pub fn is_batch_over(&self) -> bool {
        self.len.load(Relaxed) % BATCH == BATCH - 1
    }

    /// Whether there may be no room for the two lines of an atomic operation and the end of a batch.
    #[inline(always)]
    pub fn is_full(&self) -> bool {
        self.len.load(Relaxed) >= CAPACITY - 3
    }

    /// The log must not be full.
    #[inline(always)]
    pub fn push(&self, entry: Entry) {
        let (Piece { start, len }, index) = (entry.piece, self.len.load(Relaxed));
        let cell = &self.table.entries[index % CAPACITY];
        let head = &self.table.heads[chain(start)];
        cell.what
            .store(start << 16 | len << 8 | entry.operation as u64, Relaxed);
        cell.when
            .store(entry.now.0 | u64::from(head.load(Relaxed)), Relaxed);
        cell.pc.store(entry.site.pc, Relaxed);
        cell.context.store(entry.site.context, Relaxed);
        head.store(index as u16, Relaxed);
        self.len.store(index + 1, Relaxed);
    }

    #[inline(always)]
    pub fn clear(&self) {
        self.len.store(0, Relaxed);
    }

    /// The epoch of the last entry.
    #[inline(always)]
    pub fn newest(&self) -> Option<Record> {
        let last = self.len.load(Relaxed).checked_sub(1)?;
        Some(self.table.entries[last % CAPACITY].now())
    }

    /// Drops the entries below `low_watermark`, and most of those that newer ones make needless.
    /// True if that leaves room to go on for a while.
    pub fn compact(&self, low_watermark: Record) -> bool {
        let Table {
            entries,
            seen,
            kept,
            ..
        } = self.table;
        seen.iter().for_each(|it| it.line.store(0, Relaxed));
        let mut count = 0;
        // Free of branches, which would be taken at random.
        for (index, cell) in entries
            .iter()
            .enumerate()
            .take(self.len.load(Relaxed))
            .rev()
        {
            let Entry {
                piece,
                operation,
                now,
                ..
            } = cell.get();
            if now < low_watermark {
                break;
            }
            let (line, mask, is_read) = (piece.line(), piece.mask(), operation == Operation::Read);
            let seen = &seen[chain(line) >> (CHAIN_BITS - SEEN_BITS)];
            let is_known = seen.line.load(Relaxed) == line;
            let [written, touched] =
                [0, 1].map(|it| select(is_known, seen.covered[it].load(Relaxed), 0));
            seen.line.store(line, Relaxed);
            seen.covered[0].store(written | select(is_read, 0, mask), Relaxed);
            seen.covered[1].store(touched | mask, Relaxed);
            kept[count % CAPACITY].store(index as u16, Relaxed);
            count += usize::from((mask & !select(is_read, touched, written) != 0) & (line != 0));
        }
        self.clear();
        for index in kept.iter().take(count).rev() {
            self.push(entries[usize::from(index.load(Relaxed)) % CAPACITY].get());
        }
        count < CAPACITY / 2
    }

    /// The address and the epoch of each entry that is not drained by the time that its turn comes,
    /// newest first. It needs no lock.
    pub fn pending(&self) -> impl Iterator<Item = (u64, Record)> {
        let cells = self.table.entries.iter().take(self.len.load(Relaxed)).rev();
        cells
            .map(|cell| (cell.address(), cell.now()))
            .filter(|(address, _)| *address != 0)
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
            Some(cell) => cell.when.store(cell.now().0 | u64::from(to), Relaxed),
            None => head.store(to, Relaxed),
        };
        let (mut index, mut end) = (head.load(Relaxed), self.len.load(Relaxed));
        let mut has_removed = false;
        while usize::from(index) < end {
            let cell = &self.table.entries[usize::from(index) % CAPACITY];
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
                    link(kept, index);
                }
                kept = Some(cell);
            }
            (index, end) = (cell.when.load(Relaxed) as u16, index.into());
        }
        if has_removed {
            link(kept, NO_LINK);
        }
    }

    /// Gives the memory back. It needs no lock, since any contents are safe to read.
    pub fn discard<P: Platform>(&self) {
        // SAFETY: the table is reserved memory, and made of atomics.
        unsafe { P::discard(ptr::from_ref(self.table).addr(), size_of::<Table>()) };
    }
}
