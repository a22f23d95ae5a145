//! The conflict graph for threads that check themselves as they run: the paper's section 5.
//!
//! The caller finds conflicts (with shadow memory, say) and hands each to [`Graph::order`]. It
//! must do so before any other thread can see the access that made the conflict.
//!
//! | step | locks taken |
//! |---|---|
//! | begin or end a transaction, ask if an event is live | none |
//! | an edge into a transaction that reaches no other thread | the two lanes |
//! | an edge that closes a cycle, or brings news to one that does | the whole graph |
//!
//! As printed, the paper's wrapper checks for a cycle and inserts the edge in separate critical
//! sections, and marks the source as having an outgoing edge after both. Either gap lets two
//! threads close a cycle unseen. Here all three happen under the same two lane locks.

mod lane;
#[cfg(test)]
mod models;
mod sync;

use alloc::vec::Vec;

pub use self::lane::{Lane, Runner};
use self::lane::{Link, State};
use self::sync::{Arc, AtomicBool, Ordering};
pub use self::sync::{Lock, Platform};
use crate::clock::{Cycle, Now};
use crate::origins::{Origin, OriginPool};
use crate::{Edge, Mode, Violation};

/// A past event of another thread.
pub struct Source<'a, P: Platform> {
    pub lane: &'a Lane<P>,
    pub stamp: u64,
}

/// What came of an edge.
#[derive(Debug, Default)]
pub struct Ordered {
    /// The runner has taken the fresh stamp for this event and those after it.
    pub advanced: bool,
    pub violation: Option<Violation>,
}

struct Registry<P: Platform> {
    lanes: Vec<Lane<P>>,
    origins: OriginPool,
}

pub struct Graph<P: Platform> {
    mode: Mode,
    /// Held by whoever works on the whole graph.
    registry: P::Lock<Registry<P>>,
    /// Set while the registry's holder changes other threads' clocks. Whoever sees it clear with
    /// two lanes locked may go on: the holder has yet to visit either, and will see the result.
    spreading: AtomicBool,
}

impl<P: Platform> Graph<P> {
    pub fn new(mode: Mode) -> Self {
        let registry = Registry {
            lanes: Vec::new(),
            origins: OriginPool::default(),
        };
        Self {
            mode,
            registry: Lock::new(registry),
            spreading: AtomicBool::new(false),
        }
    }

    /// Makes a lane for a new thread. Its stamps must start above zero.
    pub fn add_thread(&self) -> Runner<P> {
        let mut registry = self.registry.lock();
        let lane = Lane::new(self.mode, registry.lanes.len(), registry.origins.take());
        registry.lanes.push(lane.clone());
        Runner::new(lane)
    }

    /// Ends the runner's thread. Its lane stays in the graph, since its past may still be live.
    pub fn finish_thread(&self, runner: &mut Runner<P>) {
        runner.end();
        let mut registry = self.registry.lock();
        if let Some(origin) = runner.lane.lock().origin.take() {
            registry.origins.give_back(origin);
        }
    }

    /// Gives a finished runner to a new thread, unless its past is still live.
    /// The new thread's stamps must be above the old one's.
    pub fn reuse_thread(&self, runner: &mut Runner<P>) -> bool {
        let mut registry = self.registry.lock();
        let mut state = runner.lane.lock();
        let reusable = state.origin.is_none() && state.clocks.widest(self.mode).is_empty();
        if reusable {
            state.origin = Some(registry.origins.take());
        }
        reusable
    }

    /// Takes note that `source` conflicts with the runner's current event.
    ///
    /// `fresh` must be above all the runner's stamps so far. `describe` is called only if the
    /// edge is worth keeping, and with locks held.
    pub fn order(
        &self,
        runner: &mut Runner<P>,
        source: &Source<'_, P>,
        fresh: u64,
        describe: impl Fn() -> Edge,
    ) -> Ordered {
        if source.lane.is(&runner.lane) {
            return Ordered::default();
        }
        let insertion = Insertion {
            mode: self.mode,
            source,
            fresh,
            describe: &describe,
        };
        if let Some(ordered) = self.order_locally(runner, &insertion) {
            return ordered;
        }
        let registry = self.registry.lock();
        self.spreading.store(true, Ordering::Relaxed);
        let ordered = insertion.order_globally(runner, &registry.lanes);
        self.spreading.store(false, Ordering::Release);
        ordered
    }

