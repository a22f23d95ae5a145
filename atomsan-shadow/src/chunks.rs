//! Where the lines' states and slots are. A directory maps each 64 KiB of the program to a chunk,
//! which is made when a live access first needs it. So there is no fixed shadow address.

use alloc::vec::Vec;

use core::ops::Range;
use core::ptr;
use core::sync::atomic::{AtomicU64, AtomicUsize, Ordering};

use bytemuck::Zeroable;
use lock_api::Mutex;

use crate::slots::{Node, prefetch};
use crate::state::State;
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
    slots: [Node; LINES],
}

// SAFETY: a zeroed line has no permission and no slot in use.
unsafe impl Zeroable for Chunk {}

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
    pub fn slots(self) -> &'static Node {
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
}

/// The memory that chunks and further nodes are cut from. None of it is reused.
#[derive(Default)]
struct Arenas {
    starts: Vec<usize>,
    /// The part of the newest arena that was never handed out.
    untouched: Range<usize>,
}

impl Arenas {
    /// Chunks come from the front, which keeps them aligned to pages, and nodes from the back.
    fn take<P: Platform, T: Zeroable>(&mut self) -> Option<&'static T> {
        let size = size_of::<T>();
        if self.untouched.len() < size {
            let start = P::reserve(ARENA_SIZE)?.as_ptr() as usize;
            self.starts.push(start);
            self.untouched = start..start + ARENA_SIZE;
        }
        let start = if size == size_of::<Chunk>() {
            self.untouched.start += size;
            self.untouched.start - size
        } else {
            self.untouched.end -= size;
            self.untouched.end
        };
        // SAFETY: the bytes are zeroed, never unmapped, handed out once, and aligned to a node.
        Some(unsafe { &*(start as *const T) })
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
            let chunk = ptr::from_ref(arenas.take::<P, Chunk>()?).addr();
            let distance = chunk.wrapping_sub(ptr::from_ref(self.directory).addr());
            self.directory
                .entry(address)
                .store(distance, Ordering::Release);
        }
        self.directory.line(address)
    }

    #[cold]
    pub fn make_node(&self) -> Option<&'static Node> {
        self.arenas.lock().take::<P, Node>()
    }

    pub fn discard(&self) {
        let arenas = self.arenas.lock();
        // SAFETY: threads that have yet to notice the end find no chunk, or empty lines.
        unsafe {
            P::discard(ptr::from_ref(self.directory).addr(), size_of::<Directory>());
            for start in &arenas.starts {
                P::discard(*start, ARENA_SIZE);
            }
        }
    }
}
