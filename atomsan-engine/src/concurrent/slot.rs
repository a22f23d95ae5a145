//! One thread's part of the graph.
//!
//! Ending a transaction is a single store. The entries that it left in other threads' clocks are
//! recognised by their [`Tag`] and removed whenever those clocks are next locked.

use smallvec::SmallVec;

use super::sync::{Arc, AtomicU64, Lock, Ordering, Platform};
use crate::clock::{ClockUpdate, Clocks, Entry};
use crate::clock_index::ClockIndex;
use crate::{Edge, Mode};

/// The low bit of [`Progress::latest`].
const OPEN: u64 = 1;

/// What a thread writes at every begin and end, on a cache line of its own.
#[repr(align(64))]
struct Progress {
    /// The epoch at which the latest transaction began, shifted left over [`OPEN`].
    latest: AtomicU64,
}

/// Names one transaction: the paper's X clock.
#[derive(Clone, Default)]
pub(super) struct Tag {
    /// The value of [`Progress::latest`] while it is open.
    latest: u64,
    progress: Option<Arc<Progress>>,
}

impl Tag {
    fn is_open(&self) -> bool {
        self.progress
            .as_ref()
            .is_some_and(|progress| progress.latest.load(Ordering::Acquire) == self.latest)
    }
}

impl PartialEq for Tag {
    fn eq(&self, other: &Self) -> bool {
        self.latest == other.latest
            && self.progress.as_ref().map(Arc::as_ptr) == other.progress.as_ref().map(Arc::as_ptr)
    }
}

pub(super) struct Link<P: Platform> {
    pub source: ThreadSlot<P>,
    pub edge: Edge,
}

type Via<P> = Option<Arc<Link<P>>>;

pub(super) struct State<P: Platform> {
    pub clocks: Clocks<Tag, Via<P>>,
    /// Where the thread's transactions go in every clock. `None` once it has finished.
    pub clock_index: Option<ClockIndex>,
}

impl<P: Platform> State<P> {
    fn earliest_remote(&self, mode: Mode) -> Option<&Entry<Tag, Via<P>>> {
        let remote = self
            .clocks
            .widest(mode)
            .iter()
            .filter(|(index, _)| Some(*index) != self.clock_index);
        remote
            .map(|(_, entry)| entry)
            .min_by_key(|entry| entry.since)
    }

    pub fn open_index(&self) -> Option<ClockIndex> {
        self.clock_index
            .filter(|index| self.clocks.events.get(*index).is_some())
    }
}

type Guard<'a, P> = <<P as Platform>::Lock<State<P>> as Lock<State<P>>>::Guard<'a>;

struct Shared<P: Platform> {
    mode: Mode,
    /// Two slots are locked in order of rank.
    rank: usize,
    progress: Arc<Progress>,
    /// No other thread's transaction reaches an epoch below this. It may lag behind, too low.
    low_watermark: AtomicU64,
    /// [`Progress::latest`] of the last transaction that got an outgoing edge while open.
    overlapped: AtomicU64,
    state: P::Lock<State<P>>,
}

/// A thread's past, as other threads see it.
pub struct ThreadSlot<P: Platform>(Arc<Shared<P>>);

impl<P: Platform> Clone for ThreadSlot<P> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<P: Platform> ThreadSlot<P> {
    pub(super) fn new(mode: Mode, rank: usize, index: ClockIndex) -> Self {
        Self(Arc::new(Shared {
            mode,
            rank,
            progress: Arc::new(Progress {
                latest: AtomicU64::new(0),
            }),
            low_watermark: AtomicU64::new(u64::MAX),
            overlapped: AtomicU64::new(0),
            state: Lock::new(State {
                clocks: Clocks::default(),
                clock_index: Some(index),
            }),
        }))
    }

    /// If the event at `epoch` can never again be on a cycle, a higher epoch below which that
    /// holds for good. Takes no lock, and so may not yet know of a death.
    #[inline]
    pub fn dead_below(&self, epoch: u64) -> Option<u64> {
        // In this order: a transaction can be reached only until it ends.
        let latest = self.0.progress.latest.load(Ordering::Acquire);
        let low_watermark = self.0.low_watermark.load(Ordering::Acquire);
        let unopened = if latest & OPEN == 0 {
            (latest >> 1).max(epoch) + 1
        } else {
            latest >> 1
        };
        Some(unopened.min(low_watermark)).filter(|low_watermark| epoch < *low_watermark)
    }

    pub(super) fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }

    /// Locks the clocks and brings them up to date.
    pub(super) fn lock(&self) -> Guard<'_, P> {
        let mut state = self.0.state.lock();
        self.refresh(&mut state);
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
        a.refresh(&mut first);
        b.refresh(&mut second);
        (first, second)
    }

    fn refresh(&self, state: &mut State<P>) {
        let latest = self.0.progress.latest.load(Ordering::Acquire);
        let entries = state.clocks.widest(self.0.mode).iter();
        let ended: SmallVec<[ClockIndex; 8]> = entries
            .filter(|(_, entry)| !entry.tag.is_open())
            .map(|(index, _)| index)
            .collect();
        for index in &ended {
            state.clocks.remove(*index);
        }
        if let Some(index) = state.clock_index
            && latest & OPEN != 0
            && state.open_index().is_none()
        {
            let tag = Tag {
                latest,
                progress: Some(self.0.progress.clone()),
            };
            state.clocks.open(self.0.mode, index, tag, latest >> 1);
        }
        if !ended.is_empty() {
            self.publish_low_watermark(state);
        }
    }

    pub(super) fn publish_low_watermark(&self, state: &State<P>) {
        let low_watermark = state
            .earliest_remote(self.0.mode)
            .map_or(u64::MAX, |entry| entry.since);
        if self.0.low_watermark.load(Ordering::Relaxed) != low_watermark {
            self.0.low_watermark.store(low_watermark, Ordering::Release);
        }
    }

    /// Marks this slot's open transaction if it is among those that an edge carries away.
    pub(super) fn note_overlap(&self, state: &State<P>, carried: &[(ClockIndex, Tag)]) {
        if let Some((_, tag)) = carried
            .iter()
            .find(|(index, _)| Some(*index) == state.clock_index)
        {
            self.0.overlapped.store(tag.latest, Ordering::Relaxed);
        }
    }

    pub(super) fn inherit(&self, update: &ClockUpdate<Tag>, through: ClockIndex) {
        let mut state = self.0.state.lock();
        if state.clocks.transactions.get(through).is_some() {
            self.refresh(&mut state);
            // The low watermark stands: the update reaches no further back than `through` does.
            state.clocks.inherit(update, through, |_| {});
        }
    }
}

/// A thread's exclusive handle to its slot, through which it begins and ends transactions.
pub struct ThreadHandle<P: Platform> {
    pub(super) slot: ThreadSlot<P>,
    progress: Arc<Progress>,
    /// A private copy of [`Progress::latest`].
    latest: u64,
    /// The transaction that reaches furthest back, as of the last refresh.
    earliest: Tag,
    pub(super) update: ClockUpdate<Tag>,
}

impl<P: Platform> ThreadHandle<P> {
    pub(super) fn new(slot: ThreadSlot<P>) -> Self {
        let progress = slot.0.progress.clone();
        Self {
            slot,
            progress,
            latest: 0,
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
        (self.latest & OPEN != 0).then_some(self.latest >> 1)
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
        self.earliest = state
            .earliest_remote(self.slot.0.mode)
            .map(|entry| entry.tag.clone())
            .unwrap_or_default();
    }
}
