//! Each thread's own state, which the hooks read. A signal handler may find it at any instant,
//! so it is made of cells and atomics, and no method borrows it mutably.

use core::cell::Cell;
use core::ptr;
use core::sync::atomic::Ordering::Relaxed;

use crate::bytes::Piece;
use crate::drain::Survivors;
use crate::epoch_cache::EpochCache;
use crate::log::{Entry, Operation};
use crate::state::Key;
use crate::{Platform, Record, Route, Routes, Shadow, Site, ThreadRecords};

/// Maintenance is also due after this many accesses that lock their line or start a summary.
const STEPS_BETWEEN_MAINTENANCE: u32 = 64;
const MANY_HANDSHAKES: u32 = 32;
/// After this many rounds of maintenance in one stretch, which is some 2,000 accesses, a thread summarises.
const ROUNDS_BEFORE_SUMMARISING: u64 = 16;

#[repr(C)]
pub struct Local<P: Platform> {
    pub(crate) key: Cell<Key>,
    pub route: Route,
    /// The lowest record of the epoch under which accesses are summarised.
    pub(crate) summary_epoch: Cell<Record>,
    /// Rounds of maintenance since [`Self::stop_summarising`].
    rounds: Cell<u64>,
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
        Some(Self {
            key: Cell::new(Key::NONE),
            route: Route::new::<P>(routes)?,
            steps: Cell::new(0),
            handshakes: Cell::default(),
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

    /// The thread took `epoch` because an edge changed its clock.
    pub fn note_clock_update(&self, epoch: u64) {
        self.last_clock_update.set(Record::first_at(epoch));
        self.stop_summarising();
    }

    #[inline(always)]
    pub fn last_clock_update(&self) -> u64 {
        self.last_clock_update.get().epoch()
    }

    /// The open transaction began at `opened`, and other threads' transactions reach no epoch
    /// below `reached`. Each is [`crate::LAST_EPOCH`] if there is none.
    #[inline(always)]
    pub fn set_liveness(&self, opened: u64, reached: u64) {
        let low_watermark = Record::first_at(opened.min(reached));
        self.low_watermark.set(low_watermark);
        self.opened.set(Record::first_at(opened));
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
        self.route.summarising().is_some()
    }

    /// Starts a new stretch, whose first accesses are logged with their own locations. It must be
    /// called when a transaction begins or ends, and when the route changes.
    #[inline(always)]
    pub fn stop_summarising(&self) {
        self.route.set_summarising(None);
        self.rounds.set(0);
    }

    /// Counts a round of maintenance, and starts to summarise if the stretch has become long.
    pub(crate) fn count_round(&self) {
        self.rounds.set(self.rounds.get() + 1);

        if self.rounds.get() < ROUNDS_BEFORE_SUMMARISING
            || self.is_summarising()
            || !self.route.is_direct()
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
        self.route.set_summarising(self.route.log.summaries());
    }

    /// Adds an access to its line's summary, if that is of this stretch. The thread holds its log's lock.
    #[inline(always)]
    pub(crate) fn join_summary(&self, piece: Piece, is_write: bool) -> bool {
        let summarising = self.route.summarising();
        summarising.is_some_and(|it| it.join(self.summary_epoch.get(), piece, is_write))
    }

    /// Starts a summary with an access that has permission, if it can. The thread holds its log's lock.
    #[inline(always)]
    pub(crate) fn start_summary(&self, piece: Piece, is_write: bool, site: Site) -> bool {
        let now = self.summary_epoch.get();
        let (Some(summaries), Some(shadow)) = (self.route.summarising(), self.shadow.get()) else {
            return false;
        };
        let record = || now.at(shadow.environment.locate(site)).writing(is_write);
        summaries.start::<P>(piece, is_write, self.low_watermark.get(), record)
    }

    /// Keeps an entry that has permission. The thread holds its log's lock, and the log is not full.
    #[inline(always)]
    pub(crate) fn keep(&self, entry: Entry, is_plain: bool) {
        let (piece, is_write) = (entry.piece, entry.operation.is_exclusive());
        if entry.operation == Operation::Forget {
            if let Some(summaries) = self.route.log.summaries() {
                summaries.forget(piece);
            }
        } else if is_plain
            && (self.join_summary(piece, is_write)
                || self.start_summary(piece, is_write, entry.site))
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
        let (now, (then, count)) = (self.now(), self.handshakes.get());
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
}
