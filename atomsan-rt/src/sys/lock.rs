//! A mutex on a futex. libc's would come back to the runtime through its own interceptors.

use core::cell::UnsafeCell;
use core::ops::{Deref, DerefMut};
use core::sync::atomic::{AtomicU32, Ordering};

use atomsan_engine::concurrent::{Lock, Platform};
use rustix::thread::futex;

use super::Backoff;

const FREE: u32 = 0;
const HELD: u32 = 1;
const CONTENDED: u32 = 2;
const SPINS: u32 = 100;

/// For a lock that is seldom contended. Unlocking is a plain store, so it costs half as much.
pub type SpinLock<T> = Mutex<T, false>;

#[derive(Default)]
pub struct Mutex<T, const SLEEPS: bool = true> {
    state: AtomicU32,
    value: UnsafeCell<T>,
}

// SAFETY: the value is reached only through a guard, and there is one guard at a time.
unsafe impl<T: Send, const SLEEPS: bool> Sync for Mutex<T, SLEEPS> {}

impl<T, const SLEEPS: bool> Mutex<T, SLEEPS> {
    pub const fn new(value: T) -> Self {
        Self {
            state: AtomicU32::new(FREE),
            value: UnsafeCell::new(value),
        }
    }

    #[inline]
    pub fn lock(&self) -> Guard<'_, T, SLEEPS> {
        if !self.try_take() {
            self.wait();
        }
        Guard(self)
    }

    /// Frees the lock and overwrites the value without dropping it.
    ///
    /// # Safety
    /// This is the only thread, as after `fork`, and it holds no guard.
    pub unsafe fn reset(&self, value: T) {
        // SAFETY: by the caller's promise nothing else refers to the value.
        unsafe { self.value.get().write(value) };
        self.state.store(FREE, Ordering::Release);
    }

    #[inline]
    fn try_take(&self) -> bool {
        self.state
            .compare_exchange(FREE, HELD, Ordering::Acquire, Ordering::Relaxed)
            .is_ok()
    }

    #[cold]
    fn wait(&self) {
        if !SLEEPS {
            let mut backoff = Backoff::default();
            while self.state.load(Ordering::Relaxed) != FREE || !self.try_take() {
                backoff.wait();
            }
            return;
        }
        for _ in 0..SPINS {
            core::hint::spin_loop();
            if self.state.load(Ordering::Relaxed) == FREE && self.try_take() {
                return;
            }
        }
        while self.state.swap(CONTENDED, Ordering::Acquire) != FREE {
            let _ = futex::wait(&self.state, futex::Flags::PRIVATE, CONTENDED, None);
        }
    }
}

pub struct Guard<'a, T, const SLEEPS: bool = true>(&'a Mutex<T, SLEEPS>);

impl<T, const SLEEPS: bool> Deref for Guard<'_, T, SLEEPS> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: this guard holds the lock.
        unsafe { &*self.0.value.get() }
    }
}

impl<T, const SLEEPS: bool> DerefMut for Guard<'_, T, SLEEPS> {
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: this guard holds the lock, and is borrowed mutably.
        unsafe { &mut *self.0.value.get() }
    }
}

impl<T, const SLEEPS: bool> Drop for Guard<'_, T, SLEEPS> {
    #[inline]
    fn drop(&mut self) {
        if !SLEEPS {
            self.0.state.store(FREE, Ordering::Release);
        } else if self.0.state.swap(FREE, Ordering::Release) == CONTENDED {
            let _ = futex::wake(&self.0.state, futex::Flags::PRIVATE, 1);
        }
    }
}

pub struct Linux;

impl Platform for Linux {
    type Lock<T: Send + 'static> = Mutex<T>;
}

impl<T> Lock<T> for Mutex<T> {
    type Guard<'a>
        = Guard<'a, T>
    where
        T: 'a;

    fn new(value: T) -> Self {
        Self::new(value)
    }

    #[inline]
    fn lock(&self) -> Guard<'_, T> {
        self.lock()
    }
}
