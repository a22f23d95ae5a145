//! The runtime's own locks. libc's would come back to the runtime through its interceptors.

use core::sync::atomic::{AtomicU32, Ordering};

use lock_api::{GuardNoSend, RawMutex};
use rustix::thread::futex;

const FREE: u32 = 0;
const HELD: u32 = 1;
const CONTENDED: u32 = 2;
const SPINS: u32 = 100;

pub type Mutex<T> = lock_api::Mutex<RawLock<true>, T>;
pub type MutexGuard<'a, T> = lock_api::MutexGuard<'a, RawLock<true>, T>;

/// A lock that `SLEEPS` on a futex. One that does not is unlocked by a plain store, which costs
/// half as much.
pub struct RawLock<const SLEEPS: bool>(AtomicU32);

// SAFETY: only the thread that changes the word from `FREE` holds the lock, with acquire ordering,
// and `unlock` changes it back with release ordering.
unsafe impl<const SLEEPS: bool> RawMutex for RawLock<SLEEPS> {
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
        if !SLEEPS {
            self.0.store(FREE, Ordering::Release);
        } else if self.0.swap(FREE, Ordering::Release) == CONTENDED {
            let _ = futex::wake(&self.0, futex::Flags::PRIVATE, 1);
        }
    }
}

impl<const SLEEPS: bool> RawLock<SLEEPS> {
    #[cold]
    fn wait(&self) {
        let mut round: u32 = 0;
        while !SLEEPS || round < SPINS {
            super::pause(if SLEEPS { 0 } else { round });
            if self.0.load(Ordering::Relaxed) == FREE && self.try_lock() {
                return;
            }
            round = round.saturating_add(1);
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
