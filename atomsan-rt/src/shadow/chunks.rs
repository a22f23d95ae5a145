//! Where the cells are, and who may write them without an atomic instruction.
//!
//! A directory maps each 64 KiB of the program to a chunk of cells, made when a live access first
//! needs it. A compare-and-swap would triple the cost of storing a record, so a chunk can have an
//! *owner* that uses plain stores. Every writer announces the chunk in its [`Window`] before it
//! looks at the owner. To change the owner, a thread marks the chunk, makes every core pass a
//! memory barrier (`membarrier`), and waits for the windows that show it to close.

use alloc::vec::Vec;
use core::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering, compiler_fence};

use rustix::thread::{MembarrierCommand, membarrier};

use super::{Cell, Record, WORD};
use crate::arch::{ADDRESS_BITS, AtomicPair};
use crate::sys::lock::Mutex;
use crate::sys::{self, Backoff, memory};

/// How many bytes of the program one chunk shadows.
pub const SPAN: u64 = 1 << 16;
const CHUNK_SIZE: usize = (SPAN / WORD) as usize * size_of::<AtomicPair>();
const SLOTS: usize = 1 << (ADDRESS_BITS - SPAN.trailing_zeros());
/// With this as the mask, [`slot`] finds the right slot. With 0 it always finds an empty one.
pub const EVERY_SLOT: u64 = SLOTS as u64 - 1;

const ARENA_SIZE: usize = 64 << 20;
const HUGE_PAGE: usize = 2 << 20;
/// Small programs keep to small pages, of which they touch few.
const SMALL_PAGED: usize = 4 << 20;

pub type Directory = [Slot; SLOTS];

/// Identifies a thread among the living.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Owner(u16);

impl Owner {
    /// Everyone writes with compare-and-swap.
    const SHARED: Self = Self(0);
    const CHANGING: Self = Self(1);
    /// For a thread that never owns a chunk.
    pub const NOBODY: Self = Self(2);

