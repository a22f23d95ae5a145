//! The engine for a totally ordered trace.

mod access;
mod graph;
mod objects;
mod table;
mod threads;

use alloc::vec::Vec;

use self::access::{Access, Kind, LaneId};
use self::graph::Graph;
use self::objects::Objects;
use self::threads::Threads;
use crate::{Echoes, Event, Label, Mode, ObjectId, Op, ThreadId, Violation};

/// How much checking the transactions of one label got.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Coverage {
    /// Times the scope was entered, nested or not.
    pub runs: u64,
    /// Finished transactions that another thread conflicted with while they were open.
    pub overlapped: u64,
}

/// Checks a trace one event at a time, in memory that does not grow with its length.
///
/// The first violation comes at exactly the event that makes the trace unserializable, and every
/// later one is a real cycle too. Ill-formed traces are fine: locks need no matching release, an
/// unmatched end does nothing, and a thread may run before its fork or after its join.
pub struct Engine {
    events: u64,
    graph: Graph,
    objects: Objects,
    threads: Threads,
    coverage: Vec<Coverage>,
}

impl Engine {
    pub fn new(mode: Mode) -> Self {
        Self {
            events: 0,
            graph: Graph::new(mode),
            objects: Objects::new(),
            threads: Threads::new(),
            coverage: Vec::new(),
        }
    }

    /// Takes the next event, and returns the cycle it closes unless that is an [echo](Echoes).
    #[inline]
    pub fn process(&mut self, event: Event) -> Option<Violation> {
        self.events += 1;
        let lane = self.threads.find_or_add(event.thread, &mut self.graph);
        match event.op {
            Op::Begin(label) => self.begin(lane, label),
            Op::Split => self.split(lane),
            _ => {}
        }

        let (kind, target) = kind_and_target(event.op);
        let thread = &self.threads[lane];
        let access = Access {
            event: self.events,
            location: event.location,
            begin: thread.begin,
            target,
            lane,
            label: thread.label,
            kind,
        };
        if !thread.forks.is_empty() {
            self.follow_forks(&access);
        }
        self.threads[lane].last = access;
        self.find_conflicts(event.op, &access);
        let violation = if self.graph.closed_a_cycle() {
            self.report(&access)
        } else {
            None
        };

        match event.op {
            Op::End => self.end(lane),
            Op::Exit => self.exit(lane),
            Op::Release(lock) | Op::ReleaseShared(lock) => self.threads[lane].echoes.released(lock),
            Op::Fork(child) => self.fork(&access, child),
            _ => {}
        }
        violation
    }

    /// Drops every open transaction. Call it where events were lost: a lost end would glue two
    /// transactions into one and raise a false alarm.
    pub fn abandon(&mut self) {
        for lane in self.threads.lane_ids() {
            self.close(lane);
            self.threads[lane].depth = 0;
        }
    }

    /// How many events were processed, which is also the number of the latest.
    pub fn events(&self) -> u64 {
        self.events
    }

    /// Threads that the engine keeps state for and that have neither exited nor been joined.
    pub fn live_threads(&self) -> usize {
        self.threads.unfinished()
    }

    /// How many transactions are open. Memory can grow with the square of this.
    pub fn open_transactions(&self) -> usize {
        self.graph.open_transactions()
    }

    /// How many atomic scopes the thread is inside.
    #[inline]
    pub fn depth(&self, thread: ThreadId) -> u32 {
        self.threads
            .find(thread)
            .map_or(0, |lane| self.threads[lane].depth)
    }

    /// Indexed by [`Label`], up to the highest that has begun.
    pub fn coverage(&self) -> &[Coverage] {
        &self.coverage
    }

    #[inline]
    fn find_conflicts(&mut self, op: Op, access: &Access) {
        let graph = &mut self.graph;
        match op {
            Op::Read(_) | Op::AcquireShared(_) | Op::ReleaseShared(_) => {
                self.objects.read(graph, access)
            }
            Op::Write(_) | Op::Acquire(_) | Op::Release(_) => self.objects.write(graph, access),
            Op::ReadRange { len, .. } => self.each_byte(access, len, Objects::read),
            Op::WriteRange { len, .. } => self.each_byte(access, len, Objects::write),
            Op::Forget { first, len } => self.objects.forget(first.0, len),
            Op::Join(child) => self.join(access, child),
            Op::Begin(_) | Op::End | Op::Split | Op::Fork(_) | Op::Exit | Op::Other => {}
        }
    }

