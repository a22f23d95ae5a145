//! Where the cells are, and who may write them without an atomic instruction.
//!
//! A directory maps each 64 KiB of the program to a chunk of cells, made when a live access first
//! needs it. A compare-and-swap would triple the cost of storing a record, so a chunk can have an
//! *owner* that uses plain stores. Every writer announces the chunk in its `Window` before it
//! looks at the owner. To change the owner, a thread marks the chunk, makes every core pass a
//! memory barrier (`membarrier`), and waits for the windows that show it to close.

use alloc::collections::BTreeMap;
use alloc::vec::Vec;
use core::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use rustix::thread::{MembarrierCommand, membarrier};

use super::pool::Pool;
use super::{Cell, EMPTY, Record, WORD};
use crate::arch::{ADDRESS_BITS, AtomicPair};
use crate::sys::lock::Mutex;
use crate::sys::{self, memory};
use crate::thread::Registry;

/// How many bytes of the program one chunk shadows.
pub const SPAN: u64 = 1 << 16;
pub const CHUNK_SIZE: usize = (SPAN / WORD) as usize * size_of::<AtomicPair>();
/// Twice what user addresses need, so that any 32 bits are an index.
const SLOTS: usize = 1 << 32;

/// Bounds how long other threads wait for a new chunk.
const RECLAIMED_AT_ONCE: usize = 64;

pub type Directory = [Slot; SLOTS];

/// Identifies a thread among the living.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(transparent)]
pub struct Owner(u16);

impl Owner {
    /// Everyone writes with compare-and-swap.
    const SHARED: Self = Self(0);
    /// Shared, and reads of read-shared words are noted with no fence.
    const OPEN: Self = Self(1);
    const CHANGING: Self = Self(2);
    /// For a thread that never owns a chunk.
    pub const NOBODY: Self = Self(3);

    pub fn numbered(index: usize) -> Self {
        u16::try_from(index + 4).map_or(Self::NOBODY, Self)
    }
}

/// A chunk's address, with its [`Owner`] in the low bits. Zero if there is no chunk.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Chunk(u64);

impl Chunk {
    #[inline(always)]
    fn start(self) -> u64 {
        self.0 & !(CHUNK_SIZE as u64 - 1)
    }

    #[inline(always)]
    fn owner(self) -> Owner {
        Owner(self.0 as u16)
    }

    #[inline(always)]
    pub fn cell(self, address: u64) -> CellRef {
        let offset = address % SPAN / WORD * size_of::<AtomicPair>() as u64;
        // SAFETY: a `Chunk` is only made for `CHUNK_SIZE` bytes of an arena, never unmapped.
        CellRef(unsafe { &*((self.start() + offset) as *const AtomicPair) })
    }

    fn cells(self) -> impl Iterator<Item = CellRef> {
        (0..SPAN)
            .step_by(WORD as usize)
            .map(move |offset| self.cell(offset))
    }

    /// Writes `new` over `old`, which was loaded from `cell` within the same open window as this
    /// chunk was. False if another thread got there first, or the chunk is not ours to write.
    #[inline(always)]
    pub fn replace(self, writer: Owner, cell: CellRef, old: Cell, new: Cell) -> bool {
        if self.owner() == writer {
            cell.store(new);
            return true;
        }
        self.is_shared()
            && cell.0.compare_and_swap(old.map(|r| r.0), new.map(|r| r.0)) == old.map(|r| r.0)
    }

    #[inline(always)]
    pub fn is_owned_by(self, writer: Owner) -> bool {
        self.owner() == writer
    }

    #[inline(always)]
    fn is_shared(self) -> bool {
        self.owner() == Owner::SHARED || self.is_open()
    }

    #[inline(always)]
    pub fn is_open(self) -> bool {
        self.owner() == Owner::OPEN
    }

    #[inline(always)]
    pub fn is_changing(self) -> bool {
        self.owner() == Owner::CHANGING
    }

    #[inline(always)]
    pub fn is_writable_by(self, writer: Owner) -> bool {
        self.owner() == writer || self.is_shared()
    }
}

