//! What the engine's graph and shadow memory need from the operating system.

use alloc::collections::BTreeSet;
use alloc::vec::Vec;
use core::ptr::NonNull;
use core::sync::atomic::{AtomicPtr, AtomicU32, AtomicU64};

use atomsan_engine::Edge;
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
    /// The system's thread that ran it last, as a type that only `session` knows.
    pub runner: AtomicPtr<()>,
    pub transaction: OpenTransaction,
}

/// What other threads add to, when they conflict with a thread's transaction. It has a cache line
/// of its own, because each transaction writes it.
#[derive(Default)]
#[repr(align(64))]
pub struct OpenTransaction {
    /// The epoch at which it began, or 0 if there is none.
    pub since: AtomicU64,
    /// The same, once it is known to be on a cycle.
    pub on_cycle_since: AtomicU64,
    /// The same, while its thread is to watch its own accesses: see `evidence::watch`.
    pub watching_since: AtomicU64,
    log: Mutex<ConflictLog>,
}

#[derive(Default)]
pub struct ConflictLog {
    /// The transaction that the other fields describe, by its first epoch.
    pub since: u64,
    /// Oldest first.
    pub conflicts: Vec<Conflict>,
    /// The latest conflict that left it by each of a few locks.
    pub handovers: Vec<Edge>,
    /// How many conflicts other threads have had with it since its last violation.
    pub watched: u32,
    /// How many of its own events its thread has watched.
    pub own_events: u32,
    pub violations: u32,
    /// The id of the latest one.
    pub violation: u32,
    /// Whether it has something that is new to the host, which then gets the rest as it comes.
    pub is_awaited: bool,
    /// The fingerprints of the logs, and of the conflicts that closed cycles, that were sent.
    sent: BTreeSet<u64>,
}

/// The parts of a `Message::Conflict`.
pub struct Conflict {
    pub edge: Edge,
    pub violation: Option<u32>,
    pub stack: Vec<u64>,
    pub scopes: Vec<[u64; 2]>,
    pub is_sent: bool,
}

impl ConflictLog {
    /// Bounds what one thread sends. After that, only new violations get evidence.
    const MAX_SENT: usize = 2048;

    /// Whether nothing with this fingerprint has been sent yet. From now on, something has.
    pub fn is_new(&mut self, fingerprint: u64) -> bool {
        self.sent.len() < Self::MAX_SENT && self.sent.insert(fingerprint)
    }

    /// Adds a conflict that is yet to be sent.
    pub fn push(
        &mut self,
        edge: Edge,
        violation: Option<u32>,
        stack: &[u64],
        scopes: Vec<[u64; 2]>,
    ) {
        self.conflicts.push(Conflict {
            edge,
            violation,
            stack: stack.into(),
            scopes,
            is_sent: false,
        });
    }
}

impl OpenTransaction {
    /// The log of the transaction that began at `since`, unless a later one has taken its place.
    pub fn log(&self, since: u64) -> Option<MutexGuard<'_, ConflictLog>> {
        let mut log = self.log.lock();
        if log.since < since {
            log.conflicts.clear();
            log.handovers.clear();
            log.own_events = 0;
            (log.since, log.watched, log.violations) = (since, 0, 0);
            (log.violation, log.is_awaited) = (u32::MAX, false);
        }
        (log.since == since).then_some(log)
    }
}

// SAFETY: the memory is private anonymous memory that is never unmapped, and `membarrier` returns
// only once every running thread of the process has passed a full fence.
unsafe impl atomsan_shadow::Platform for Linux {
    type Thread = Maker;
    type Mutex = RawLock;

    #[inline]
    fn dead_below(thread: &Maker, epoch: u64) -> Option<u64> {
        thread.slot.dead_below(epoch)
    }

    fn reserve(len: usize) -> Option<NonNull<u8>> {
        memory::reserve(len)
    }

    fn populate(start: usize, len: usize) {
        // SAFETY: the advice changes no contents. Kernels before 5.14 refuse it.
        let _ = unsafe { mm::madvise(start as *mut _, len, Advice::LinuxPopulateWrite) };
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
