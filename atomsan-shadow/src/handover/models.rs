//! The hand-over of a line under loom. A log is a count of entries here, so a lost one shows.
//!
//! loom has no `membarrier`. A pair of sequentially consistent fences gives the same guarantee as
//! the asymmetric pair, so both sides use one.

use std::sync::Arc;

use loom::sync::atomic::{AtomicU64, Ordering, fence};
use loom::thread;

use super::{AtomicWord, BiasedLock, System};

impl AtomicWord for AtomicU64 {
    const PATIENCE: u32 = 1;

    fn acquire(&self) -> u64 {
        self.load(Ordering::Acquire)
    }

    fn release(&self, value: u64) {
        self.store(value, Ordering::Release);
    }

    fn replace(&self, old: u64, new: u64) -> bool {
        (self.compare_exchange(old, new, Ordering::AcqRel, Ordering::Acquire)).is_ok()
    }

    fn light_fence() {
        fence(Ordering::SeqCst);
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Fence {
    Works,
    Missing,
    /// It claims to work, and does nothing.
    Broken,
}

impl System for Fence {
    fn has_fence(&self) -> bool {
        *self != Self::Missing
    }

    fn heavy_fence(&self) -> bool {
        assert!(self.has_fence());
        if *self == Self::Works {
            fence(Ordering::SeqCst);
        }
        true
    }

    fn pause(&self, _: u32) {
        thread::yield_now();
    }
}

struct Memory {
    lock: BiasedLock<AtomicU64>,
    /// 1 once the holder's permission has been revoked.
    line: AtomicU64,
    entries: AtomicU64,
    fence: Fence,
}

impl Memory {
    fn append_if_permitted(&self) -> u64 {
        let is_permitted = self.line.acquire() == 0;
        if is_permitted {
            let entries = self.entries.load(Ordering::Relaxed);
            self.entries.store(entries + 1, Ordering::Relaxed);
        }
        is_permitted.into()
    }

    fn fast_access(&self) -> u64 {
        let logged = self.lock.try_enter().then(|| self.append_if_permitted());
        self.lock.hazard.set_idle();
        logged.unwrap_or(0)
    }

    fn slow_access(&self) -> u64 {
        self.lock.with(&self.fence, || self.append_if_permitted())
    }

    fn revoke_and_drain(&self) -> u64 {
        assert!(self.line.replace(0, 1));
        let drain = |_| self.entries.swap(0, Ordering::Relaxed);
        self.lock.take(&self.fence, drain).unwrap()
    }
}

/// `holder` returns how many accesses it has logged. Another thread takes the line meanwhile.
fn model(fence: Fence, holder: fn(&Memory) -> u64) {
    loom::model(move || {
        let memory = Arc::new(Memory {
            lock: BiasedLock::default(),
            line: AtomicU64::new(0),
            entries: AtomicU64::new(0),
            fence,
        });
        let first = memory.slow_access();
        let theirs = memory.clone();
        let holding = thread::spawn(move || holder(&theirs));
        let drained = memory.revoke_and_drain();
        let logged = first + holding.join().unwrap();
        assert_eq!(drained, logged, "an access was missed");
    });
}

#[test]
fn every_access_that_was_logged_is_drained() {
    model(Fence::Works, |it| it.fast_access() + it.fast_access());
}

#[test]
#[should_panic = "an access was missed"]
fn without_the_heavy_fence_one_is_not() {
    model(Fence::Broken, Memory::fast_access);
}

#[test]
fn a_holder_that_opens_its_gate_again_sees_the_line_gone() {
    model(Fence::Works, |it| {
        it.lock.close();
        it.slow_access() + it.fast_access()
    });
}

#[test]
fn a_holder_that_answers_needs_no_fence() {
    model(Fence::Works, |it| {
        let logged = it.fast_access();
        if it.lock.is_requested() {
            it.lock.close();
        }
        logged + it.slow_access()
    });
}

#[test]
fn with_no_fence_the_ordinary_lock_does() {
    model(Fence::Missing, |it| it.slow_access() + it.fast_access());
}
