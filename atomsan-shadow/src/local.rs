//! Each thread's own state, which the fast path reads. A signal handler may find it at any instant,
//! so it is made of cells and atomics, and no method borrows it mutably.

use core::cell::Cell;
use core::ptr;
use core::sync::atomic::{AtomicPtr, AtomicU64, AtomicUsize, Ordering::Relaxed};

use crate::chunks::Directory;
use crate::epoch_cache::EpochCache;
use crate::handover::{Entry, Hazard, Owner};
use crate::record::EPOCHS_PER_BLOCK;
use crate::{List, Platform, Record, Shadow, ThreadRecords};

/// Coprime to the lengths of most loops, so that every access gets its turn as the sample.
const STORES_BETWEEN_MAINTENANCE: i32 = 251;
/// Where one word is read-shared, its neighbours tend to be, so the next sample comes sooner.
const STORES_AMONG_SHARED_READS: i32 = 13;

/// Which way a thread's accesses go. This is the part of its state that other threads may touch.
///
/// The fast path has no flag to test. It is switched off by giving it a directory with no chunks:
/// an access that is not live then returns, and a live one goes to the slow path.
#[repr(C)]
pub struct Route {
    /// A record of the current epoch that writes every byte; 0 while accesses are not live.
    now: AtomicU64,
    directory: AtomicPtr<Directory>,
    pub hazard: Hazard,
    empty: &'static Directory,
}

impl Route {
    /// Sends accesses to the fast path. [`Self::set_epoch`] must follow.
    #[inline]
    pub fn direct<P: Platform>(&self, shadow: &Shadow<P>) {
        self.set_directory(shadow.chunks.directory);
    }

    /// Sends every access to the slow path.
    #[inline]
    pub fn divert(&self) {
        self.set_directory(self.empty);
        self.set_epoch(Some(1));
    }

    /// Makes every access return at once.
    pub fn mute(&self) {
        self.set_directory(self.empty);
        self.set_epoch(None);
    }

    /// `None` while accesses are not live.
    #[inline(always)]
    pub fn set_epoch(&self, epoch: Option<u64>) {
        let full_write = |epoch: u64| Record::first_at(epoch).touching(u8::MAX, true).0;
        self.now.store(epoch.map_or(0, full_write), Relaxed);
    }

    #[inline]
    fn set_directory(&self, directory: &'static Directory) {
        self.directory
            .store(ptr::from_ref(directory).cast_mut(), Relaxed);
    }
}

/// The route of every [`Local`] of a process.
#[derive(Default)]
pub struct Routes {
    list: List<Route>,
    count: AtomicUsize,
    /// Made with the first route, so that a process that is never checked reserves nothing.
    empty: AtomicPtr<Directory>,
}

impl Routes {
    pub fn add(&self, route: &'static Route) {
        self.list.push(route);
    }

    pub fn iter(&self) -> impl Iterator<Item = &'static Route> {
        self.list.iter()
    }

    fn empty_directory<P: Platform>(&self) -> Option<&'static Directory> {
        if self.empty.load(Relaxed).is_null() {
            // Of two threads that race here, each makes a directory that is as good as the other.
            self.empty
                .store(ptr::from_ref(P::table::<Directory>()?).cast_mut(), Relaxed);
        }
        // SAFETY: it is a table that is never unmapped or written.
        unsafe { self.empty.load(Relaxed).as_ref() }
    }
}

#[repr(C)]
pub struct Local<P: Platform> {
    pub route: Route,
    /// The start of the block of epochs that the thread is using.
    block: Cell<Record>,
    /// Stores left before the next one goes to the slow path, to do maintenance.
    countdown: Cell<i32>,
    pub(crate) owner: Owner,
    pub(crate) records: Cell<Option<&'static ThreadRecords<P>>>,
    /// This thread's records below this are dead.
    pub(crate) low_watermark: Cell<Record>,
    /// The epoch at which an edge last changed the thread's clock.
    pub(crate) last_clock_update: Cell<Record>,
    /// The epoch at which the open transaction began; above every epoch if there is none.
    pub(crate) opened: Cell<Record>,
    /// The latest record that the thread put in its spill table.
    pub(crate) last_spill: Cell<Record>,
    pub(crate) cache: EpochCache,
}

impl<P: Platform> Local<P> {
    /// Its route must be added to `routes` before it is used.
    pub fn new(routes: &Routes) -> Option<Self> {
        let empty = routes.empty_directory::<P>()?;
        Some(Self {
            route: Route {
                now: AtomicU64::new(0),
                directory: AtomicPtr::new(ptr::from_ref(empty).cast_mut()),
                hazard: Hazard::default(),
                empty,
            },
            block: Cell::default(),
            countdown: Cell::new(0),
            owner: Owner::numbered(routes.count.fetch_add(1, Relaxed)),
            records: Cell::new(None),
            low_watermark: Cell::default(),
            last_clock_update: Cell::default(),
            opened: Cell::default(),
            last_spill: Cell::default(),
            cache: EpochCache::new(),
        })
    }

