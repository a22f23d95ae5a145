//! Which thread has which lane. A thread that is not live needs none, so its lane is reused.

use alloc::vec::Vec;
use core::ops::{Index, IndexMut};

use super::access::{Access, LaneId};
use super::graph::Graph;
use super::table::Table;
use crate::{Echoes, Label, ThreadId};

/// Up to this many lanes, looking for one to reuse costs more than it saves.
const FIRST_SWEEP: usize = 512;
/// Thread ids below this are looked up by index.
const INDEXED_THREADS: usize = 1024;
const NO_LANE: LaneId = LaneId::MAX;

#[derive(Default)]
pub(super) struct Thread {
    pub id: ThreadId,
    pub depth: u32,
    /// The first event of the open transaction, or 0.
    pub begin: u64,
    pub label: Label,
    /// `None` until the open transaction closes a cycle.
    pub echoes: Option<Echoes>,
    /// The source of a later join.
    pub last: Access,
    /// Forks that the thread's next event comes after.
    pub forks: Vec<Access>,
    pub finished: bool,
}

pub(super) struct Threads {
    lanes: Vec<Thread>,
    indexed: [LaneId; INDEXED_THREADS],
    hashed: Table<u32, LaneId>,
    free: Vec<LaneId>,
    sweep_at: usize,
    unfinished: usize,
}

impl Threads {
    pub fn new() -> Self {
        Self {
            lanes: Vec::new(),
            indexed: [NO_LANE; INDEXED_THREADS],
            hashed: Table::default(),
            free: Vec::new(),
            sweep_at: FIRST_SWEEP,
            unfinished: 0,
        }
    }

    #[inline]
    pub fn find(&self, thread: ThreadId) -> Option<LaneId> {
        match self.indexed.get(thread.0 as usize) {
            Some(&lane) => (lane != NO_LANE).then_some(lane),
            None => self.hashed.get(&thread.0).copied(),
        }
    }

    /// May take the lane of any thread that is not live.
    #[inline]
    pub fn find_or_add(&mut self, thread: ThreadId, graph: &mut Graph) -> LaneId {
        self.find(thread).unwrap_or_else(|| self.add(thread, graph))
    }

    pub fn lane_ids(&self) -> core::ops::Range<LaneId> {
        0..self.lanes.len() as LaneId
    }

    pub fn unfinished(&self) -> usize {
        self.unfinished
    }

    pub fn finish(&mut self, lane: LaneId) {
        if !core::mem::replace(&mut self[lane].finished, true) {
            self.unfinished -= 1;
        }
    }

    #[cold]
    fn add(&mut self, thread: ThreadId, graph: &mut Graph) -> LaneId {
        if self.free.is_empty() && self.lanes.len() >= self.sweep_at {
            self.sweep(graph);
        }
        let lane = self.free.pop().unwrap_or_else(|| {
            graph.add_lane();
            self.lanes.push(Thread::default());
            self.lanes.len() as LaneId - 1
        });
        self[lane] = Thread {
            id: thread,
            ..Thread::default()
        };
        self.unfinished += 1;
        match self.indexed.get_mut(thread.0 as usize) {
            Some(slot) => *slot = lane,
            None => drop(self.hashed.insert(thread.0, lane)),
        }
        lane
    }

    /// Accesses that still name a freed lane are harmless: they predate all it will ever hold.
    fn sweep(&mut self, graph: &mut Graph) {
        graph.settle_horizons();
        for lane in self.lane_ids() {
            let thread = &self.lanes[lane as usize];
            if graph.is_lane_live(lane)
                || thread
                    .forks
                    .iter()
                    .any(|fork| graph.may_be_live(&fork.step))
            {
                continue;
            }
            match self.indexed.get_mut(thread.id.0 as usize) {
                Some(slot) => *slot = NO_LANE,
                None => drop(self.hashed.remove(&thread.id.0)),
            }
            self.finish(lane);
            self.free.push(lane);
        }
        self.sweep_at = FIRST_SWEEP.max(2 * (self.lanes.len() - self.free.len()));
    }
}

impl Index<LaneId> for Threads {
    type Output = Thread;

    #[inline]
    fn index(&self, lane: LaneId) -> &Thread {
        &self.lanes[lane as usize]
    }
}

impl IndexMut<LaneId> for Threads {
    #[inline]
    fn index_mut(&mut self, lane: LaneId) -> &mut Thread {
        &mut self.lanes[lane as usize]
    }
}
