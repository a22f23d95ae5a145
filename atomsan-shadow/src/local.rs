//! Each thread's own state, which the fast path reads. A signal handler may find it at any instant,
//! so it is made of cells and atomics, and no method borrows it mutably.

use core::cell::Cell;
use core::ptr;
use core::sync::atomic::{AtomicPtr, AtomicU64, AtomicUsize, Ordering::Relaxed};

use crate::chunks::Directory;
use crate::drain::Survivors;
use crate::epoch_cache::EpochCache;
use crate::filter::Stamp;
use crate::handover::Hazard;
use crate::log::Log;
use crate::record::EPOCHS_PER_BLOCK;
use crate::state::Key;
use crate::{List, Platform, Record, Shadow, ThreadRecords};

/// Maintenance is also due after this many accesses that lock their line.
const LOCKS_BETWEEN_MAINTENANCE: u32 = 64;
const MANY_HANDSHAKES: u32 = 32;

/// Which way a thread's accesses go. This is the part of its state that other threads may touch.
///
/// The fast path has no flag to test. It is switched off by giving it a directory with no chunks:
/// an access that is not live then returns, and a live one goes to the slow path.
#[repr(C)]
pub struct Route {
    /// The lowest record of the current epoch; 0 while accesses are not live.
    now: AtomicU64,
    /// A [`Stamp`]. Short transactions repeat too little to pay for the filter, so each epoch starts without.
    stamp: AtomicU64,
    directory: AtomicPtr<Directory>,
    pub(crate) log: Log,
    empty: &'static Directory,
}

impl Route {
    #[inline(always)]
    pub fn hazard(&self) -> &Hazard {
        &self.log.lock.hazard
    }

    /// For a thread that may be about to block, and is not using its log: others can then take its
    /// lines without waiting for it.
    #[inline(always)]
    pub fn park(&self) {
        self.log.lock.close();
    }

    /// Parks if another thread is waiting for that.
    #[inline(always)]
    pub fn answer(&self) {
        if self.log.lock.is_requested() {
            self.park();
        }
    }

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
        let now = Record::first_at(epoch.unwrap_or(0)).0;
        if self.now.load(Relaxed) != now {
            self.stamp.store(Stamp::OFF.0, Relaxed);
            self.now.store(now, Relaxed);
        }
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
        self.count.fetch_add(1, Relaxed);
    }

    pub(crate) fn count(&self) -> usize {
        self.count.load(Relaxed)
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
    pub(crate) key: Cell<Key>,
    pub route: Route,
    latest_epoch: Cell<Record>,
    locks: Cell<u32>,
    /// An epoch, and how many times the thread has stopped another in it.
    handshakes: Cell<(Record, u32)>,
    last_stamp: Cell<Stamp>,
    /// The stamp under which the open transaction overflowed the log.
    overflowed: Cell<Stamp>,
    pub(crate) shadow: Cell<Option<&'static Shadow<P>>>,
    pub(crate) records: Cell<Option<&'static ThreadRecords<P>>>,
    /// This thread's records below this are dead.
    pub(crate) low_watermark: Cell<Record>,
    /// The epoch at which an edge last changed the thread's clock.
    last_clock_update: Cell<Record>,
    /// The epoch at which the open transaction began; above every epoch if there is none.
    opened: Cell<Record>,
    pub(crate) cache: EpochCache,
    /// Here and not on the stack, which may be a small one.
    pub(crate) survivors: Survivors,
}

impl<P: Platform> Local<P> {
    /// Its route must be added to `routes` before it is used.
    pub fn new(routes: &Routes) -> Option<Self> {
        let empty = routes.empty_directory::<P>()?;
        Some(Self {
            key: Cell::new(Key::NONE),
            route: Route {
                now: AtomicU64::new(0),
                stamp: AtomicU64::new(0),
                directory: AtomicPtr::new(ptr::from_ref(empty).cast_mut()),
                log: Log::new::<P>()?,
                empty,
            },
            latest_epoch: Cell::default(),
            locks: Cell::new(0),
            handshakes: Cell::default(),
            last_stamp: Cell::default(),
            overflowed: Cell::default(),
            shadow: Cell::new(None),
            records: Cell::new(None),
            low_watermark: Cell::default(),
            last_clock_update: Cell::default(),
            opened: Cell::default(),
            cache: EpochCache::new(),
            survivors: Survivors::default(),
        })
    }

    /// The thread has taken `epoch`. [`Self::set_liveness`] must follow.
    #[inline(always)]
    pub fn start_epoch(&self, epoch: u64) {
        self.latest_epoch.set(Record::first_at(epoch));
    }

