//! Logical threads as the makers of accesses: their epochs, their ids, and which log is theirs.

use alloc::boxed::Box;
use core::ptr;
use core::sync::atomic::{AtomicPtr, AtomicU64, AtomicUsize, Ordering};

use crate::epoch_cache::EpochCache;
use crate::log::Log;
use crate::record::EPOCHS_PER_BLOCK;
use crate::state::{ID_BITS, Key};
use crate::{Failure, LAST_EPOCH, Platform, Record};

const BLOCKS: usize = ((LAST_EPOCH + 1) / EPOCHS_PER_BLOCK) as usize;

/// What other threads need in order to find one thread's accesses. It outlives its thread, and can
/// pass to a new one, with its permissions, once those accesses are dead.
pub struct ThreadRecords<P: Platform> {
    pub thread: P::Thread,
    pub(crate) key: Key,
    threads: &'static Threads<P>,
    /// The log of the system's thread that is running it, if any is.
    log: AtomicPtr<Log>,
}

impl<P: Platform> ThreadRecords<P> {
    /// Ask with a line locked. If there is no log, none has an entry of this thread for the line,
    /// and the thread will see the lock before it makes one.
    #[inline(always)]
    pub(crate) fn log(&self) -> Option<&'static Log> {
        // SAFETY: only ever set from a `&'static Log`.
        unsafe { self.log.load(Ordering::SeqCst).as_ref() }
    }

    /// The caller holds the lock of `log`, which is empty.
    pub(crate) fn attach(&'static self, log: &'static Log) {
        log.maker
            .store(ptr::from_ref(self).cast_mut().cast(), Ordering::Release);
        self.log
            .store(ptr::from_ref(log).cast_mut(), Ordering::SeqCst);
    }

    /// Its log has been drained.
    pub(crate) fn detach(&self) {
        if let Some(log) = self.log() {
            log.maker.store(ptr::null_mut(), Ordering::Release);
        }
        self.log.store(ptr::null_mut(), Ordering::Release);
    }
}

/// One thread's supply of epochs. It takes them in blocks, so an epoch also names its thread.
pub struct Epochs<P: Platform> {
    records: &'static ThreadRecords<P>,
    /// The first epoch of a block is never used, and means here that a new block is needed.
    next: u64,
}

impl<P: Platform> Epochs<P> {
    #[inline(always)]
    pub fn records(&self) -> &'static ThreadRecords<P> {
        self.records
    }

    /// The epoch that [`Self::take`] will give, which is above all that it has given.
    #[inline(always)]
    pub fn peek(&mut self, fail: impl FnOnce(Failure)) -> u64 {
        if self.next.is_multiple_of(EPOCHS_PER_BLOCK) {
            self.next = 1 + self
                .records
                .threads
                .take_block(self.records)
                .unwrap_or_else(|| {
                    fail(Failure::Exhausted);
                    LAST_EPOCH + 1 - EPOCHS_PER_BLOCK
                });
        }
        self.next
    }

    #[inline(always)]
    pub fn take(&mut self, fail: impl FnOnce(Failure)) -> u64 {
        self.next = self.peek(fail) + 1;
        self.next - 1
    }
}

pub struct Threads<P: Platform> {
    by_block: &'static [AtomicPtr<ThreadRecords<P>>; BLOCKS],
    blocks: AtomicU64,
    by_id: &'static [AtomicPtr<ThreadRecords<P>>; 1 << ID_BITS],
    next_id: AtomicUsize,
}

impl<P: Platform> Threads<P> {
    pub fn new() -> Option<Self> {
        Some(Self {
            by_block: P::table()?,
            blocks: AtomicU64::new(1),
            by_id: P::table()?,
            next_id: AtomicUsize::new(1),
        })
    }

    #[inline(always)]
    pub fn maker_of(&self, record: Record) -> Option<&'static ThreadRecords<P>> {
        // SAFETY: null, or leaked by `add`.
        unsafe {
            self.by_block[record.block() as usize]
                .load(Ordering::Acquire)
                .as_ref()
        }
    }

    pub fn with_id(&self, id: usize) -> Option<&'static ThreadRecords<P>> {
        // SAFETY: null, or leaked by `add`.
        unsafe { self.by_id.get(id)?.load(Ordering::Acquire).as_ref() }
    }

    /// The thread that is using `log`, unless it belongs to another session.
    #[inline(always)]
    pub fn user_of(&self, log: &Log) -> Option<&'static ThreadRecords<P>> {
        let maker = log.maker.load(Ordering::Acquire).cast::<ThreadRecords<P>>();
        // SAFETY: null, or set by `attach`. All the logs of a process have one platform.
        unsafe { maker.as_ref() }.filter(|maker| ptr::eq(maker.threads, self))
    }

    /// The first epoch of a new block, above every earlier one. `None` when they have run out.
    #[cold]
    fn take_block(&self, records: &'static ThreadRecords<P>) -> Option<u64> {
        let mut blocks = core::iter::repeat_with(|| self.blocks.fetch_add(1, Ordering::Relaxed));
        let block = blocks.find(|block| EpochCache::can_hold(*block))?;
        self.by_block
            .get(block as usize)?
            .store(ptr::from_ref(records).cast_mut(), Ordering::Release);
        Some(block * EPOCHS_PER_BLOCK)
    }

    pub fn add(&'static self, thread: P::Thread) -> Epochs<P> {
        let id = self.next_id.fetch_add(1, Ordering::Relaxed);
        let records = Box::leak(Box::new(ThreadRecords {
            thread,
            key: Key::new(id),
            threads: self,
            log: AtomicPtr::default(),
        }));
        if let Some(entry) = self.by_id.get(id) {
            entry.store(records, Ordering::Release);
        }
        Epochs { records, next: 0 }
    }
}
