//! Each thread's own state, which the fast path reads. A signal handler may find it at any instant,
//! so it is made of cells and atomics, and no method borrows it mutably.

use core::cell::Cell;
use core::ptr;
use core::sync::atomic::{AtomicPtr, AtomicU64, AtomicUsize, Ordering::Relaxed};

use crate::chunks::Directory;
use crate::drain::Survivors;
use crate::epoch_cache::EpochCache;

use crate::bytes::Piece;
use crate::handover::Hazard;
use crate::log::{Entry, Log, Operation};
use crate::record::EPOCHS_PER_BLOCK;
use crate::state::Key;
use crate::summaries::Summaries;
use crate::{List, Platform, Record, Shadow, Site, ThreadRecords};

/// Maintenance is also due after this many accesses that lock their line or start a summary.
const STEPS_BETWEEN_MAINTENANCE: u32 = 64;
const MANY_HANDSHAKES: u32 = 32;
/// Each thread's take 24 GiB of address space. Further threads make do with their logs.
const MAX_SUMMARIES: usize = 512;
/// After this many rounds of maintenance in one stretch, which is some 2,000 accesses, a thread summarises.
const ROUNDS_BEFORE_SUMMARISING: u64 = 16;

/// Which way a thread's accesses go. This is the part of its state that other threads may touch.
///
/// The fast path has no flag to test. It is switched off by giving it a directory with no chunks:
/// an access that is not live then returns, and a live one goes to the slow path.
#[repr(C)]
pub struct Route {
    /// The lowest record of the current epoch; 0 while accesses are not live.
    pub(crate) now: AtomicU64,
    /// The context of the [`Site`]s of plain accesses. The hooks copy it together with `now`.
    context: AtomicU64,
    pub(crate) directory: AtomicPtr<Directory>,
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
        self.now
            .store(Record::first_at(epoch.unwrap_or(0)).0, Relaxed);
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
    summaries: AtomicUsize,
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

    fn make_summaries<P: Platform>(&self, log: &Log) {
        if self.summaries.fetch_add(1, Relaxed) < MAX_SUMMARIES
            && let Some(summaries) = P::table()
        {
            log.set_summaries(summaries);
        }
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
    /// The thread's summaries while accesses go to them, and the lowest record of their epoch.
    pub(crate) summarising: Cell<Option<&'static Summaries>>,
    pub(crate) summary_epoch: Cell<Record>,
    /// Rounds of maintenance since [`Self::stop_summarising`].
    rounds: Cell<u64>,

    latest_epoch: Cell<Record>,
    steps: Cell<u32>,
    /// An epoch, and how many times the thread has stopped another in it.
    handshakes: Cell<(Record, u32)>,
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
                context: AtomicU64::new(0),

                directory: AtomicPtr::new(ptr::from_ref(empty).cast_mut()),
                log: Log::new::<P>()?,
                empty,
            },
            latest_epoch: Cell::default(),
            steps: Cell::new(0),
            handshakes: Cell::default(),
            summarising: Cell::new(None),
            summary_epoch: Cell::default(),
            rounds: Cell::new(0),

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

    #[inline(always)]
    pub fn set_context(&self, context: u64) {
        self.route.context.store(context, Relaxed);
    }

    /// Where a plain access is, if its hook returns to `pc`.
    #[inline(always)]
    pub fn site(&self, pc: u64) -> Site {
        let context = self.route.context.load(Relaxed);
        Site { pc, context }
    }

    /// The start of the block of epochs that the thread is using.
    #[inline(always)]
    fn block(&self) -> Record {
        Record::first_at(self.latest_epoch.get().block() * EPOCHS_PER_BLOCK)
    }

    /// The thread took `epoch` because an edge changed its clock.
    pub fn note_clock_update(&self, epoch: u64) {
        self.last_clock_update.set(Record::first_at(epoch));
        self.stop_summarising();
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
    pub(crate) fn is_summarising(&self) -> bool {
        self.summarising.get().is_some()
    }

    /// Starts a new stretch, whose first accesses are logged with their own locations. It must be
    /// called when a transaction begins or ends, and when the route changes.
    #[inline(always)]
    pub fn stop_summarising(&self) {
        self.summarising.set(None);
        self.rounds.set(0);
    }

    /// Counts a round of maintenance, and starts to summarise if the stretch has become long.
    pub(crate) fn count_round(&self) {
        self.rounds.set(self.rounds.get() + 1);
        let is_direct = !ptr::eq(self.directory(), self.route.empty);
        if self.rounds.get() < ROUNDS_BEFORE_SUMMARISING
            || self.is_summarising()
            || !is_direct
            || self.now().is_empty()
        {
            return;
        }
        if let (None, Some(shadow)) = (self.route.log.summaries(), self.shadow.get()) {
            shadow.routes.make_summaries::<P>(&self.route.log);
        }
        // No edge can tell apart the epochs of a transaction since the last clock update.
        let first = self.opened.get().max(self.last_clock_update.get());
        self.summary_epoch.set(first.min(self.now()));
        self.summarising.set(self.route.log.summaries());
    }

    /// Summarises an access that has permission, if it can. The thread holds its log's lock.
    #[inline(always)]
    pub(crate) fn summarise(&self, piece: Piece, is_write: bool, site: Site) -> bool {
        let now = self.summary_epoch.get();
        let (Some(summaries), Some(shadow)) = (self.summarising.get(), self.shadow.get()) else {
            return false;
        };
        let record = || now.at(shadow.environment.locate(site)).writing(is_write);
        summaries.join(now, piece, is_write)
            || summaries.start::<P>(piece, is_write, self.low_watermark.get(), record)
    }

    /// Keeps an entry that has permission. The thread holds its log's lock, and the log is not full.
    #[inline(always)]
    pub(crate) fn keep(&self, entry: Entry, is_plain: bool) {
        if entry.operation == Operation::Forget {
            if let Some(summaries) = self.route.log.summaries() {
                summaries.forget(entry.piece);
            }
        } else if is_plain
            && self.summarise(entry.piece, entry.operation.is_exclusive(), entry.site)
        {
            return;
        }
        self.route.log.push(entry);
    }

    /// Gives back the memory of summaries that have died. The hazard must be busy. A signal handler
    /// must not, since the hook that it interrupted may have found a summary's place.
    #[inline(always)]
    pub fn trim_summaries(&self, is_in_handler: impl FnOnce() -> bool) {
        let log = &self.route.log;
        let wasteful = log
            .summaries()
            .filter(|it| it.are_wasteful(self.low_watermark.get()));
        if let Some(summaries) = wasteful.filter(|_| !is_in_handler()) {
            if log.lock.try_enter() {
                summaries.clear::<P>();
            }
            log.lock.hazard.set_busy();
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

    /// Counts an access that locks its line or starts a summary, and tells whether maintenance is due.
    #[inline(always)]
    pub(crate) fn count_step(&self) -> bool {
        self.steps.set(self.steps.get().wrapping_add(1));
        self.steps.get().is_multiple_of(STEPS_BETWEEN_MAINTENANCE)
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
