//! Shadow memory: for each byte of a program, the accesses to it that can still be on a cycle.
//!
//! The crate finds conflicts and knows nothing of what they mean. Its caller numbers time in
//! *epochs*, says which are *live*, and is told of each conflict through [`Client`]. It makes no
//! system call and uses no libc: [`Platform`] supplies memory, locks and the process-wide barrier.
//!
//! A word of 8 bytes has a *cell* of two [`Record`]s. More records than that go to per-thread spill
//! tables, and the cell's second half is then a *marker* that says whose. An access takes the first
//! of these paths that settles it:
//!
//! 1. [`fast`]: a load of the cell shows that there is nothing to do, or one store replaces records
//!    that are dead or already ordered before this thread.
//! 2. [`Check`]: the same, after asking other threads which of their records have died.
//! 3. [`LockedCells`]: with the cell locked, each conflict goes to the client.
//!
//! # Invariants
//! - A live record is dropped only for one that is ordered after it and conflicts with at least as
//!   much. So no conflict is missed, however many threads touch a word.
//! - A cell stays locked until the client has added the access's edges. So whoever sees the new
//!   record also sees all that reaches it.
//! - A cell is written with a plain store only by its chunk's owner, by the holder of its lock, or
//!   by the thread that has just allocated its word. `handover` keeps owners exclusive.

#![no_std]

extern crate alloc;
#[cfg(test)]
extern crate std;

mod bytes;
mod check;
mod chunk_allocator;
mod chunks;
mod epoch_cache;
pub mod fast;
mod handover;
mod list;
mod local;
mod locked;
mod native;
mod record;
mod shadow;
mod shared_reads;
mod spill;
mod store;
mod threads;

use core::ptr::NonNull;

use bytemuck::Zeroable;
use lock_api::RawMutex;

pub use self::bytes::{Bytes, WORD, words};
pub use self::check::{Access, Check, Client};
pub use self::chunks::{ADDRESS_BITS, SPAN, covers};
pub use self::handover::{AtomicCell, Hazard};
pub use self::list::List;
pub use self::local::{Local, Route, Routes, layout};
pub use self::locked::LockedCells;
pub use self::native::AtomicPair;
pub use self::record::{LAST_EPOCH, LOCATION_BITS, Record};
pub use self::shadow::Shadow;
pub use self::threads::{Epochs, ThreadRecords};

/// Why shadow memory cannot go on. Nothing may be concluded from it afterwards.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failure {
    /// Memory or epochs have run out.
    Exhausted,
    /// [`Platform::barrier`] has stopped working.
    NoBarrier,
}

/// What shadow memory needs from the operating system, and from the conflict graph.
///
/// # Safety
/// Each function does what its description says.
pub unsafe trait Platform: Sized + 'static {
    /// The caller's own description of a thread, which is handed back with its records.
    type Thread: Send + Sync;
    type Mutex: RawMutex + Send + Sync;
    /// For a lock that is seldom contended.
    type SpinLock: RawMutex + Send + Sync;

    /// If the thread's `epoch` is dead, a higher epoch below which all of its epochs are.
    fn dead_below(thread: &Self::Thread, epoch: u64) -> Option<u64>;

    /// Zeroed, page-aligned memory that is never unmapped and costs nothing until it is touched.
    fn reserve(len: usize) -> Option<NonNull<u8>>;

    fn prefer_huge_pages(start: usize, len: usize);

    /// Gives reserved pages back. They stay mapped, and read as zeroes.
    ///
    /// # Safety
    /// All who still use the range can cope with zeroes.
    unsafe fn discard(start: usize, len: usize);

    /// Whether [`Self::barrier`] is available.
    fn register_barrier() -> bool;

    /// Makes every thread of the process pass a full memory fence. False if it could not.
    fn barrier() -> bool;

    /// Waits for another thread, for the `round`th time in a row.
    fn pause(round: u32);

    /// A table of reserved memory.
    fn table<T: Zeroable>() -> Option<&'static T> {
        // SAFETY: the memory is aligned, large enough, zeroed, and lives for ever.
        Self::reserve(size_of::<T>()).map(|start| unsafe { start.cast::<T>().as_ref() })
    }
}
