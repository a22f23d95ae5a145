//! The memory that chunks are cut from.

use alloc::vec::Vec;

use crate::Platform;
use crate::chunks::CHUNK_SIZE;

const ARENA_SIZE: usize = 64 << 20;
const HUGE_PAGE: usize = 2 << 20;
/// Small programs keep to small pages, of which they touch few.
const SMALL_PAGED: usize = 4 << 20;

#[derive(Default)]
pub struct ChunkAllocator {
    arenas: Vec<usize>,
    /// The part of the newest arena that was never handed out.
    untouched: core::ops::Range<usize>,
    /// Zeroed chunks.
    free: Vec<u64>,
}

impl ChunkAllocator {
    pub fn take<P: Platform>(&mut self) -> Option<u64> {
        if let Some(start) = self.free.pop() {
            return Some(start);
        }
        if self.untouched.is_empty() {
            let start =
                (P::reserve(ARENA_SIZE + HUGE_PAGE)?.as_ptr() as usize).next_multiple_of(HUGE_PAGE);
            let small = if self.arenas.is_empty() {
                SMALL_PAGED
            } else {
                0
            };
            P::prefer_huge_pages(start + small, ARENA_SIZE - small);
            self.arenas.push(start);
            self.untouched = start..start + ARENA_SIZE;
        }
        self.untouched.start += CHUNK_SIZE;
        Some((self.untouched.start - CHUNK_SIZE) as u64)
    }

    /// `start` must be zeroed.
    pub fn give_back(&mut self, start: u64) {
        self.free.push(start);
    }

    /// Returns all the memory to the kernel.
    ///
    /// # Safety
    /// Whoever still uses a chunk can cope with finding it empty.
    pub unsafe fn discard<P: Platform>(&self) {
        // SAFETY: the arenas are sparse mappings, and the caller answers for their users.
        self.arenas
            .iter()
            .for_each(|start| unsafe { P::discard(*start, ARENA_SIZE) });
    }
}
