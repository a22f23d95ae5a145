//! Who may write a chunk of cells without an atomic instruction, and how that changes.
//!
//! A compare-and-swap would triple the cost of storing a record, so a chunk can have an *owner*
//! that uses plain stores. Taking a chunk from its owner is Dekker's protocol with asymmetric fences:
//!
//! | a writer | whoever changes the owner |
//! |---|---|
//! | stores the entry's address in its [`Hazard`] | stores [`Owner::CHANGING`] in the [`Entry`] |
//! | a compiler fence | a fence on every core (`membarrier`) |
//! | loads the entry | loads every hazard, and waits while one shows the entry |
//!
//! So either the writer sees `CHANGING` and writes nothing, or the other thread waits until the
//! writer is done. The code is generic over its atomics, so that `models` can run it under loom.

#[cfg(test)]
mod models;

use crate::native::Native;

pub trait Atomics: 'static {
    type Word: AtomicWord;

    /// Orders this thread's accesses against those of a thread that calls [`Barrier::heavy_fence`].
    fn light_fence();
}

pub trait AtomicWord: Default {
    fn acquire(&self) -> u64;
    fn release(&self, value: u64);
}

/// A value that is read and written whole. Loads acquire, and stores release.
pub trait AtomicCell {
    type Value: Copy + PartialEq;

    fn load(&self) -> Self::Value;
    fn store(&self, value: Self::Value);
    /// Stores `new` if the value is `old`, and returns the value that was there.
    fn compare_and_swap(&self, old: Self::Value, new: Self::Value) -> Self::Value;
}

/// The other threads, as the one that changes an owner sees them.
pub trait Barrier<A: Atomics> {
    /// False if it failed.
    fn heavy_fence(&self) -> bool;
    fn hazards(&self) -> impl Iterator<Item = &Hazard<A>>;
    fn pause(&self, round: u32);
}

/// Identifies a thread among the living, or says that a chunk has no single owner.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(transparent)]
pub struct Owner(u16);

impl Owner {
    /// Everyone writes with compare-and-swap.
    pub const SHARED: Self = Self(0);
    /// Shared, and a read of a read-shared word is noted in the reader's own table with no fence.
    pub const READ_MOSTLY: Self = Self(1);
    const CHANGING: Self = Self(2);
    /// For a thread that never owns a chunk.
    pub const NOBODY: Self = Self(3);

    pub fn numbered(index: usize) -> Self {
        u16::try_from(index + 4).map_or(Self::NOBODY, Self)
    }
}

/// The value of an [`Entry`]: the chunk's address, with its [`Owner`] in the low 16 bits.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Chunk(u64);

impl Chunk {
    #[inline(always)]
    pub fn start(self) -> u64 {
        self.0 & !u64::from(u16::MAX)
    }

    #[inline(always)]
    pub fn owner(self) -> Owner {
        Owner(self.0 as u16)
    }

    #[inline(always)]
    pub fn is_read_mostly(self) -> bool {
        self.owner() == Owner::READ_MOSTLY
    }

    #[inline(always)]
    pub fn is_changing(self) -> bool {
        self.owner() == Owner::CHANGING
    }

    #[inline(always)]
    pub fn is_writable_by(self, writer: Owner) -> bool {
        self.owner() == writer || self.owner() == Owner::SHARED || self.is_read_mostly()
    }

    /// Writes `new` over `old`. False if another thread got there first, or `writer` may not write.
    /// The writer's hazard must have protected this chunk since before it loaded `old`.
    #[inline(always)]
    pub fn replace<C: AtomicCell>(
        self,
        writer: Owner,
        cell: &C,
        old: C::Value,
        new: C::Value,
    ) -> bool {
        if self.owner() == writer {
            cell.store(new);
            return true;
        }
        self.is_writable_by(writer) && cell.compare_and_swap(old, new) == old
    }
}

/// One entry of the directory of chunks. Zero if there is no chunk. Only one thread at a time may
/// change entries.
#[repr(transparent)]
pub struct Entry<A: Atomics = Native>(A::Word);

impl<A: Atomics> Entry<A> {
    #[inline(always)]
    pub fn chunk(&self) -> Option<Chunk> {
        Some(Chunk(self.0.acquire())).filter(|chunk| chunk.0 != 0)
    }

    /// For a change that takes no right away from any writer, or that follows [`revoke`].
    pub fn grant(&self, start: u64, owner: Owner) {
        self.0.release(start | u64::from(owner.0));
    }

    /// Follows [`revoke`], unless no thread can be using the memory that the chunk shadows.
    pub fn remove(&self) {
        self.0.release(0);
    }

    fn address(&self) -> u64 {
        core::ptr::from_ref(self).addr() as u64
    }
}

/// Takes every right to write these chunks away, and returns once no thread can still be using one.
/// If the fence fails it returns false, and the chunks stay unwritable.
pub fn revoke<A: Atomics>(chunks: &[(&Entry<A>, Chunk)], others: &impl Barrier<A>) -> bool {
    for (entry, chunk) in chunks {
        entry.grant(chunk.start(), Owner::CHANGING);
    }
    if !others.heavy_fence() {
        return false;
    }
    for hazard in others.hazards() {
        for (entry, _) in chunks {
            (0..)
                .take_while(|_| hazard.0.acquire() == entry.address())
                .for_each(|round| others.pause(round));
        }
    }
    true
}

/// A thread's hazard pointer: the entry whose chunk it may be writing.
///
/// It also tells a signal handler whether it interrupted the runtime, which saves the fast path a
/// second flag. A thread is *idle*, *busy* in the runtime, or busy and protecting one entry.
#[repr(transparent)]
pub struct Hazard<A: Atomics = Native>(A::Word);

impl<A: Atomics> Default for Hazard<A> {
    fn default() -> Self {
        Self(A::Word::default())
    }
}

impl<A: Atomics> Hazard<A> {
    const IDLE: u64 = 0;
    const BUSY: u64 = 1;

    #[inline(always)]
    pub fn is_idle(&self) -> bool {
        self.0.acquire() == Self::IDLE
    }

    /// The chunk keeps the owner that this returns until the hazard is next set.
    #[inline(always)]
    pub(crate) fn protect(&self, entry: &Entry<A>) -> Option<Chunk> {
        self.set(entry.address());
        entry.chunk()
    }

    #[inline(always)]
    pub fn set_busy(&self) {
        self.set(Self::BUSY);
    }

    #[inline(always)]
    pub fn set_idle(&self) {
        self.set(Self::IDLE);
    }

    #[inline(always)]
    fn set(&self, state: u64) {
        self.0.release(state);
        A::light_fence();
    }
}