    pub fn numbered(index: usize) -> Self {
        u16::try_from(index + 3).map_or(Self::NOBODY, Self)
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

    /// Writes `new` over `old`, which was loaded from `cell` within the same open window as this
    /// chunk was. False if another thread got there first, or the chunk is not ours to write.
    #[inline(always)]
    pub fn replace(self, writer: Owner, cell: CellRef, old: Cell, new: Cell) -> bool {
        if self.owner() == writer {
            cell.store(new);
            return true;
        }
        self.owner() == Owner::SHARED
            && cell.0.compare_and_swap(old.map(|r| r.0), new.map(|r| r.0)) == old.map(|r| r.0)
    }

    #[inline(always)]
    pub fn is_writable_by(self, writer: Owner) -> bool {
        self.owner() == writer || self.owner() == Owner::SHARED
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
pub fn slot(directory: &'static Directory, mask: u64, address: u64) -> &'static Slot {
    debug_assert!(mask <= EVERY_SLOT);
    // SAFETY: every mask in use is 0 or `EVERY_SLOT`, the last valid index.
    unsafe { directory.get_unchecked(((address / SPAN) & mask) as usize) }
}

/// What a thread is doing in the runtime. While it is not idle, its signals are held back.
#[derive(Default)]
pub struct Window(AtomicUsize);

impl Window {
    pub const IDLE: usize = 0;
    /// In the runtime, but not writing to any chunk.
    pub const BUSY: usize = 1;

    #[inline(always)]
    pub fn is_idle(&self) -> bool {
        self.0.load(Ordering::Relaxed) == Self::IDLE
    }

    #[inline(always)]
    pub fn open(&self, slot: &Slot) {
        self.set(core::ptr::from_ref(slot) as usize);
    }

    #[inline(always)]
    pub fn set(&self, state: usize) {
        compiler_fence(Ordering::SeqCst);
        self.0.store(state, Ordering::Release);
        compiler_fence(Ordering::SeqCst);
    }

    fn wait_until_closed(&self, slot: &Slot) {
        let mut backoff = Backoff::default();
        while self.0.load(Ordering::Acquire) == core::ptr::from_ref(slot) as usize {
            backoff.wait();
        }
    }
}

#[derive(Default)]
struct Pool {
    arenas: Vec<usize>,
    /// The part of the newest arena that was never handed out.
    untouched: core::ops::Range<usize>,
    /// Zeroed chunks.
    free: Vec<u64>,
}

impl Pool {
    fn take(&mut self) -> Option<u64> {
        if let Some(start) = self.free.pop() {
            return Some(start);
        }
        if self.untouched.is_empty() {
            let start = (memory::map_sparse(ARENA_SIZE + HUGE_PAGE)?.as_ptr() as usize)
                .next_multiple_of(HUGE_PAGE);
            let small = if self.arenas.is_empty() {
                SMALL_PAGED
            } else {
                0
            };
            memory::prefer_huge_pages(start + small, ARENA_SIZE - small);
            self.arenas.push(start);
            self.untouched = start..start + ARENA_SIZE;
        }
        self.untouched.start += CHUNK_SIZE;
        Some((self.untouched.start - CHUNK_SIZE) as u64)
    }
}

pub struct Chunks {
    pub directory: &'static Directory,
    /// Its lock is held for every change to a slot.
    pool: Mutex<Pool>,
    can_own: AtomicBool,
}

impl Chunks {
    pub fn new() -> Option<Self> {
        let can_own = membarrier(MembarrierCommand::RegisterPrivateExpedited).is_ok();
        Some(Self {
            directory: memory::table()?,
            pool: Mutex::default(),
            can_own: AtomicBool::new(can_own),
        })
    }

    pub fn slot(&self, address: u64) -> &'static Slot {
        slot(self.directory, EVERY_SLOT, address)
    }

    /// The first slot stays empty, since a zero mask leads there. Nothing is mapped that low.
    pub fn covers(address: u64) -> bool {
        (SPAN..1 << ADDRESS_BITS).contains(&address)
    }

    /// Makes sure there is a chunk that `writer` may write. False if memory has run out.
    pub fn admit<'a>(
        &self,
        slot: &Slot,
        writer: Owner,
        windows: impl Iterator<Item = &'a Window>,
    ) -> bool {
        let mut pool = self.pool.lock();
        match slot.chunk() {
            Some(chunk) if chunk.is_writable_by(writer) => {}
            Some(chunk) => self.hand_over(slot, chunk, Owner::SHARED, windows),
            None => {
                let Some(start) = pool.take() else {
                    return false;
                };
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
    pub fn claim<'a>(&self, slot: &Slot, writer: Owner, windows: impl Iterator<Item = &'a Window>) {
        let is_shared = |chunk: &Chunk| chunk.owner() == Owner::SHARED;
        if self.may_own(writer) && slot.chunk().is_some_and(|chunk| is_shared(&chunk)) {
            let _pool = self.pool.lock();
            if let Some(chunk) = slot.chunk().filter(is_shared) {
                self.hand_over(slot, chunk, writer, windows);
            }
        }
    }

    fn may_own(&self, writer: Owner) -> bool {
        writer != Owner::NOBODY && self.can_own.load(Ordering::Relaxed)
    }

    fn hand_over<'a>(
        &self,
        slot: &Slot,
        chunk: Chunk,
        owner: Owner,
        windows: impl Iterator<Item = &'a Window>,
    ) {
        slot.set(chunk.start(), Owner::CHANGING);
        if membarrier(MembarrierCommand::PrivateExpedited).is_err() {
            // A sandbox set up later took the call away. Store buffers drain far sooner than this.
            self.can_own.store(false, Ordering::Relaxed);
            sys::sleep_micros(1000);
        }
        windows.for_each(|window| window.wait_until_closed(slot));
        slot.set(chunk.start(), owner);
    }

    /// Takes back the chunk of memory that the program has given up. Its cells are all empty.
    pub fn recycle(&self, slot: &Slot) {
        let mut pool = self.pool.lock();
        if let Some(chunk) = slot.chunk() {
            slot.0.store(0, Ordering::Release);
            pool.free.push(chunk.start());
        }
    }

    /// Gives the memory back at the end of a session.
    pub fn discard(&self) {
        let pool = self.pool.lock();
        // SAFETY: threads that have yet to notice the end find empty slots and empty cells.
        unsafe {
            memory::discard(
                core::ptr::from_ref(self.directory) as usize,
                size_of::<Directory>(),
            );
            pool.arenas
                .iter()
                .for_each(|start| memory::discard(*start, ARENA_SIZE));
        }
    }
}
