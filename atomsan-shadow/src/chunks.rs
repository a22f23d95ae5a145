//! Where the cells are. A directory maps each 64 KiB of the program to a chunk of cells, which is
//! made when a live access first needs it. So there is no fixed shadow address.

use alloc::collections::BTreeMap;
use alloc::vec::Vec;

use bytemuck::Zeroable;
use lock_api::Mutex;

use crate::chunk_allocator::ChunkAllocator;
use crate::handover::{self, AtomicCell, Barrier, Chunk, Entry, Hazard, Owner};
use crate::native::Native;
use crate::record::{Cell, EMPTY};
use crate::{AtomicPair, Failure, Platform, Record, Routes, WORD};

/// User addresses fit in this many bits, unless a program asks for more.
pub const ADDRESS_BITS: u32 = 47;
/// How many bytes of the program one chunk shadows.
pub const SPAN: u64 = 1 << 16;
pub const CHUNK_SIZE: usize = (SPAN / WORD) as usize * size_of::<AtomicPair>();
/// Bounds how long other threads wait for a new chunk.
const RECLAIMED_AT_ONCE: usize = 64;

/// Nothing is mapped below the second chunk, so an access there is about to crash.
#[inline(always)]
pub fn covers(address: u64) -> bool {
    (SPAN..1 << ADDRESS_BITS).contains(&address)
}

/// Twice what user addresses need, so that any 32 bits are an index.
#[repr(transparent)]
pub struct Directory([Entry; 1 << 32]);

// SAFETY: an entry is an integer, and zero means that there is no chunk.
unsafe impl Zeroable for Directory {}

impl Directory {
    #[inline(always)]
    pub fn entry(&self, address: u64) -> &Entry {
        &self.0[(address / SPAN) as u32 as usize]
    }
}

