//! One thread's part of the graph.
//!
//! Ending a transaction is a single store. The entries that it left in other threads' clocks are
//! recognised by their [`Tag`] and removed whenever those clocks are next locked.

use smallvec::SmallVec;

use super::sync::{Arc, AtomicU64, Lock, Ordering, Platform};
use crate::clock::{Clocks, Entry, Newcomers};
use crate::origins::Origin;
use crate::{Edge, Mode};

/// The low bit of [`Progress::latest`].
const OPEN: u64 = 1;

/// What a thread writes at every begin and end, on a cache line of its own.
#[repr(align(64))]
struct Progress {
    /// The stamp at which the latest transaction began, shifted left over [`OPEN`].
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
    pub source: Lane<P>,
    pub edge: Edge,
}

type Via<P> = Option<Arc<Link<P>>>;

pub(super) struct State<P: Platform> {
    pub clocks: Clocks<Tag, Via<P>>,
    /// Where the thread's transactions go in every clock. `None` once it has finished.
    pub origin: Option<Origin>,
}

impl<P: Platform> State<P> {
    fn earliest_remote(&self, mode: Mode) -> Option<&Entry<Tag, Via<P>>> {
        let remote = self
            .clocks
            .widest(mode)
            .iter()
            .filter(|(origin, _)| Some(*origin) != self.origin);
        remote
            .map(|(_, entry)| entry)
            .min_by_key(|entry| entry.since)
    }

    pub fn open_origin(&self) -> Option<Origin> {
        self.origin
            .filter(|origin| self.clocks.events.get(*origin).is_some())
    }
}

type Guard<'a, P> = <<P as Platform>::Lock<State<P>> as Lock<State<P>>>::Guard<'a>;

struct Shared<P: Platform> {
    mode: Mode,
    /// Two lanes are locked in order of rank.
    rank: usize,
    progress: Arc<Progress>,
    /// No other thread's transaction reaches a stamp below this. It may lag behind, too low.
    floor: AtomicU64,
    /// [`Progress::latest`] of the last transaction that got an outgoing edge while open.
    overlapped: AtomicU64,
    state: P::Lock<State<P>>,
}

/// A thread's past, as other threads see it.
pub struct Lane<P: Platform>(Arc<Shared<P>>);

impl<P: Platform> Clone for Lane<P> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<P: Platform> Lane<P> {
    pub(super) fn new(mode: Mode, rank: usize, origin: Origin) -> Self {
        Self(Arc::new(Shared {
            mode,
            rank,
            progress: Arc::new(Progress {
                latest: AtomicU64::new(0),
            }),
            floor: AtomicU64::new(u64::MAX),
            overlapped: AtomicU64::new(0),
            state: Lock::new(State {
                clocks: Clocks::default(),
                origin: Some(origin),
            }),
        }))
    }

    /// If the event at `stamp` can never again be on a cycle, a higher stamp below which that
    /// holds for good. Takes no lock, and so may not yet know of a death.
    #[inline]
    pub fn dead_below(&self, stamp: u64) -> Option<u64> {
        // In this order: a transaction can be reached only until it ends.
        let latest = self.0.progress.latest.load(Ordering::Acquire);
        let floor = self.0.floor.load(Ordering::Acquire);
        let unopened = if latest & OPEN == 0 {
            (latest >> 1).max(stamp) + 1
        } else {
            latest >> 1
        };
        Some(unopened.min(floor)).filter(|horizon| stamp < *horizon)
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

    /// Refreshes only once both are held, or one could miss an origin's end and the other not.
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
        let ended: SmallVec<[Origin; 8]> = entries
            .filter(|(_, entry)| !entry.tag.is_open())
            .map(|(origin, _)| origin)
            .collect();
        for origin in &ended {
            state.clocks.remove(*origin);
        }
        if let Some(origin) = state.origin
            && latest & OPEN != 0
            && state.open_origin().is_none()
        {
            let tag = Tag {
                latest,
                progress: Some(self.0.progress.clone()),
            };
            state.clocks.open(self.0.mode, origin, tag, latest >> 1);
        }
        if !ended.is_empty() {
            self.publish_floor(state);
        }
    }

    pub(super) fn publish_floor(&self, state: &State<P>) {
        let floor = state
            .earliest_remote(self.0.mode)
            .map_or(u64::MAX, |entry| entry.since);
        if self.0.floor.load(Ordering::Relaxed) != floor {
            self.0.floor.store(floor, Ordering::Release);
        }
    }

    /// Marks this lane's open transaction if it is among those that an edge carries away.
    pub(super) fn note_overlap(&self, state: &State<P>, carried: &[(Origin, Tag)]) {
        if let Some((_, tag)) = carried
            .iter()
            .find(|(origin, _)| Some(*origin) == state.origin)
        {
            self.0.overlapped.store(tag.latest, Ordering::Relaxed);
        }
    }

    pub(super) fn inherit(&self, newcomers: &Newcomers<Tag>, through: Origin) {
        let mut state = self.0.state.lock();
        if state.clocks.transactions.get(through).is_some() {
            self.refresh(&mut state);
            // The floor stands: the newcomers reach no further back than `through` does.
            state.clocks.inherit(newcomers, through, |_| {});
        }
    }
}

/// The thread's own hold on its lane. Only it can begin and end transactions there.
pub struct Runner<P: Platform> {
    pub(super) lane: Lane<P>,
    progress: Arc<Progress>,
    /// A private copy of [`Progress::latest`].
    latest: u64,
    /// The transaction that reaches furthest back, as of the last refresh.
    earliest: Tag,
    pub(super) newcomers: Newcomers<Tag>,
}

impl<P: Platform> Runner<P> {
    pub(super) fn new(lane: Lane<P>) -> Self {
        let progress = lane.0.progress.clone();
        Self {
            lane,
            progress,
            latest: 0,
            earliest: Tag::default(),
            newcomers: Newcomers::default(),
        }
    }

    pub fn lane(&self) -> &Lane<P> {
        &self.lane
    }

    /// Opens a transaction at a stamp above all earlier ones, ending any that was open.
    #[inline]
    pub fn begin(&mut self, stamp: u64) {
        self.latest = stamp << 1 | OPEN;
        self.progress.latest.store(self.latest, Ordering::Release);
    }

    #[inline]
    pub fn end(&mut self) {
        self.latest &= !OPEN;
        self.progress.latest.store(self.latest, Ordering::Release);
    }

    /// The stamp at which the open transaction began.
    #[inline]
    pub fn open_since(&self) -> Option<u64> {
        (self.latest & OPEN != 0).then_some(self.latest >> 1)
    }

    /// Whether another thread has conflicted with the open transaction.
    #[inline]
    pub fn is_overlapped(&self) -> bool {
        self.latest & OPEN != 0 && self.lane.0.overlapped.load(Ordering::Relaxed) == self.latest
    }

    /// The earliest stamp that another thread's open transaction may reach, or `u64::MAX`.
    /// Outside a transaction, accesses need storing only while there is one.
    #[inline]
    pub fn floor(&self) -> u64 {
        self.lane.0.floor.load(Ordering::Relaxed)
    }

    /// Raises [`Self::floor`] past the transactions that have ended.
    /// Takes no lock while the one that sets the floor is still open.
    #[inline]
    pub fn refresh(&mut self) {
        if !self.earliest.is_open() {
            self.find_earliest();
        }
    }

    #[inline(never)]
    fn find_earliest(&mut self) {
        let state = self.lane.lock();
        self.earliest = state
            .earliest_remote(self.lane.0.mode)
            .map(|entry| entry.tag.clone())
            .unwrap_or_default();
    }
}
