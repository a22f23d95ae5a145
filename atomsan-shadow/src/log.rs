//! One thread's latest live accesses, in the order in which it made them.
//!
//! Entries whose lines hash alike are chained, newest first, so that one line's are found without a
//! search. Emptying the log only resets its length. A link that is left over from before then is
//! told by where it leads: not to an earlier entry, or to an entry of another chain.

use core::ptr;
use core::sync::atomic::{AtomicPtr, AtomicU16, AtomicU64, Ordering::Relaxed};

use bytemuck::Zeroable;

use crate::bytes::Piece;

use crate::handover::BiasedLock;
use crate::{LINE, Platform, Record};

/// Enough for most transactions, and small enough for a core's second-level cache.
const CAPACITY: usize = 1 << 13;
const CHAIN_BITS: u32 = 12;

/// The fast path stops after each so many entries, for the slow path to do maintenance.
const BATCH: usize = 128;
/// A position counts words, which an instruction can scale to an address. Position 0 is no entry's.
const STRIDE: usize = size_of::<EntryCell>() / size_of::<u64>();

const NO_LINK: u16 = 0;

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
    /// The epoch as in a record, with the position of the chain's next entry in the low bits.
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
            operation: match what as u8 {
                0 => Operation::Read,
                1 => Operation::Write,
                _ => Operation::Forget,
            },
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
    /// With room for any position that fits in a link.
    entries: [EntryCell; (1 << u16::BITS) / STRIDE],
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
    /// The position of the next entry.
    end: AtomicU16,
    table: &'static Table,
    /// The logical thread whose accesses these are, as a type that only `threads` knows.
    pub maker: AtomicPtr<()>,
}

impl Log {
    pub fn new<P: Platform>() -> Option<Self> {
        Some(Self {
            lock: BiasedLock::default(),
            end: AtomicU16::new(STRIDE as u16),
            table: P::table()?,
            maker: AtomicPtr::default(),
        })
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
        self.push_at(self.end(), entry);
    }

    /// [`Self::push`], for a caller that has just asked for [`Self::end`].
    #[inline(always)]
    pub fn push_at(&self, Position(position): Position, entry: Entry) {
        let Piece { start, len } = entry.piece;
        let (cell, head) = (self.cell(position), &self.table.heads[chain(start)]);
        let link = head.load(Relaxed);
        cell.what
            .store(start << 16 | len << 8 | entry.operation as u64, Relaxed);
        cell.when.store(entry.now.0 | u64::from(link), Relaxed);
        cell.pc.store(entry.site.pc, Relaxed);
        cell.context.store(entry.site.context, Relaxed);
        head.store(position, Relaxed);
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

    /// Replaces each entry's epoch by one that is as good, so that more of them share slots.
    #[inline(always)]
    pub fn simplify_epochs(&self, mut simplify: impl FnMut(Record) -> Record) {
        for cell in self.used() {
            let link = cell.when.load(Relaxed) as u16;
            cell.when
                .store(simplify(cell.now()).0 | u64::from(link), Relaxed);
        }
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
            Some(cell) => cell.when.store(cell.now().0 | u64::from(to), Relaxed),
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
            (position, end) = (cell.when.load(Relaxed) as u16, position);
        }
        if has_removed {
            link(kept, NO_LINK);
        }
    }

    /// Gives the memory back. It needs no lock, since zeroes are entries that have been drained.
    pub fn discard<P: Platform>(&self) {
        // SAFETY: the table is reserved memory, and made of atomics.
        unsafe { P::discard(ptr::from_ref(self.table).addr(), size_of::<Table>()) };
    }
}

/// Where the next entry goes.
#[derive(Clone, Copy)]
pub struct Position(u16);

impl Position {
    #[inline(always)]
    pub fn ends_batch(self) -> bool {
        usize::from(self.0).is_multiple_of(BATCH * STRIDE)
    }

    /// Whether the two lines of an atomic operation might take it past the last batch.
    #[inline(always)]
    pub fn is_full(self) -> bool {
        usize::from(self.0) >= (CAPACITY - 2) * STRIDE
    }
}
