//! One thread's part of the graph: its locked [`State`], and what others may read without the lock.

use super::log::Log;
use super::state::State;
use super::sync::{Arc, AtomicU64, Lock, Ordering, Platform};
use super::tag::{OPEN, Progress, Tag};
use crate::Mode;
use crate::clock::ClockUpdate;
use crate::clock_index::ClockIndex;

type Guard<'a, P> = <<P as Platform>::Lock<State> as Lock<State>>::Guard<'a>;

struct Shared<P: Platform> {
    /// The position among the graph's slots. Two slots are locked in order of rank.
    rank: usize,
    progress: Arc<Progress>,
    /// No other thread's transaction reaches an epoch below this. It may lag behind, too low.
    low_watermark: AtomicU64,
    /// [`Progress::latest`] of the last transaction that got an outgoing edge while open.
    overlapped: AtomicU64,
    state: P::Lock<State>,
    log: Arc<Log<P>>,
}

/// A thread's past, as other threads see it.
pub struct ThreadSlot<P: Platform>(Arc<Shared<P>>);

impl<P: Platform> Clone for ThreadSlot<P> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<P: Platform> ThreadSlot<P> {
    pub(super) fn new(mode: Mode, rank: usize, index: ClockIndex, log: &Arc<Log<P>>) -> Self {
        Self(Arc::new(Shared {
            rank,
            progress: Arc::default(),
            low_watermark: AtomicU64::new(u64::MAX),
            overlapped: AtomicU64::new(0),
            state: Lock::new(State::new(mode, index, log.len())),
            log: log.clone(),
        }))
    }

    /// If the event at `epoch` is dead (it can never again be on a cycle), returns a higher epoch
    /// below which all events are. Takes no lock, so it can return `None` for a newly dead event.
    #[inline]
    pub fn dead_below(&self, epoch: u64) -> Option<u64> {
        // In this order: a transaction can be reached only until it ends.
        let latest = self.0.progress.latest.load(Ordering::Acquire);
        let low_watermark = self.0.low_watermark.load(Ordering::Acquire);
        let unopened = if latest & OPEN == 0 {
            (latest >> 1).max(epoch) + 1
        } else {
            self.0
                .progress
                .since
                .load(Ordering::Acquire)
                .min(latest >> 1)
        };
        Some(unopened.min(low_watermark)).filter(|bound| epoch < *bound)
    }

    pub(super) fn rank(&self) -> usize {
        self.0.rank
    }

    pub(super) fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }

    /// Locks the clocks and brings them up to date.
    pub(super) fn lock(&self) -> Guard<'_, P> {
        let mut state = self.0.state.lock();
        Self::refresh([(self, &mut state)]);
        state
    }

    /// Refreshes only once both are held, or one could miss a transaction's end and the other not.
    pub(super) fn lock_pair<'a>(a: &'a Self, b: &'a Self) -> (Guard<'a, P>, Guard<'a, P>) {
        let (mut first, mut second) = if a.0.rank < b.0.rank {
            let first = a.0.state.lock();
            (first, b.0.state.lock())
        } else {
            let second = b.0.state.lock();
            (a.0.state.lock(), second)
        };
        Self::refresh([(a, &mut first), (b, &mut second)]);
        (first, second)
    }

    /// Locks the clocks as they are, with stale entries and without the log's latest updates.
    pub(super) fn lock_stale(&self) -> Guard<'_, P> {
        self.0.state.lock()
    }

    /// Locks the clocks and replays the log, but leaves the stale entries.
    pub(super) fn lock_replayed(&self) -> Guard<'_, P> {
        let mut state = self.0.state.lock();
        self.0.log.replay(&mut state, self.0.log.len());
        state
    }

    /// Leaves the slots at one position in the log, with no entry that was stale at the start.
    fn refresh<const N: usize>(mut slots: [(&Self, &mut State); N]) {
        let log = &*slots[0].0.0.log;
        loop {
            let len = log.len();
            for (slot, state) in &mut slots {
                log.replay(state, len);
                state.refresh(&slot.0.progress, || log.len());
                slot.publish_low_watermark(state);
            }
            if log.len() == len {
                return;
            }
        }
    }

    pub(super) fn publish_low_watermark(&self, state: &State) {
        let low_watermark = state.low_watermark();
        if self.0.low_watermark.load(Ordering::Relaxed) != low_watermark {
            self.0.low_watermark.store(low_watermark, Ordering::Release);
        }
    }

    /// Marks this slot's open transaction if it is among those that an edge carries away.
    pub(super) fn note_overlap(&self, state: &State, carried: &[ClockIndex]) {
        if let Some(index) = state.clock_index.filter(|index| carried.contains(index)) {
            self.0
                .overlapped
                .store(state.tag(index).latest(), Ordering::Relaxed);
        }
    }
}

/// A thread's exclusive handle to its slot, through which it begins and ends transactions.
pub struct ThreadHandle<P: Platform> {
    pub(super) slot: ThreadSlot<P>,
    progress: Arc<Progress>,
    /// A private copy of [`Progress::latest`].
    latest: u64,
    since: u64,
    /// The transaction that reaches furthest back, as of the last refresh.
    earliest: Tag,
    pub(super) update: ClockUpdate,
}

impl<P: Platform> ThreadHandle<P> {
    pub(super) fn new(slot: ThreadSlot<P>) -> Self {
        let progress = slot.0.progress.clone();
        Self {
            slot,
            progress,
            latest: 0,
            since: 0,
            earliest: Tag::default(),
            update: ClockUpdate::default(),
        }
    }

    pub fn slot(&self) -> &ThreadSlot<P> {
        &self.slot
    }

    /// Opens a transaction at an epoch above all earlier ones, ending any that was open.
    #[inline]
    pub fn begin(&mut self, epoch: u64) {
        self.since = epoch;
        self.progress.since.store(epoch, Ordering::Release);
        self.restart(epoch);
    }

    /// Drops the edges that have left the open transaction so far. Its events stay live, so they can
    /// get new ones. `epoch` is above all earlier ones.
    #[inline]
    pub fn restart(&mut self, epoch: u64) {
        self.latest = epoch << 1 | OPEN;
        self.progress.latest.store(self.latest, Ordering::Release);
    }

    #[inline]
    pub fn end(&mut self) {
        self.latest &= !OPEN;
        self.progress.latest.store(self.latest, Ordering::Release);
    }

    /// The epoch at which the open transaction began.
    #[inline]
    pub fn open_since(&self) -> Option<u64> {
        (self.latest & OPEN != 0).then_some(self.since)
    }

    /// Whether another thread has conflicted with the open transaction.
    #[inline]
    pub fn is_overlapped(&self) -> bool {
        self.latest & OPEN != 0 && self.slot.0.overlapped.load(Ordering::Relaxed) == self.latest
    }

    /// The earliest epoch that another thread's open transaction may reach, or `u64::MAX`.
    /// Outside a transaction, accesses need storing only while there is one.
    #[inline]
    pub fn low_watermark(&self) -> u64 {
        self.slot.0.low_watermark.load(Ordering::Relaxed)
    }

    /// Raises [`Self::low_watermark`] past the transactions that have ended.
    /// Takes no lock while the one that sets the low watermark is still open.
    #[inline]
    pub fn refresh(&mut self) {
        if !self.earliest.is_open() {
            self.find_earliest();
        }
    }

    #[inline(never)]
    fn find_earliest(&mut self) {
        let state = self.slot.lock();
        self.earliest
            .set(state.earliest().unwrap_or(&Tag::default()));
    }
}
