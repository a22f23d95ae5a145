//! The engine for a totally ordered trace.

mod access;
mod graph;
mod history;
mod index;
mod objects;
mod ranges;
mod readers;
mod table;
mod threads;

use alloc::vec::Vec;

use self::access::{Access, SlotId, Step};
use self::graph::Graph;
use self::objects::Objects;
use self::threads::Threads;
use crate::{Action, Event, Kind, Label, Location, Mode, ObjectId, Op, ThreadId, Violation};

/// How much checking the transactions of one label got.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Coverage {
    /// Times the scope was entered, nested or not.
    pub runs: u64,
    /// Finished transactions that another thread conflicted with while they were open.
    pub overlapped: u64,
}

/// Checks a trace one event at a time, in memory that does not grow with its length.
/// What a range of objects costs does not depend on how many they are.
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

    /// Takes the next event, and returns the cycle it closes unless that is a
    /// [duplicate](crate::Duplicates).
    #[inline(always)]
    pub fn process(&mut self, event: Event) -> Option<Violation> {
        self.events += 1;
        let slot = self.threads.find_or_add(event.thread, &mut self.graph);
        // The compiler would otherwise fold the kind into the match, as a branch for each.
        let (kind, location) = (core::hint::black_box(Kind::of(&event.op)), event.location);
        match event.op {
            op if self.threads[slot].skips_shortcuts => self.process_any(slot, op, location),
            // Mispredicted branches are most of the cost, so all of these take one path.
            Op::Read(ObjectId(target))
            | Op::Write(ObjectId(target))
            | Op::Acquire(ObjectId(target))
            | Op::Release(ObjectId(target))
            | Op::AcquireShared(ObjectId(target))
            | Op::ReleaseShared(ObjectId(target)) => {
                let step = self.step(slot, kind, target, location);
                let touched = self.objects.try_touch(&mut self.graph, step, target);
                let had_conflicts = touched.unwrap_or_else(|| self.touch_slowly(slot));
                (had_conflicts && self.graph.closed_a_cycle()).then(|| self.report(slot))?
            }
            Op::Begin(label) => {
                self.begin(slot, label);
                self.step(slot, kind, 0, location);
                None
            }
            Op::End => {
                self.step(slot, kind, 0, location);
                self.end(slot);
                None
            }
            op => self.process_any(slot, op, location),
        }
    }

    /// Drops every open transaction. Call it where events were lost: a lost end would glue two
    /// transactions into one and raise a false alarm.
    pub fn abandon(&mut self) {
        for slot in self.threads.slot_ids() {
            self.close(slot);
            self.threads[slot].depth = 0;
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
            .map_or(0, |slot| self.threads[slot].depth)
    }

    /// Indexed by [`Label`], up to the highest that has begun.
    pub fn coverage(&self) -> &[Coverage] {
        &self.coverage
    }

    /// Makes the current event the latest of its thread.
    #[inline(always)]
    fn step(&mut self, slot: SlotId, kind: Kind, target: u64, location: Location) -> Step {
        let thread = &mut self.threads[slot];
        let step = Step {
            event: self.events,
            location,
            begin: thread.begin,
            slot,
            label: thread.label,
            kind,
        };
        thread.last = Access { step, target };
        step
    }

    /// The general case, for which [`Self::process`] has shortcuts.
    #[inline(never)]
    fn process_any(&mut self, slot: SlotId, op: Op, location: Location) -> Option<Violation> {
        match op {
            Op::Begin(label) => self.begin(slot, label),
            Op::Split => self.split(slot),
            _ => {}
        }
        let target = target(op);
        let step = self.step(slot, Kind::of(&op), target, location);
        let access = Access { step, target };
        if !self.threads[slot].forks.is_empty() {
            self.follow_forks(&access);
        }
        match op {
            Op::Forget { first, len } => self.objects.forget(first.0, len),
            Op::Join(child) => self.join(&access, child),
            Op::ReadRange { len, .. } | Op::WriteRange { len, .. } => {
                self.objects.touch_range(&mut self.graph, step, target, len);
            }
            _ if access.action().object().is_some() => _ = self.touch_slowly(slot),
            _ => {}
        }
        let has_cycles = self.graph.closed_a_cycle() || self.threads[slot].duplicates.is_some();
        let violation = has_cycles.then(|| self.report(slot)).flatten();
        match op {
            Op::End => self.end(slot),
            Op::Exit => self.exit(slot),
            Op::Fork(child) => self.fork(&access, child),
            _ => {}
        }
        let thread = &mut self.threads[slot];
        thread.skips_shortcuts = !thread.forks.is_empty() || thread.duplicates.is_some();
        violation
    }

    /// Touches the object of the slot's latest event. It reads the event back, so that
    /// [`Self::process`] can keep its own copy in registers.
    #[cold]
    #[inline(never)]
    fn touch_slowly(&mut self, slot: SlotId) -> bool {
        let Access { step, target } = self.threads[slot].last;
        self.objects.touch(&mut self.graph, step, target)
    }

    /// The cycle that the slot's latest event closed, unless it is a duplicate.
    #[cold]
    fn report(&mut self, slot: SlotId) -> Option<Violation> {
        let thread = &mut self.threads[slot];
        thread.skips_shortcuts = true;
        let (duplicates, action) = (
            thread.duplicates.get_or_insert_default(),
            thread.last.action(),
        );
        if self.graph.closed_a_cycle() && !duplicates.is_new(action) {
            self.graph.discard_cycle();
        }
        if let Action::Release(lock) | Action::ReleaseShared(lock) = action {
            duplicates.released(lock);
        }
        self.graph.take_cycle(|slot| self.threads[slot].id)
    }

    #[inline]
    fn begin(&mut self, slot: SlotId, label: Label) {
        let index = label.0 as usize;
        if index >= self.coverage.len() {
            self.coverage.resize(index + 1, Coverage::default());
        }
        self.coverage[index].runs += 1;
        let thread = &mut self.threads[slot];
        thread.depth = thread.depth.saturating_add(1);
        if thread.depth == 1 {
            thread.label = label;
            self.open(slot);
        }
    }

    #[inline]
    fn end(&mut self, slot: SlotId) {
        let thread = &mut self.threads[slot];
        thread.depth = thread.depth.saturating_sub(1);
        if thread.depth == 0 {
            self.close(slot);
        }
    }

    fn split(&mut self, slot: SlotId) {
        if self.threads[slot].depth > 0 {
            self.close(slot);
            self.open(slot);
        }
    }

    #[inline]
    fn open(&mut self, slot: SlotId) {
        let thread = &mut self.threads[slot];
        thread.begin = self.events;
        self.graph.open(slot, self.events);
    }

    #[inline]
    fn close(&mut self, slot: SlotId) {
        let thread = &mut self.threads[slot];
        thread.begin = 0;
        thread.duplicates = None;
        if self.graph.close(slot) {
            self.coverage[thread.label.0 as usize].overlapped += 1;
        }
    }

    #[cold]
    fn exit(&mut self, slot: SlotId) {
        self.close(slot);
        self.threads[slot].depth = 0;
        self.threads.finish(slot);
    }

    #[cold]
    fn fork(&mut self, fork: &Access, child: ThreadId) {
        if self.graph.is_slot_live(fork.step.slot) {
            let slot = self.threads.find_or_add(child, &mut self.graph);
            self.threads[slot].skips_shortcuts = true;
            let forks = &mut self.threads[slot].forks;
            forks.retain(|earlier| earlier.step.slot != fork.step.slot);
            forks.push(*fork);
        }
    }

    #[cold]
    fn follow_forks(&mut self, first: &Access) {
        for fork in core::mem::take(&mut self.threads[first.step.slot].forks) {
            self.graph.order(&fork, first);
        }
    }

    #[cold]
    fn join(&mut self, join: &Access, child: ThreadId) {
        if let Some(slot) = self.threads.find(child) {
            self.graph.order(&self.threads[slot].last, join);
            self.threads.finish(slot);
        }
    }
}

/// The object or thread that `op` acts on, or the first of its range.
fn target(op: Op) -> u64 {
    match op {
        Op::Read(id)
        | Op::Write(id)
        | Op::Acquire(id)
        | Op::Release(id)
        | Op::AcquireShared(id)
        | Op::ReleaseShared(id)
        | Op::ReadRange { first: id, .. }
        | Op::WriteRange { first: id, .. } => id.0,
        Op::Fork(child) | Op::Join(child) => child.0.into(),
        Op::Begin(_) | Op::End | Op::Split | Op::Exit | Op::Forget { .. } | Op::Other => 0,
    }
}
