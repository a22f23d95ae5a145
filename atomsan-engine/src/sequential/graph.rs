//! The conflict graph of a totally ordered trace. Entries leave the clocks when their origin ends.

use alloc::vec::Vec;

use super::access::{Access, LaneId};
use crate::clock::{Clocks, Cycle, Newcomers, Now};
use crate::origins::{Origin, OriginPool};
use crate::{Edge, Mode, ThreadId, Violation};

/// Few enough links to stay in the cache.
const FIRST_SWEEP: usize = 1 << 10;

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
    /// The lane's own open transaction.
    origin: Option<Origin>,
}

pub(super) struct Graph {
    mode: Mode,
    lanes: Vec<Lane>,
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
            origins: OriginPool::default(),
            reached: Vec::new(),
            links: alloc::vec![Link::default()],
            sweep_links_at: FIRST_SWEEP,
            newcomers: Newcomers::default(),
            closing: None,
        }
    }

    pub fn open_transactions(&self) -> usize {
        self.origins.in_use()
    }

    pub fn add_lane(&mut self) {
        self.lanes.push(Lane::default());
    }

    /// Whether the lane's next event will be live.
    #[inline]
    pub fn is_lane_live(&self, lane: LaneId) -> bool {
        !self.lanes[lane as usize]
            .clocks
            .widest(self.mode)
            .is_empty()
    }

    pub fn is_live(&self, access: &Access) -> bool {
        let clock = self.lanes[access.lane as usize].clocks.widest(self.mode);
        clock.iter().any(|(_, entry)| entry.since <= access.event)
    }

    #[inline]
    pub fn open(&mut self, lane: LaneId, event: u64) {
        let origin = self.origins.take();
        if origin.index() == self.reached.len() {
            self.reached.push(Vec::new());
        }
        self.reached[origin.index()].push(lane);
        let lane = &mut self.lanes[lane as usize];
        lane.origin = Some(origin);
        lane.clocks.open(self.mode, origin, (), event);
    }

    /// Ends the lane's transaction. True if another thread conflicted with it while it was open.
    #[inline]
    pub fn close(&mut self, lane: LaneId) -> bool {
        let Some(origin) = self.lanes[lane as usize].origin.take() else {
            return false;
        };
        let reached = &mut self.reached[origin.index()];
        let overlapped = reached.len() > 1;
        for lane in reached.drain(..) {
            self.lanes[lane as usize].clocks.remove(origin);
        }
        self.origins.give_back(origin);
        overlapped
    }

    /// Takes note that `from` conflicts with `to`, the current event.
    #[inline]
    pub fn order(&mut self, from: &Access, to: &Access) {
        if from.lane != to.lane && self.is_lane_live(from.lane) {
            self.add_edge(from, to);
        }
    }

    fn add_edge(&mut self, from: &Access, to: &Access) {
        let source = &self.lanes[from.lane as usize].clocks;
        let target = &self.lanes[to.lane as usize];
        if let Some(cycle) = target
            .origin
            .and_then(|origin| source.closes(from.event, origin))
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
        source.newcomers(from.event, &target.clocks, &mut self.newcomers);
        if !self.newcomers.is_empty() {
            self.spread(from, to);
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

        let target = &mut self.lanes[to.lane as usize];
        let transaction = if to.begin == 0 { to.event } else { to.begin };
        target.clocks.receive(
            &self.newcomers,
            Now {
                stamp: to.event,
                transaction,
            },
            &via,
        );
        for (origin, ()) in self.newcomers.widest(self.mode) {
            self.reached[origin.index()].push(to.lane);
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
        let home = link.to.lane;
        let origin = self.lanes[home as usize].origin?;
        let site = |access: &Access| access.site(thread_of(access.lane));
        let mut edges = Vec::new();
        loop {
            edges.push(Edge {
                from: site(&link.from),
                to: site(&link.to),
            });
            if link.from.lane == home {
                return Some(Violation::from_walk(edges, cycle == Cycle::Increasing));
            }
            let clock = self.lanes[link.from.lane as usize].clocks.holding(cycle);
            link = self.links[clock.get(origin)?.via as usize];
        }
    }
}