    /// Starts afresh, as the thread that makes `records`.
    pub fn reset(&self, records: &'static ThreadRecords<P>) {
        self.records.set(Some(records));
        self.cache.clear();
    }

    /// The thread has taken `epoch`. [`Self::set_liveness`] must follow.
    #[inline(always)]
    pub fn start_epoch(&self, epoch: u64) {
        self.block
            .set(Record::first_at(epoch - epoch % EPOCHS_PER_BLOCK));
    }

    /// The thread took `epoch` because an edge changed its clock.
    pub fn note_clock_update(&self, epoch: u64) {
        self.last_clock_update.set(Record::first_at(epoch));
    }

    pub fn last_clock_update(&self) -> u64 {
        self.last_clock_update.get().epoch()
    }

    /// The epoch for accesses between transactions. No edge can tell apart the epochs since the last
    /// clock update, and going back to the first of them lets such accesses count as repeats.
    #[inline(always)]
    pub fn resting_epoch(&self) -> u64 {
        self.last_clock_update().max(self.block.get().epoch() + 1)
    }

    /// The open transaction began at `opened`, and other threads' transactions reach no epoch
    /// below `reached`. Each is [`crate::LAST_EPOCH`] if there is none.
    #[inline(always)]
    pub fn set_liveness(&self, opened: u64, reached: u64) {
        let low_watermark = Record::first_at(opened.min(reached));
        self.low_watermark.set(low_watermark);
        self.opened.set(Record::first_at(opened));
        self.cache
            .set_own_low_watermark(self.block.get(), low_watermark);
    }

    /// The lowest record of the current epoch; empty while accesses are not live.
    #[inline(always)]
    pub fn now(&self) -> Record {
        Record::first_at(Record(self.route.now.load(Relaxed)).epoch())
    }

    /// False once maintenance is due.
    #[inline(always)]
    pub(crate) fn count_down(&self) -> bool {
        self.countdown.set(self.countdown.get().wrapping_sub(1));
        self.countdown.get() >= 0
    }

    /// Starts the next countdown if the last has run out.
    #[inline(always)]
    pub(crate) fn take_maintenance(&self) -> bool {
        let is_due = self.countdown.get() < 0;
        if is_due {
            self.countdown.set(STORES_BETWEEN_MAINTENANCE);
        }
        is_due
    }

    pub(crate) fn sample_again_soon(&self) {
        self.countdown.set(STORES_AMONG_SHARED_READS);
    }

    /// Whether `record` is from the block of epochs that this thread is using.
    #[inline(always)]
    pub(crate) fn is_recent(&self, record: Record) -> bool {
        record.0.wrapping_sub(self.block.get().0) < Record::first_at(EPOCHS_PER_BLOCK).0
    }

    pub(crate) fn makes(&self, records: &ThreadRecords<P>) -> bool {
        self.records.get().is_some_and(|own| ptr::eq(own, records))
    }

    /// It has no chunk while the route is diverted or muted.
    #[inline(always)]
    pub(crate) fn entry(&self, address: u64) -> &'static Entry {
        // SAFETY: only ever set from a `&'static Directory`.
        unsafe { &*self.route.directory.load(Relaxed) }.entry(address)
    }
}

/// For a copy of the fast path in assembly: offsets in a [`Local`], and the sizes that it assumes.
pub mod layout {
    use core::mem::offset_of;

    use super::Local;
    use crate::record::EPOCHS_PER_BLOCK;
    use crate::{Platform, Record};

    pub struct Offsets {
        pub now: usize,
        pub directory: usize,
        pub hazard: usize,
        pub block: usize,
        pub countdown: usize,
        pub owner: usize,
        /// For each block of epochs modulo [`DEAD_SLOTS`], the record below which it is dead.
        pub dead: usize,
    }

    pub const fn offsets<P: Platform>() -> Offsets {
        Offsets {
            now: offset_of!(Local<P>, route.now),
            directory: offset_of!(Local<P>, route.directory),
            hazard: offset_of!(Local<P>, route.hazard),
            block: offset_of!(Local<P>, block),
            countdown: offset_of!(Local<P>, countdown),
            owner: offset_of!(Local<P>, owner),
            dead: offset_of!(Local<P>, cache.dead),
        }
    }

    pub const CHUNK_SIZE: usize = crate::chunks::CHUNK_SIZE;
    pub const DEAD_SLOTS: usize = crate::epoch_cache::SLOTS;
    /// Shifts a record down to the number of its block.
    pub const BLOCK_SHIFT: u32 = Record::first_at(EPOCHS_PER_BLOCK).0.ilog2();
}
