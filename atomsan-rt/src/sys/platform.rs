//! What the engine's graph and shadow memory need from the operating system.

use core::ptr::NonNull;
use core::sync::atomic::AtomicU32;

use atomsan_engine::concurrent::{self, Lock, ThreadSlot};
use rustix::mm::{self, Advice};
use rustix::thread::{MembarrierCommand, membarrier};

use super::lock::{Mutex, MutexGuard, RawLock};
use super::memory;

pub struct Linux;

/// The thread that made a record.
pub struct Maker {
    pub slot: ThreadSlot<Linux>,
    /// How reports name it. It changes when a new thread takes the slot over.
    pub number: AtomicU32,
}

// SAFETY: the memory is private anonymous memory that is never unmapped, and `membarrier` returns
// only once every running thread of the process has passed a full fence.
unsafe impl atomsan_shadow::Platform for Linux {
    type Thread = Maker;
    type Mutex = RawLock<true>;
    type SpinLock = RawLock<false>;

    #[inline]
    fn dead_below(thread: &Maker, epoch: u64) -> Option<u64> {
        thread.slot.dead_below(epoch)
    }

    fn reserve(len: usize) -> Option<NonNull<u8>> {
        memory::reserve(len)
    }

    fn prefer_huge_pages(start: usize, len: usize) {
        // SAFETY: the advice changes no contents.
        let _ = unsafe { mm::madvise(start as *mut _, len, Advice::LinuxHugepage) };
    }

    unsafe fn discard(start: usize, len: usize) {
        // SAFETY: by the caller's promise.
        let _ = unsafe { mm::madvise(start as *mut _, len, Advice::LinuxDontNeed) };
    }

    fn register_barrier() -> bool {
        membarrier(MembarrierCommand::RegisterPrivateExpedited).is_ok() && Self::barrier()
    }

    fn barrier() -> bool {
        membarrier(MembarrierCommand::PrivateExpedited).is_ok()
    }

    fn pause(round: u32) {
        super::pause(round);
    }
}

pub struct GraphLock<T>(Mutex<T>);

impl concurrent::Platform for Linux {
    type Lock<T: Send + 'static> = GraphLock<T>;
}

impl<T> Lock<T> for GraphLock<T> {
    type Guard<'a>
        = MutexGuard<'a, T>
    where
        T: 'a;

    fn new(value: T) -> Self {
        Self(Mutex::new(value))
    }

    #[inline]
    fn lock(&self) -> MutexGuard<'_, T> {
        self.0.lock()
    }
}