#[repr(transparent)]
pub struct CellRef(&'static AtomicPair);

impl CellRef {
    #[inline(always)]
    pub fn new(chunk: Chunk, address: u64) -> Self {
        let offset = address % SPAN / WORD * size_of::<AtomicPair>() as u64;
        // SAFETY: the directory holds only the starts of `CHUNK_SIZE` bytes that are never unmapped.
        Self(unsafe { &*((chunk.start() + offset) as *const AtomicPair) })
    }

    fn all(chunk: Chunk) -> impl Iterator<Item = Self> {
        (0..SPAN)
            .step_by(WORD as usize)
            .map(move |offset| Self::new(chunk, offset))
    }
}

impl AtomicCell for CellRef {
    type Value = Cell;

    #[inline(always)]
    fn load(&self) -> Cell {
        self.0.load().map(Record)
    }

    #[inline(always)]
    fn store(&self, cell: Cell) {
        self.0.store(cell.map(|record| record.0));
    }

    #[inline(always)]
    fn compare_and_swap(&self, old: Cell, new: Cell) -> Cell {
        let [old, new] = [old, new].map(|cell| cell.map(|record| record.0));
        self.0.compare_and_swap(old, new).map(Record)
    }
}

#[derive(Default)]
struct Allocated {
    allocator: ChunkAllocator,
    /// The entry of each chunk in use, by the chunk's start.
    in_use: BTreeMap<u64, &'static Entry>,
    reclaimed_up_to: u64,
}

impl Allocated {
    /// The chunk's cells must all be empty.
    fn release(&mut self, entry: &Entry, chunk: Chunk) {
        entry.remove();
        self.in_use.remove(&chunk.start());
        self.allocator.give_back(chunk.start());
    }
}

pub struct Chunks<P: Platform> {
    pub directory: &'static Directory,
    routes: &'static Routes,
    /// Its lock is held for every change to an entry.
    allocated: Mutex<P::Mutex, Allocated>,
    /// Without a barrier no right can be revoked, so every chunk is shared for good.
    has_barrier: bool,
}

impl<P: Platform> Barrier<Native> for Chunks<P> {
    fn heavy_fence(&self) -> bool {
        P::barrier()
    }

    fn hazards(&self) -> impl Iterator<Item = &Hazard> {
        self.routes.iter().map(|route| &route.hazard)
    }

    fn pause(&self, round: u32) {
        P::pause(round);
    }
}

impl<P: Platform> Chunks<P> {
    pub fn new(routes: &'static Routes) -> Option<Self> {
        Some(Self {
            directory: P::table()?,
            routes,
            allocated: Mutex::default(),
            has_barrier: P::register_barrier(),
        })
    }

    #[inline(always)]
    pub fn entry(&self, address: u64) -> &'static Entry {
        self.directory.entry(address)
    }

    /// The cell of `address` as it is now, if there is a chunk.
    #[inline(always)]
    pub fn peek(&self, address: u64) -> Option<Cell> {
        Some(CellRef::new(self.entry(address).chunk()?, address).load())
    }

    /// Makes sure there is a chunk that `writer` may write.
    pub fn admit(&self, entry: &'static Entry, writer: Owner) -> Result<(), Failure> {
        let mut allocated = self.allocated.lock();
        match entry.chunk() {
            Some(chunk) if chunk.is_writable_by(writer) => {}
            Some(chunk) => self.hand_over(entry, chunk, Owner::SHARED)?,
            None => {
                let start = allocated.allocator.take::<P>().ok_or(Failure::Exhausted)?;
                allocated.in_use.insert(start, entry);
                entry.grant(
                    start,
                    if self.may_own(writer) {
                        writer
                    } else {
                        Owner::SHARED
                    },
                );
            }
        }
        Ok(())
    }

    /// Gives a shared chunk to `owner`, which may be [`Owner::READ_MOSTLY`].
    pub fn claim(&self, entry: &Entry, owner: Owner) -> Result<(), Failure> {
        let shared = || entry.chunk().filter(|chunk| chunk.owner() == Owner::SHARED);
        if self.may_own(owner) && shared().is_some() {
            let _allocated = self.allocated.lock();
            match shared() {
                Some(chunk) if owner == Owner::READ_MOSTLY => entry.grant(chunk.start(), owner),
                Some(chunk) => self.hand_over(entry, chunk, owner)?,
                None => {}
            }
        }
        Ok(())
    }

    /// For a thread that has locked a read-shared cell: returns once every read of it is noted.
    pub fn end_read_mostly(&self, entry: &Entry) -> Result<(), Failure> {
        if entry
            .chunk()
            .is_some_and(|chunk| chunk.is_read_mostly() || chunk.is_changing())
        {
            let _allocated = self.allocated.lock();
            if let Some(chunk) = entry.chunk().filter(|chunk| chunk.is_read_mostly()) {
                self.hand_over(entry, chunk, Owner::SHARED)?;
            }
        }
        Ok(())
    }

    fn may_own(&self, writer: Owner) -> bool {
        writer != Owner::NOBODY && self.has_barrier
    }

    fn hand_over(&self, entry: &Entry, chunk: Chunk, owner: Owner) -> Result<(), Failure> {
        self.revoke(&[(entry, chunk)])?;
        entry.grant(chunk.start(), owner);
        Ok(())
    }

    fn revoke(&self, chunks: &[(&Entry, Chunk)]) -> Result<(), Failure> {
        handover::revoke(chunks, self)
            .then_some(())
            .ok_or(Failure::NoBarrier)
    }

    /// Takes back the chunk of memory that the program has given up. Its cells are all empty.
    pub fn recycle(&self, entry: &Entry) {
        let mut allocated = self.allocated.lock();
        if let Some(chunk) = entry.chunk() {
            allocated.release(entry, chunk);
        }
    }

    /// Takes back some of the chunks that hold nothing live, going on from where it last stopped.
    /// An access to memory with no chunk costs no cache miss in the shadow.
    pub fn reclaim(&self, is_dead: impl Fn(Record) -> bool) -> Result<(), Failure> {
        if !self.has_barrier {
            return Ok(());
        }
        let mut allocated = self.allocated.lock();
        let holds_nothing = |cell: &CellRef| cell.load().into_iter().all(&is_dead);
        let (in_use, next) = (&allocated.in_use, allocated.reclaimed_up_to);
        let mut last = 0;
        let spent: Vec<(&Entry, Chunk)> = (in_use.range(next..).chain(in_use.range(..next)))
            .inspect(|(start, _)| last = **start)
            .filter_map(|(_, entry)| Some((*entry, entry.chunk()?)))
            .filter(|(_, chunk)| CellRef::all(*chunk).all(|cell| holds_nothing(&cell)))
            .take(RECLAIMED_AT_ONCE)
            .collect();
        allocated.reclaimed_up_to = last + 1;
        if !spent.is_empty() {
            self.revoke(&spent)?;
        }
        for (entry, chunk) in spent {
            // A live record may have come since the scan. Emptying the other cells does no harm.
            let mut used = CellRef::all(chunk).filter(|cell| cell.load() != EMPTY);
            if used.all(|cell| holds_nothing(&cell).then(|| cell.store(EMPTY)).is_some()) {
                allocated.release(entry, chunk);
            } else {
                entry.grant(chunk.start(), chunk.owner());
            }
        }
        Ok(())
    }

    pub fn discard(&self) {
        let allocated = self.allocated.lock();
        // SAFETY: threads that have yet to notice the end find empty entries and empty cells.
        unsafe {
            P::discard(
                core::ptr::from_ref(self.directory).addr(),
                size_of::<Directory>(),
            );
            allocated.allocator.discard::<P>();
        }
    }
}
