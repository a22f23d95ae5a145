//! Where the lines' states and slots are. A directory maps each 64 KiB of the program to a chunk,
//! which is made when a live access first needs it. So there is no fixed shadow address.

use alloc::vec::Vec;

use core::ops::Range;
use core::ptr;
use core::sync::atomic::{AtomicU64, AtomicUsize, Ordering};

use bytemuck::Zeroable;
use lock_api::Mutex;

use crate::slots::{Allocator, Slots, prefetch};
use crate::state::{Key, State};
use crate::{LINE, Platform};

/// User addresses fit in this many bits, unless a program asks for more.
pub const ADDRESS_BITS: u32 = 47;
/// How many bytes of the program one chunk shadows.
pub const SPAN: u64 = 1 << 16;
pub const LINES: usize = (SPAN / LINE) as usize;
const ARENA_SIZE: usize = 1024 * size_of::<Chunk>();

/// Nothing is mapped below the second chunk, so an access there is about to crash.
#[inline(always)]
pub fn covers(address: u64) -> bool {
    (SPAN..1 << ADDRESS_BITS).contains(&address)
}

/// The slots are apart from the states, so that their pages stay untouched until one is needed.
#[repr(C)]
struct Chunk {
    states: [AtomicU64; LINES],
    slots: [Slots; LINES],
}

/// The shadow of one line.
#[derive(Clone, Copy)]
pub struct Line {
    chunk: &'static Chunk,
    index: usize,
}

impl Line {
    #[inline(always)]
    pub fn state(self) -> State {
        State(self.word().load(Ordering::Acquire))
    }

    /// Locks the line if it is still in `state`. It is a full fence.
    #[inline(always)]
    pub fn try_lock(self, state: State) -> bool {
        let (word, locked) = (self.word(), State::LOCKED.0);
        !state.is_locked()
            && (word.compare_exchange(state.0, locked, Ordering::SeqCst, Ordering::Relaxed)).is_ok()
    }

    #[inline(always)]
    pub fn unlock(self, state: State) {
        self.word().store(state.0, Ordering::Release);
    }

    #[inline(always)]
    pub fn prefetch(self) {
        prefetch(self.word());
        self.slots().prefetch();
    }

    #[inline(always)]
    pub fn slots(self) -> &'static Slots {
        &self.chunk.slots[self.index % LINES]
    }

    #[inline(always)]
    fn word(self) -> &'static AtomicU64 {
        &self.chunk.states[self.index % LINES]
    }
}

#[repr(C)]
pub struct Directory {
    /// Never written. The hooks find these states where there is no chunk, with no test.
    empty: [AtomicU64; LINES],
    /// How far each chunk is from the directory, or 0. There are twice as many as user addresses
    /// need, so that any 32 bits are an index.
    entries: [AtomicUsize; 1 << 32],
}

pub const ENTRIES: usize = core::mem::offset_of!(Directory, entries);

// SAFETY: made of integers.
unsafe impl Zeroable for Directory {}

impl Directory {
    #[inline(always)]
    fn entry(&self, address: u64) -> &AtomicUsize {
        &self.entries[(address / SPAN) as u32 as usize]
    }

    /// `None` if no live access has been near `address`.
    #[inline(always)]
    pub fn line(&self, address: u64) -> Option<Line> {
        let distance = Some(self.entry(address).load(Ordering::Acquire)).filter(|it| *it != 0)?;
        // SAFETY: `Chunks::make_line` put a chunk there, in memory that is never unmapped.
        let chunk =
            unsafe { &*(ptr::from_ref(self).addr().wrapping_add(distance) as *const Chunk) };
        let index = (address / LINE) as usize;
        Some(Line { chunk, index })
    }

    /// Whether an access to the line of `address`, by the thread with `key`, surely adds no edge.
    #[inline(always)]
    pub fn passes(&self, key: Key, address: u64, is_write: bool) -> bool {
        let line = self.line(address);
        line.is_none_or(|line| line.state().passes(key, is_write))
    }
}

/// The memory that chunks and arrays of slots are cut from.
#[derive(Default)]
struct Arenas {
    all: Vec<Range<usize>>,
    /// The part of the newest arena that was never handed out.
    untouched: Range<usize>,
    /// Arrays that lines have outgrown, by class.
    free: [Vec<usize>; 32],
}

impl Arenas {
    /// Chunks come from the front, which keeps them aligned to pages, and arrays from the back.
    fn take<P: Platform>(&mut self, size: usize) -> Option<usize> {
        if self.untouched.len() < size {
            let len = ARENA_SIZE.max(size);
            let start = P::reserve(len)?.as_ptr() as usize;
            self.untouched = start..start + len;
            self.all.push(self.untouched.clone());
        }
        if size == size_of::<Chunk>() {
            self.untouched.start += size;
            return Some(self.untouched.start - size);
        }
        self.untouched.end -= size;
        Some(self.untouched.end)
    }
}

pub struct Chunks<P: Platform> {
    pub directory: &'static Directory,
    /// Its lock is held for every change to the directory.
    arenas: Mutex<P::Mutex, Arenas>,
}

impl<P: Platform> Chunks<P> {
    pub fn new() -> Option<Self> {
        Some(Self {
            directory: P::table()?,
            arenas: Mutex::default(),
        })
    }

    /// The line of `address`, with its chunk made if need be. `None` if memory has run out.
    #[cold]
    pub fn make_line(&self, address: u64) -> Option<Line> {
        let mut arenas = self.arenas.lock();
        if self.directory.line(address).is_none() {
            let chunk = arenas.take::<P>(size_of::<Chunk>())?;
            P::populate(chunk, size_of::<[AtomicU64; LINES]>());
            let distance = chunk.wrapping_sub(ptr::from_ref(self.directory).addr());
            self.directory
                .entry(address)
                .store(distance, Ordering::Release);
        }
        self.directory.line(address)
    }

    pub fn discard(&self) {
        let arenas = self.arenas.lock();
        // SAFETY: threads that have yet to notice the end find no chunk, or empty lines.
        unsafe {
            P::discard(ptr::from_ref(self.directory).addr(), size_of::<Directory>());
            for arena in &arenas.all {
                P::discard(arena.start, arena.len());
            }
        }
    }
}

impl<P: Platform> Allocator for Chunks<P> {
    fn allocate(&self, class: u32) -> Option<usize> {
        let mut arenas = self.arenas.lock();
        let reused = arenas.free.get_mut(class as usize)?.pop();
        reused.or_else(|| arenas.take::<P>(1 << class))
    }

    fn free(&self, start: usize, class: u32) {
        self.arenas.lock().free[class as usize].push(start);
    }
}