    /// The start of the block of epochs that the thread is using.
    #[inline(always)]
    fn block(&self) -> Record {
        Record::first_at(self.latest_epoch.get().block() * EPOCHS_PER_BLOCK)
    }

    /// The thread took `epoch` because an edge changed its clock.
    pub fn note_clock_update(&self, epoch: u64) {
        self.last_clock_update.set(Record::first_at(epoch));
    }

    pub fn last_clock_update(&self) -> u64 {
        self.last_clock_update.get().epoch()
    }

    /// The epoch for accesses between transactions. No edge can tell apart the epochs since the last
    /// clock update, and going back to the first of them lets such accesses share slots.
    #[inline(always)]
    pub fn resting_epoch(&self) -> u64 {
        self.last_clock_update().max(self.block().epoch() + 1)
    }

    /// An epoch that has filled the log is likely to do so again. So its accesses go straight to the
    /// slots from here on, if it is in the open transaction and so cannot die meanwhile.
    pub(crate) fn note_overflow(&self) {
        if self.now() >= self.opened.get() {
            self.overflowed.set(self.stamp());
        }
    }

    /// Whether accesses go straight to the slots. They must not overtake an entry in the log.
    #[inline(always)]
    pub(crate) fn bypasses_log(&self) -> bool {
        let stamp = self.stamp();
        stamp != Stamp::OFF && stamp == self.overflowed.get() && self.route.log.end().is_first()
    }

    /// One epoch for all that no edge can tell from `now`, so that their records can share slots.
    #[inline(always)]
    pub(crate) fn simplify(&self, now: Record) -> Record {
        let first = self.last_clock_update.get();
        if (first..self.opened.get()).contains(&now) {
            first
        } else {
            now
        }
    }

    /// The open transaction began at `opened`, and other threads' transactions reach no epoch
    /// below `reached`. Each is [`crate::LAST_EPOCH`] if there is none.
    #[inline(always)]
    pub fn set_liveness(&self, opened: u64, reached: u64) {
        let low_watermark = Record::first_at(opened.min(reached));
        self.low_watermark.set(low_watermark);
        self.opened.set(Record::first_at(opened));

        self.cache
            .set_own_low_watermark(self.block(), low_watermark);
    }

    /// Empties the log if all its entries are dead, which keeps short transactions in the cache.
    /// The hazard must be busy.
    #[inline(always)]
    pub fn drop_dead_entries(&self) {
        let log = &self.route.log;
        if log.newest() < self.low_watermark.get() {
            if log.lock.try_enter() {
                log.clear();
            }
            log.lock.hazard.set_busy();
        }
    }

    /// The lowest record of the current epoch; empty while accesses are not live.
    #[inline(always)]
    pub(crate) fn now(&self) -> Record {
        Record(self.route.now.load(Relaxed))
    }

    #[inline(always)]
    pub(crate) fn stamp(&self) -> Stamp {
        Stamp(self.route.stamp.load(Relaxed))
    }

    /// Switches the filter on for the rest of the epoch, if accesses are live and take the fast path.
    pub(crate) fn start_filtering(&self) {
        let is_direct = !ptr::eq(self.directory(), self.route.empty);
        if self.stamp() == Stamp::OFF && is_direct && !self.now().is_empty() {
            self.last_stamp.set(self.last_stamp.get().next());
            if self.last_stamp.get() == Stamp::OFF {
                self.route.log.filter().clear();
                self.overflowed.set(Stamp::OFF);
            }
            self.route.stamp.store(self.last_stamp.get().0, Relaxed);
        }
    }

    /// Counts the stopping of another thread, and tells whether this has been frequent of late.
    pub(crate) fn count_handshake(&self) -> bool {
        let (now, (then, count)) = (self.latest_epoch.get(), self.handshakes.get());
        let count = if now == then {
            count.saturating_add(1)
        } else {
            1
        };
        self.handshakes.set((now, count));
        count > MANY_HANDSHAKES
    }

    /// Counts an access that locks its line, and tells whether maintenance is due.
    #[inline(always)]
    pub(crate) fn count_lock(&self) -> bool {
        self.locks.set(self.locks.get().wrapping_add(1));
        self.locks.get().is_multiple_of(LOCKS_BETWEEN_MAINTENANCE)
    }

    #[inline(always)]
    pub(crate) fn makes(&self, records: &ThreadRecords<P>) -> bool {
        self.records.get().is_some_and(|own| ptr::eq(own, records))
    }

    /// It has no chunk while the route is diverted or muted.
    #[inline(always)]
    pub(crate) fn directory(&self) -> &'static Directory {
        // SAFETY: only ever set from a `&'static Directory`.
        unsafe { &*self.route.directory.load(Relaxed) }
    }
}
