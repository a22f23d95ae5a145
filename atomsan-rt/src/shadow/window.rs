//! How a thread shows others which chunk it is writing.

use core::sync::atomic::{AtomicUsize, Ordering, compiler_fence};

use super::chunks::Slot;
use crate::sys::Backoff;

/// What a thread is doing in the runtime. While it is not idle, its signals are held back.
#[derive(Default)]
#[repr(transparent)]
pub struct Window(AtomicUsize);

impl Window {
    pub const IDLE: usize = 0;
    /// In the runtime, but not writing to any chunk.
    pub const BUSY: usize = 1;

    #[inline(always)]
    pub fn is_idle(&self) -> bool {
        self.0.load(Ordering::Relaxed) == Self::IDLE
    }

    #[inline(always)]
    pub fn open(&self, slot: &Slot) {
        self.set(core::ptr::from_ref(slot) as usize);
    }

    #[inline(always)]
    pub fn set(&self, state: usize) {
        compiler_fence(Ordering::SeqCst);
        self.0.store(state, Ordering::Release);
        compiler_fence(Ordering::SeqCst);
    }

    pub(super) fn wait_until_closed(&self, slot: &Slot) {
        let mut backoff = Backoff::default();
        while self.0.load(Ordering::Acquire) == core::ptr::from_ref(slot) as usize {
            backoff.wait();
        }
    }
}
