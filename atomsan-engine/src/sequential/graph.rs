//! The conflict graph of a totally ordered trace. Entries leave the clocks when their origin ends.

use alloc::vec::Vec;
use core::hint::select_unpredictable;

use super::access::{Access, LaneId, Step};
use crate::clock::{Clocks, Cycle, Newcomers, Now};
use crate::origins::{Origin, OriginPool};
use crate::{Edge, Mode, ThreadId, Violation};

/// Few enough links to stay in the cache.
const FIRST_SWEEP: usize = 1 << 10;

/// A horizon after every event.
const NOT_LIVE: u64 = u64::MAX;

/// An index into [`Graph::links`]; 0 is a placeholder that stands for no edge.
type LinkId = u32;

#[derive(Clone, Copy, Default)]
struct Link {
    from: Access,
    to: Access,
}

#[derive(Default)]
struct Lane {
    clocks: Clocks<(), LinkId>,
    /// The first event of the lane's open transaction.
    opened_at: Option<u64>,
    /// Given to that transaction when the first edge leaves it. Most end before one does.
    origin: Option<Origin>,
    /// Whether an origin has left the clocks since the lane's horizon was exact.
    horizon_is_early: bool,
}

pub(super) struct Graph {
    mode: Mode,
    lanes: Vec<Lane>,
    /// For each lane, an event before which none of its own is live.
    horizons: Vec<u64>,
    open_transactions: usize,
    origins: OriginPool,
    /// For each origin, the lanes whose clocks hold it, its own first. Empty for a free origin.
    reached: Vec<Vec<LaneId>>,
    links: Vec<Link>,
    sweep_links_at: usize,
    newcomers: Newcomers<()>,
    /// The best edge by which the current event closes a cycle.
    closing: Option<(Cycle, Link)>,
}

impl Graph {
    pub fn new(mode: Mode) -> Self {
        Self {
            mode,
            lanes: Vec::new(),
            horizons: Vec::new(),
            open_transactions: 0,
            origins: OriginPool::default(),
            reached: Vec::new(),
            links: alloc::vec![Link::default()],
            sweep_links_at: FIRST_SWEEP,
            newcomers: Newcomers::default(),
            closing: None,
        }
    }

    pub fn open_transactions(&self) -> usize {
        self.open_transactions
    }

    pub fn lanes(&self) -> usize {
        self.lanes.len()
    }

    pub fn add_lane(&mut self) {
        self.lanes.push(Lane::default());
        self.horizons.push(NOT_LIVE);
    }

    /// Whether the lane's next event will be live.
    #[inline]
    pub fn is_lane_live(&self, lane: LaneId) -> bool {
        self.horizons[lane as usize] != NOT_LIVE
    }

    /// Never wrongly false, and exact right after [`Self::settle_horizons`].
    #[inline]
    pub fn may_be_live(&self, step: &Step) -> bool {
        step.event >= self.horizons[step.lane as usize]
    }

    /// Whether an edge from `step` to another thread's `lane` could matter. It has no branch,
    /// because either half alone is unpredictable.
    #[inline]
    pub fn may_reach(&self, step: &Step, lane: LaneId) -> bool {
        (step.lane != lane) & self.may_be_live(step)
    }

    pub fn settle_horizons(&mut self) {
        (0..self.lanes.len()).for_each(|lane| self.settle_horizon(lane));
    }

    #[inline(always)]
    fn settle_horizon(&mut self, index: usize) {
        let lane = &mut self.lanes[index];
        if core::mem::take(&mut lane.horizon_is_early) {
            let entries = lane.clocks.widest(self.mode).iter();
            let own = lane.opened_at.unwrap_or(NOT_LIVE);
            self.horizons[index] = entries.fold(own, |least, (_, entry)| least.min(entry.since));
        }
    }

    #[inline]
    fn lower_horizon(&mut self, lane: LaneId, event: u64) {
        let horizon = &mut self.horizons[lane as usize];
        *horizon = event.min(*horizon);
    }

    #[inline]
    pub fn open(&mut self, lane: LaneId, event: u64) {
        self.lanes[lane as usize].opened_at = Some(event);
        self.lower_horizon(lane, event);
        self.open_transactions += 1;
    }

    /// Ends the lane's transaction. True if another thread conflicted with it while it was open.
    #[inline]
    pub fn close(&mut self, index: LaneId) -> bool {
        let lane = &mut self.lanes[index as usize];
        let Some(opened_at) = lane.opened_at.take() else {
            return false;
        };
        self.open_transactions -= 1;
        let Some(origin) = lane.origin.take() else {
            self.note_departure(index, opened_at);
            return false;
        };
        self.retire(origin)
    }

    #[inline(never)]
    fn retire(&mut self, origin: Origin) -> bool {
        let overlapped = self.reached[origin.index()].len() > 1;
        while let Some(lane) = self.reached[origin.index()].pop() {
            let clocks = &mut self.lanes[lane as usize].clocks;
            let since = clocks
                .widest(self.mode)
                .get(origin)
                .map_or(0, |entry| entry.since);
            clocks.remove(origin);
            self.note_departure(lane, since);
        }
        self.origins.give_back(origin);
        overlapped
    }

    /// A transaction that reached the lane from `since` has ended. If others still do, the search
    /// for the new horizon can wait.
    #[inline]
    fn note_departure(&mut self, index: LaneId, since: u64) {
        let (lane, horizon) = (
            &mut self.lanes[index as usize],
            &mut self.horizons[index as usize],
        );
        let is_reached = !lane.clocks.widest(self.mode).is_empty();
        lane.horizon_is_early = is_reached & (lane.horizon_is_early | (since <= *horizon));
        *horizon = select_unpredictable(is_reached, *horizon, lane.opened_at.unwrap_or(NOT_LIVE));
    }