#[derive(Clone, Copy)]
pub struct CellRef(&'static AtomicPair);

impl CellRef {
    #[inline(always)]
    pub fn load(self) -> Cell {
        self.0.load().map(Record)
    }

    /// For whoever has the cell to itself: it locked it, owns its chunk, or owns the memory.
    #[inline(always)]
    pub fn store(self, cell: Cell) {
        self.0.store(cell.map(|record| record.0));
    }
}

#[repr(transparent)]
pub struct Slot(AtomicU64);

// SAFETY: zero means that there is no chunk.
unsafe impl memory::Zeroed for Slot {}

impl Slot {
    #[inline(always)]
    pub fn chunk(&self) -> Option<Chunk> {
        Some(Chunk(self.0.load(Ordering::Acquire))).filter(|chunk| chunk.0 != 0)
    }

    fn set(&self, start: u64, owner: Owner) {
        self.0.store(start | u64::from(owner.0), Ordering::Release);
    }
}

#[inline(always)]
pub fn slot(directory: &'static Directory, address: u64) -> &'static Slot {
    &directory[(address / SPAN) as u32 as usize]
}

#[derive(Default)]
struct Stock {
    pool: Pool,
    /// The slot of each chunk in use, by the chunk's start.
    in_use: BTreeMap<u64, &'static Slot>,
    reclaimed_up_to: u64,
}

impl Stock {
    fn release(&mut self, slot: &Slot, chunk: Chunk) {
        slot.0.store(0, Ordering::Release);
        self.in_use.remove(&chunk.start());
        self.pool.give_back(chunk.start());
    }
}

pub struct Chunks {
    pub directory: &'static Directory,
    threads: &'static Registry,
    /// Its lock is held for every change to a slot.
    stock: Mutex<Stock>,
    can_own: AtomicBool,
}

impl Chunks {
    pub fn new(threads: &'static Registry) -> Option<Self> {
        let can_own =
            AtomicBool::new(membarrier(MembarrierCommand::RegisterPrivateExpedited).is_ok());
        Some(Self {
            directory: memory::table()?,
            threads,
            stock: Mutex::default(),
            can_own,
        })
    }

    #[inline(always)]
    pub fn slot(&self, address: u64) -> &'static Slot {
        slot(self.directory, address)
    }

    /// Nothing is mapped below the second chunk, so an access there is about to crash.
    #[inline(always)]
    pub fn covers(address: u64) -> bool {
        (SPAN..1 << ADDRESS_BITS).contains(&address)
    }

    /// Makes sure there is a chunk that `writer` may write. False if memory has run out.
    pub fn admit(&self, slot: &'static Slot, writer: Owner) -> bool {
        let mut stock = self.stock.lock();
        match slot.chunk() {
            Some(chunk) if chunk.is_writable_by(writer) => {}
            Some(chunk) => self.hand_over(slot, chunk, Owner::SHARED),
            None => {
                let Some(start) = stock.pool.take() else {
                    return false;
                };
                stock.in_use.insert(start, slot);
                slot.set(
                    start,
                    if self.may_own(writer) {
                        writer
                    } else {
                        Owner::SHARED
                    },
                );
            }
        }
        true
    }

    /// Takes a shared chunk for `writer`, in the hope that the others have moved on.
    pub fn claim(&self, slot: &Slot, writer: Owner) {
        let shared = || slot.chunk().filter(|chunk| chunk.owner() == Owner::SHARED);
        if self.may_own(writer) && shared().is_some() {
            let _stock = self.stock.lock();
            if let Some(chunk) = shared() {
                self.hand_over(slot, chunk, writer);
            }
        }
    }

    /// Lets threads note their reads of the chunk's read-shared words with no fence.
    pub fn open(&self, slot: &Slot) {
        let shared = || slot.chunk().filter(|chunk| chunk.owner() == Owner::SHARED);
        if self.can_own.load(Ordering::Relaxed) && shared().is_some() {
            let _stock = self.stock.lock();
            if let Some(chunk) = shared() {
                slot.set(chunk.start(), Owner::OPEN);
            }
        }
    }

    /// For a thread that has locked a read-shared cell: returns once every read of it is noted.
    pub fn close(&self, slot: &Slot) {
        if slot
            .chunk()
            .is_some_and(|chunk| chunk.is_open() || chunk.is_changing())
        {
            let _stock = self.stock.lock();
            if let Some(chunk) = slot.chunk().filter(|chunk| chunk.is_open()) {
                self.hand_over(slot, chunk, Owner::SHARED);
            }
        }
    }

    fn may_own(&self, writer: Owner) -> bool {
        writer != Owner::NOBODY && self.can_own.load(Ordering::Relaxed)
    }

    fn hand_over(&self, slot: &Slot, chunk: Chunk, owner: Owner) {
        slot.set(chunk.start(), Owner::CHANGING);
        self.wait_for_writers([slot].into_iter());
        slot.set(chunk.start(), owner);
    }

    /// Returns once no thread can be acting on what the slots held before.
    fn wait_for_writers<'a>(&self, slots: impl Iterator<Item = &'a Slot> + Clone) {
        if membarrier(MembarrierCommand::PrivateExpedited).is_err() {
            // A sandbox set up later took the call away. Store buffers drain far sooner than this.
            self.can_own.store(false, Ordering::Relaxed);
            sys::sleep_micros(1000);
        }
        for presence in self.threads.iter() {
            slots
                .clone()
                .for_each(|slot| presence.window.wait_until_closed(slot));
        }
    }

    /// Takes back the chunk of memory that the program has given up. Its cells are all empty.
    pub fn recycle(&self, slot: &Slot) {
        let mut stock = self.stock.lock();
        if let Some(chunk) = slot.chunk() {
            stock.release(slot, chunk);
        }
    }

    /// Takes back some of the chunks that hold nothing live, going on from where it last stopped.
    /// An access to memory with no chunk costs no cache miss in the shadow.
    pub fn reclaim(&self, is_dead: impl Fn(Record) -> bool) {
        let mut stock = self.stock.lock();
        let is_spent = |chunk: Chunk| {
            chunk
                .cells()
                .all(|cell| cell.load().into_iter().all(&is_dead))
        };
        let after = stock.in_use.range(stock.reclaimed_up_to..);
        let in_turn = after.chain(stock.in_use.range(..stock.reclaimed_up_to));
        let mut last = 0;
        let chunks = in_turn
            .inspect(|(start, _)| last = **start)
            .filter_map(|(_, slot)| Some((*slot, slot.chunk()?)));
        let spent: Vec<(&Slot, Chunk)> = chunks
            .filter(|(_, chunk)| is_spent(*chunk))
            .take(RECLAIMED_AT_ONCE)
            .collect();
        stock.reclaimed_up_to = last + 1;
        if spent.is_empty() {
            return;
        }
        spent
            .iter()
            .for_each(|(slot, chunk)| slot.set(chunk.start(), Owner::CHANGING));
        self.wait_for_writers(spent.iter().map(|(slot, _)| *slot));
        for (slot, chunk) in spent {
            // A live record may have come since the first look. Emptying the others does no harm.
            let clear = |cell: CellRef| match cell.load() {
                EMPTY => true,
                old => {
                    old.into_iter().all(&is_dead) && {
                        cell.store(EMPTY);
                        true
                    }
                }
            };
            if chunk.cells().all(clear) {
                stock.release(slot, chunk)
            } else {
                slot.set(chunk.start(), chunk.owner())
            }
        }
    }

    /// Gives the memory back at the end of a session.
    pub fn discard(&self) {
        let stock = self.stock.lock();
        // SAFETY: threads that have yet to notice the end find empty slots and empty cells.
        unsafe {
            memory::discard(
                core::ptr::from_ref(self.directory) as usize,
                size_of::<Directory>(),
            );
            stock.pool.discard();
        }
    }
}