    /// The common case, or `None` if the edge needs the whole graph.
    fn order_locally(
        &self,
        runner: &mut Runner<P>,
        insertion: &Insertion<'_, P>,
    ) -> Option<Ordered> {
        let Source { lane, stamp } = *insertion.source;
        let (from, mut to) = Lane::lock_pair(lane, &runner.lane);
        if self.spreading.load(Ordering::Acquire) || insertion.closes(&from, &to).is_some() {
            return None;
        }
        from.clocks
            .newcomers(stamp, &to.clocks, &mut runner.newcomers);
        if runner.newcomers.is_empty() {
            return Some(Ordered::default());
        }
        if !runner.newcomers.transactions.is_empty() && runner.is_overlapped() {
            return None;
        }
        insertion.insert(runner, &from, &mut to);
        Some(Ordered {
            advanced: true,
            violation: None,
        })
    }
}

/// One edge on its way into the graph.
struct Insertion<'a, P: Platform> {
    mode: Mode,
    source: &'a Source<'a, P>,
    fresh: u64,
    describe: &'a dyn Fn() -> Edge,
}

impl<P: Platform> Insertion<'_, P> {
    fn closes(&self, from: &State<P>, to: &State<P>) -> Option<(Cycle, Origin)> {
        let origin = to.open_origin()?;
        Some((from.clocks.closes(self.source.stamp, origin)?, origin))
    }

    fn insert(&self, runner: &Runner<P>, from: &State<P>, to: &mut State<P>) {
        self.source
            .lane
            .note_overlap(from, runner.newcomers.widest(self.mode));
        let link = Link {
            source: self.source.lane.clone(),
            edge: (self.describe)(),
        };
        let now = Now {
            stamp: self.fresh,
            transaction: runner.open_since().unwrap_or(self.fresh),
        };
        to.clocks
            .receive(&runner.newcomers, now, &Some(Arc::new(link)));
        runner.lane.publish_floor(to);
    }

    fn order_globally(&self, runner: &mut Runner<P>, lanes: &[Lane<P>]) -> Ordered {
        let (from, mut to) = Lane::lock_pair(self.source.lane, &runner.lane);
        let closed = self.closes(&from, &to);
        let mut advanced = false;
        if closed.is_none() || self.mode.keeps_closing_edge() {
            from.clocks
                .newcomers(self.source.stamp, &to.clocks, &mut runner.newcomers);
            advanced = !runner.newcomers.is_empty();
        }
        if advanced {
            self.insert(runner, &from, &mut to);
        }
        let through = to
            .open_origin()
            .filter(|_| advanced && !runner.newcomers.transactions.is_empty());
        drop((from, to));

        if let Some(through) = through {
            for lane in lanes.iter().filter(|lane| !lane.is(&runner.lane)) {
                lane.inherit(&runner.newcomers, through);
            }
        }
        let violation =
            closed.and_then(|(cycle, origin)| self.walk_back(&runner.lane, cycle, origin));
        Ordered {
            advanced,
            violation,
        }
    }

    fn walk_back(&self, home: &Lane<P>, cycle: Cycle, origin: Origin) -> Option<Violation> {
        let mut edges = alloc::vec![(self.describe)()];
        let mut lane = self.source.lane.clone();
        while !lane.is(home) {
            let link = lane.lock().clocks.holding(cycle).get(origin)?.via.clone()?;
            edges.push(link.edge);
            lane = link.source.clone();
        }
        Some(Violation::from_walk(edges, cycle == Cycle::Increasing))
    }
}