    /// Takes note that `from` conflicts with `to`, the current event.
    #[inline]
    pub fn order(&mut self, from: &Access, to: &Access) {
        if self.may_reach(&from.step, to.step.lane) {
            self.add_edge(from, to);
        }
    }

    /// [`Self::order`] for an earlier step on the object of `to`.
    #[inline]
    pub fn order_step(&mut self, from: &Step, to: &Access) {
        if self.may_reach(from, to.step.lane) {
            self.add_edge(
                &Access {
                    step: *from,
                    target: to.target,
                },
                to,
            );
        }
    }

    /// Enters the transaction of `step` into its lane's clocks, if it is open and not there yet.
    #[inline(always)]
    fn give_origin(&mut self, step: &Step) {
        let lane = &mut self.lanes[step.lane as usize];
        if lane.origin.is_some() || lane.opened_at != Some(step.begin) {
            return;
        }
        let origin = *lane.origin.insert(self.origins.take());
        if origin.index() == self.reached.len() {
            self.reached.push(Vec::new());
        }
        self.reached[origin.index()].push(step.lane);
        lane.clocks.open(self.mode, origin, (), step.begin);
    }

    fn add_edge(&mut self, from: &Access, to: &Access) {
        self.give_origin(&from.step);
        let source = &self.lanes[from.step.lane as usize].clocks;
        let target = &self.lanes[to.step.lane as usize];
        if let Some(cycle) = target
            .origin
            .and_then(|origin| source.closes(from.step.event, origin))
        {
            if self.closing.is_none_or(|(best, _)| best < cycle) {
                self.closing = Some((
                    cycle,
                    Link {
                        from: *from,
                        to: *to,
                    },
                ));
            }
            if !self.mode.keeps_closing_edge() {
                return;
            }
        }
        source.newcomers(from.step.event, &target.clocks, &mut self.newcomers);
        if !self.newcomers.is_empty() {
            self.spread(from, to);
        } else {
            // Perhaps `from` only seemed live.
            self.settle_horizon(from.step.lane as usize);
        }
    }

    fn spread(&mut self, from: &Access, to: &Access) {
        if self.links.len() >= self.sweep_links_at {
            self.sweep_links();
        }
        let via = self.links.len() as LinkId;
        self.links.push(Link {
            from: *from,
            to: *to,
        });

        let transaction = if to.step.begin == 0 {
            to.step.event
        } else {
            to.step.begin
        };
        let since = if self.newcomers.transactions.is_empty() {
            to.step.event
        } else {
            transaction
        };
        self.lower_horizon(to.step.lane, since);
        let target = &mut self.lanes[to.step.lane as usize];
        target.clocks.receive(
            &self.newcomers,
            Now {
                stamp: to.step.event,
                transaction,
            },
            &via,
        );
        for (origin, ()) in self.newcomers.widest(self.mode) {
            self.reached[origin.index()].push(to.step.lane);
        }

        let Some(through) = target
            .origin
            .filter(|_| !self.newcomers.transactions.is_empty())
        else {
            return;
        };
        for position in 1..self.reached[through.index()].len() {
            let lane = self.reached[through.index()][position];
            let arrived = |origin: Origin| self.reached[origin.index()].push(lane);
            self.lanes[lane as usize]
                .clocks
                .inherit(&self.newcomers, through, arrived);
        }
    }

    /// Keeps only the links that some clock refers to, which bounds the provenance.
    #[cold]
    fn sweep_links(&mut self) {
        let old = core::mem::replace(&mut self.links, alloc::vec![Link::default()]);
        let mut moved: Vec<LinkId> = alloc::vec![0; old.len()];
        let mut references = 0;
        for (origin, lanes) in self.origins.all().zip(&self.reached) {
            for lane in lanes.iter().skip(1) {
                let Clocks {
                    transactions,
                    events,
                } = &mut self.lanes[*lane as usize].clocks;
                for via in [transactions.via_mut(origin), events.via_mut(origin)]
                    .into_iter()
                    .flatten()
                {
                    if moved[*via as usize] == 0 {
                        moved[*via as usize] = self.links.len() as LinkId;
                        self.links.push(old[*via as usize]);
                    }
                    *via = moved[*via as usize];
                    references += 1;
                }
            }
        }
        self.sweep_links_at = FIRST_SWEEP + self.links.len() + references;
        self.links.reserve(self.sweep_links_at - self.links.len());
    }

    #[inline]
    pub fn closed_a_cycle(&self) -> bool {
        self.closing.is_some()
    }

    pub fn discard_cycle(&mut self) {
        self.closing = None;
    }

    /// The cycle that the current event closed, walked back from its last edge to its first.
    pub fn take_cycle(&mut self, thread_of: impl Fn(LaneId) -> ThreadId) -> Option<Violation> {
        let (cycle, mut link) = self.closing.take()?;
        let home = link.to.step.lane;
        let origin = self.lanes[home as usize].origin?;
        let site = |access: &Access| access.site(thread_of(access.step.lane));
        let mut edges = Vec::new();
        loop {
            edges.push(Edge {
                from: site(&link.from),
                to: site(&link.to),
            });
            if link.from.step.lane == home {
                return Some(Violation::from_walk(edges, cycle == Cycle::Increasing));
            }
            let clock = self.lanes[link.from.step.lane as usize]
                .clocks
                .holding(cycle);
            link = self.links[clock.get(origin)?.via as usize];
        }
    }
}
