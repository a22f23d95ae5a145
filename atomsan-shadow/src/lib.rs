//! Shadow memory: for each byte of a program, the accesses to it that can still be on a cycle.
//!
//! The crate finds conflicts and knows nothing of what they mean. Its caller numbers time in
//! *epochs*, says which are *live*, and is told of each conflict through [`Client`]. It makes no
//! system call and uses no libc: [`Platform`] supplies memory, locks and the process-wide barrier.
//!
//! Each *line* of 64 bytes has a state, which says who has *permission* to read or write it. A
//! thread with permission only appends the access to its own log ([`hook!`]), where most accesses
//! die unread. In a long stretch with no synchronisation, it keeps *summaries* by line instead. Any
//! other access locks the line and revokes the permissions that stand in its way. That *drains* the
//! holders' live entries and summaries into the line's *slots*, which are exact to the byte. Each
//! conflict with a slot then goes to the client ([`Check`]).
//!
//! # Invariants
//! - A thread has a permission only if no access that it allows could add an edge: each live access
//!   of another thread that could conflict is in a slot, and is already ordered before the thread.
//! - A live access is in a slot, or in the log or the summaries of a thread that has a permission
//!   for its line. Those are newer than the thread's slots there.
//! - A live access is dropped only for one that is ordered after it and conflicts with at least as
//!   much. So no conflict is missed, however many threads touch a byte.
//! - A line stays locked until the client has added the access's edges. So whoever sees the new
//!   access also sees all that reaches it.
//!
//! Lines are locked before logs, and in order of address. `handover` guards each log.

#![no_std]

extern crate alloc;
#[cfg(test)]
extern crate std;

mod bytes;
mod check;
mod chunks;
mod drain;
mod epoch_cache;

mod handover;
pub mod hook;
mod list;
mod local;
mod locked;
mod log;
mod record;
mod route;
mod shadow;
pub mod short;
mod slots;
mod state;
mod summaries;
mod threads;

use core::ptr::NonNull;

use bytemuck::Zeroable;
use lock_api::RawMutex;

pub use self::bytes::{Bytes, LINE, spans};
pub use self::check::{Access, Check, Class, Client, LockedLines};
pub use self::chunks::{ADDRESS_BITS, SPAN, covers};
pub use self::handover::Hazard;
pub use self::list::List;
pub use self::local::Local;
pub use self::log::Site;
pub use self::record::{LAST_EPOCH, LOCATION_BITS, Record};
pub use self::route::{Route, Routes};
pub use self::shadow::{Environment, Shadow};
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

    /// If the thread's `epoch` is dead, a higher epoch below which all of its epochs are.
    fn dead_below(thread: &Self::Thread, epoch: u64) -> Option<u64>;

    /// Zeroed, page-aligned memory that is never unmapped and costs nothing until it is touched.
    fn reserve(len: usize) -> Option<NonNull<u8>>;

    /// A hint that reserved pages are about to be read and then written, which would take two faults
    /// each, and the second would interrupt the other cores.
    fn populate(start: usize, len: usize);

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
