//! Threads as the makers of records: their epochs, and their records that are not in a cell.

use alloc::boxed::Box;
use core::ptr;
use core::sync::atomic::{AtomicBool, AtomicPtr, AtomicU32, AtomicU64, Ordering};

use lock_api::Mutex;

use crate::epoch_cache::EpochCache;
use crate::record::EPOCHS_PER_BLOCK;
use crate::shared_reads::SharedReads;
use crate::spill::SpillTable;
use crate::{Failure, LAST_EPOCH, List, Platform, Record, WORD};

const BLOCKS: usize = ((LAST_EPOCH + 1) / EPOCHS_PER_BLOCK) as usize;
/// As many as a marker has bits for.
const GROUPS: usize = 32;
const MERGED_SLOTS: usize = 128;

/// What other threads need in order to read one thread's records. It outlives its thread, and can
/// pass to a new one once those records are dead.
pub struct ThreadRecords<P: Platform> {
    pub thread: P::Thread,
    /// Its bit in markers, which it may share with other threads.
    pub(crate) group: u32,
    is_alone_in_group: AtomicBool,
    pub(crate) spill: Mutex<P::SpinLock, SpillTable>,
    /// Made when first needed. Evicting from it takes the spill table's lock, as others' updates do.
    shared_reads: AtomicPtr<SharedReads>,
    /// Words and their recent records that were merged into one of another location.
    merged: [[AtomicU64; 2]; MERGED_SLOTS],
    merges: AtomicU32,
}

impl<P: Platform> ThreadRecords<P> {
    #[inline(always)]
    pub(crate) fn shared_reads(&self) -> Option<&'static SharedReads> {
        // SAFETY: null, or a table that is never unmapped.
        unsafe { self.shared_reads.load(Ordering::Acquire).as_ref() }
    }

    /// Only for its own thread.
    pub(crate) fn make_shared_reads(&self) {
        if self.shared_reads().is_none()
            && let Some(table) = P::table::<SharedReads>()
        {
            self.shared_reads
                .store(ptr::from_ref(table).cast_mut(), Ordering::Release);
        }
    }

    /// Ask after loading the marker: a thread that joins the group clears this before it spills.
    #[inline(always)]
    pub(crate) fn is_alone_in_group(&self) -> bool {
        self.is_alone_in_group.load(Ordering::Acquire)
    }

    /// Remembers the location that a merge is about to lose.
    #[inline(always)]
    pub(crate) fn note_merge(&self, word: u64, displaced: Record) {
        let merges = self.merges.load(Ordering::Relaxed).wrapping_add(1);
        self.merges.store(merges, Ordering::Relaxed);
        let slot = &self.merged[merges as usize % MERGED_SLOTS];
        slot[0].store(word, Ordering::Relaxed);
        slot[1].store(displaced.0, Ordering::Relaxed);
    }

    /// Where `byte` of `record` was touched: elsewhere than it says, if the byte was merged in.
    pub fn location_of(&self, record: Record, byte: u64) -> u32 {
        let newest = self.merges.load(Ordering::Relaxed) as usize;
        let oldest_first =
            (1..=MERGED_SLOTS).map(|age| &self.merged[(newest + age) % MERGED_SLOTS]);
        let of_word = oldest_first
            .filter(|slot| slot[0].load(Ordering::Relaxed) == byte - byte % WORD)
            .map(|slot| Record(slot[1].load(Ordering::Relaxed)));
        let touched = |old: &Record| {
            old.is_write() == record.is_write()
                && old.epoch() <= record.epoch()
                && old.mask() >> (byte % WORD) & 1 == 1
        };
        of_word
            .filter(touched)
            .min_by_key(|old| record.epoch() - old.epoch())
            .unwrap_or(record)
            .location()
    }
}

/// One thread's supply of epochs. It takes them in blocks, so an epoch also names its thread.
pub struct Epochs<P: Platform> {
    threads: &'static Threads<P>,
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
            self.next = 1 + self.threads.take_block(self.records).unwrap_or_else(|| {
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
    groups: [List<ThreadRecords<P>>; GROUPS],
    /// How many there are. Its lock makes the members of a group join it one at a time.
    count: Mutex<P::Mutex, usize>,
}

impl<P: Platform> Threads<P> {
    pub fn new() -> Option<Self> {
        Some(Self {
            by_block: P::table()?,
            blocks: AtomicU64::new(1),
            groups: Default::default(),
            count: Mutex::default(),
        })
    }

    pub fn maker_of(&self, record: Record) -> Option<&'static ThreadRecords<P>> {
        // SAFETY: null, or leaked by `add`.
        unsafe {
            self.by_block[record.block() as usize]
                .load(Ordering::Acquire)
                .as_ref()
        }
    }

    /// The threads that may hold the records of `marker`.
    pub fn marked_by(&self, marker: Record) -> impl Iterator<Item = &'static ThreadRecords<P>> {
        marker
            .groups()
            .flat_map(|group| self.groups[group as usize].iter())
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
        let mut count = self.count.lock();
        let group = *count % GROUPS;
        let older = self.groups[group].iter().next();
        let records = Box::leak(Box::new(ThreadRecords {
            thread,
            group: group as u32,
            is_alone_in_group: AtomicBool::new(older.is_none()),
            spill: Mutex::default(),
            shared_reads: AtomicPtr::default(),
            merged: core::array::from_fn(|_| Default::default()),
            merges: AtomicU32::new(0),
        }));
        self.groups[group].push(records);
        if let Some(older) = older {
            older.is_alone_in_group.store(false, Ordering::Release);
        }
        *count += 1;
        Epochs {
            threads: self,
            records,
            next: 0,
        }
    }
}
