//! The runtime's own locks. libc's would come back to the runtime through its interceptors.

use core::sync::atomic::{AtomicU32, Ordering};

use lock_api::{GuardNoSend, RawMutex};
use rustix::thread::futex;

const FREE: u32 = 0;
const HELD: u32 = 1;
const CONTENDED: u32 = 2;
const SPINS: u32 = 100;

pub type Mutex<T> = lock_api::Mutex<RawLock, T>;
pub type MutexGuard<'a, T> = lock_api::MutexGuard<'a, RawLock, T>;

pub struct RawLock(AtomicU32);

// SAFETY: only the thread that changes the word from `FREE` holds the lock, with acquire ordering,
// and `unlock` changes it back with release ordering.
unsafe impl RawMutex for RawLock {
    const INIT: Self = Self(AtomicU32::new(FREE));
    type GuardMarker = GuardNoSend;

    #[inline]
    fn lock(&self) {
        if !self.try_lock() {
            self.wait();
        }
    }

    #[inline]
    fn try_lock(&self) -> bool {
        self.0
            .compare_exchange(FREE, HELD, Ordering::Acquire, Ordering::Relaxed)
            .is_ok()
    }

    #[inline]
    unsafe fn unlock(&self) {
        if self.0.swap(FREE, Ordering::Release) == CONTENDED {
            let _ = futex::wake(&self.0, futex::Flags::PRIVATE, 1);
        }
    }
}

impl RawLock {
    #[cold]
    fn wait(&self) {
        for _ in 0..SPINS {
            core::hint::spin_loop();
            if self.0.load(Ordering::Relaxed) == FREE && self.try_lock() {
                return;
            }
        }
        while self.0.swap(CONTENDED, Ordering::Acquire) != FREE {
            let _ = futex::wait(&self.0, futex::Flags::PRIVATE, CONTENDED, None);
        }
    }
}

/// Frees the lock and overwrites the value without dropping it.
///
/// # Safety
/// This is the only thread, as after `fork`, and it holds no guard of `mutex`.
pub unsafe fn reset<T>(mutex: &Mutex<T>, value: T) {
    // SAFETY: by the caller's promise nothing else refers to the value or holds the lock.
    unsafe {
        mutex.data_ptr().write(value);
        mutex.raw().0.store(FREE, Ordering::Release);
    }
}