    #[inline(never)]
    fn each_byte(
        &mut self,
        access: &Access,
        len: u32,
        touch: impl Fn(&mut Objects, &mut Graph, &Access),
    ) {
        loop {
            let was_live = self.graph.is_lane_live(access.lane);
            for offset in 0..u64::from(len) {
                let byte = Access {
                    target: access.target.wrapping_add(offset),
                    ..*access
                };
                touch(&mut self.objects, &mut self.graph, &byte);
            }
            // If a later byte made the event live, the earlier ones have yet to be stored.
            if was_live || !self.graph.is_lane_live(access.lane) {
                return;
            }
        }
    }

    #[cold]
    fn report(&mut self, access: &Access) -> Option<Violation> {
        if !self.threads[access.lane]
            .echoes
            .is_news(access.kind.on(access.target))
        {
            self.graph.discard_cycle();
            return None;
        }
        self.graph.take_cycle(|lane| self.threads[lane].id)
    }

    #[inline]
    fn begin(&mut self, lane: LaneId, label: Label) {
        let index = label.0 as usize;
        if index >= self.coverage.len() {
            self.coverage.resize(index + 1, Coverage::default());
        }
        self.coverage[index].runs += 1;
        let thread = &mut self.threads[lane];
        thread.depth = thread.depth.saturating_add(1);
        if thread.depth == 1 {
            thread.label = label;
            self.open(lane);
        }
    }

    #[inline]
    fn end(&mut self, lane: LaneId) {
        let thread = &mut self.threads[lane];
        thread.depth = thread.depth.saturating_sub(1);
        if thread.depth == 0 {
            self.close(lane);
        }
    }

    fn split(&mut self, lane: LaneId) {
        if self.threads[lane].depth > 0 {
            self.close(lane);
            self.open(lane);
        }
    }

    #[inline]
    fn open(&mut self, lane: LaneId) {
        let thread = &mut self.threads[lane];
        thread.begin = self.events;
        thread.echoes = Echoes::default();
        self.graph.open(lane, self.events);
    }

    #[inline]
    fn close(&mut self, lane: LaneId) {
        let thread = &mut self.threads[lane];
        thread.begin = 0;
        if self.graph.close(lane) {
            self.coverage[thread.label.0 as usize].overlapped += 1;
        }
    }

    #[cold]
    fn exit(&mut self, lane: LaneId) {
        self.close(lane);
        self.threads[lane].depth = 0;
        self.threads.finish(lane);
    }

    #[cold]
    fn fork(&mut self, fork: &Access, child: ThreadId) {
        if self.graph.is_lane_live(fork.lane) {
            let lane = self.threads.find_or_add(child, &mut self.graph);
            let forks = &mut self.threads[lane].forks;
            forks.retain(|earlier| earlier.lane != fork.lane);
            forks.push(*fork);
        }
    }

    #[cold]
    fn follow_forks(&mut self, first: &Access) {
        for fork in core::mem::take(&mut self.threads[first.lane].forks) {
            self.graph.order(&fork, first);
        }
    }

    #[cold]
    fn join(&mut self, join: &Access, child: ThreadId) {
        if let Some(lane) = self.threads.find(child) {
            self.graph.order(&self.threads[lane].last, join);
            self.threads.finish(lane);
        }
    }
}

#[inline]
fn kind_and_target(op: Op) -> (Kind, u64) {
    match op {
        Op::Read(ObjectId(id))
        | Op::ReadRange {
            first: ObjectId(id),
            ..
        } => (Kind::Read, id),
        Op::Write(ObjectId(id))
        | Op::WriteRange {
            first: ObjectId(id),
            ..
        } => (Kind::Write, id),
        Op::Acquire(lock) => (Kind::Acquire, lock.0),
        Op::Release(lock) => (Kind::Release, lock.0),
        Op::AcquireShared(lock) => (Kind::AcquireShared, lock.0),
        Op::ReleaseShared(lock) => (Kind::ReleaseShared, lock.0),
        Op::Fork(child) => (Kind::Fork, u64::from(child.0)),
        Op::Join(child) => (Kind::Join, u64::from(child.0)),
        Op::Begin(_) | Op::Split => (Kind::Begin, 0),
        Op::End => (Kind::End, 0),
        Op::Exit => (Kind::Exit, 0),
        Op::Forget { .. } | Op::Other => (Kind::Other, 0),
    }
}
