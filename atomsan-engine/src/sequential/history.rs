//! The latest accesses to one object: the paper's algorithm 1, for live accesses only.

use super::access::{Access, Step};
use super::graph::Graph;
use super::readers::{ListId, Readers};

#[derive(Default)]
pub(super) struct History {
    /// The latest read and the latest write, so that `usize::from(is_write)` picks one. The read
    /// may be older than the write, but only if it is dead or of the same thread.
    latest: [Step; 2],
    /// Other threads' reads since the write.
    earlier_reads: Option<ListId>,
}

impl History {
    /// The history of an object that only `step` has accessed.
    #[inline]
    pub fn of(step: Step) -> Self {
        let mut history = Self::default();
        history.store(step);
        history
    }

    /// Orders `step`, the current event, after all that it conflicts with here, and stores it.
    /// The edges name the object `id`. False if it surely added no edge.
    #[inline(always)]
    pub fn touch(&mut self, graph: &mut Graph, readers: &mut Readers, step: Step, id: u64) -> bool {
        let (is_write, [read, write]) = (step.kind.is_exclusive(), &self.latest);
        let has_conflicts = graph.may_reach(read, step.slot)
            | graph.may_reach(write, step.slot)
            | (is_write & self.earlier_reads.is_some());
        if has_conflicts {
            self.follow_others(graph, readers, &Access { step, target: id });
        }
        self.store(step);
        has_conflicts
    }

    #[inline(always)]
    pub fn store(&mut self, step: Step) {
        self.latest[usize::from(step.kind.is_exclusive())] = step;
    }

    /// Adds the edges into `access`, and makes room for it in `latest`.
    #[inline(never)]
    fn follow_others(&mut self, graph: &mut Graph, readers: &mut Readers, access: &Access) {
        let [read, write] = &mut self.latest;
        graph.order_step(write, access);
        if !access.step.kind.is_exclusive() {
            if graph.may_reach(read, access.step.slot) {
                readers.push(&mut self.earlier_reads, *read, graph);
            }
            return;
        }
        graph.order_step(read, access);
        read.event = 0;
        // Newest first, so that a report shows a thread's latest read.
        for earlier in readers.reads(self.earlier_reads).iter().rev() {
            graph.order_step(earlier, access);
        }
        readers.give_back(self.earlier_reads.take());
    }

    #[inline]
    fn steps<'a>(&'a self, readers: &'a Readers) -> impl Iterator<Item = &'a Step> {
        self.latest.iter().chain(readers.reads(self.earlier_reads))
    }

    #[inline]
    pub fn may_be_live(&self, graph: &Graph, readers: &Readers) -> bool {
        let [read, write] = &self.latest;
        graph.may_be_live(read) | graph.may_be_live(write)
            || readers
                .reads(self.earlier_reads)
                .iter()
                .any(|step| graph.may_be_live(step))
    }

    /// Whether `step`, which has just been stored, is all that can still matter here. A write
    /// makes the earlier reads of its own transaction redundant.
    pub fn is_only(&self, step: &Step, graph: &Graph, readers: &Readers) -> bool {
        let is_redundant =
            |old: &Step| step.kind.is_exclusive() && step.begin != 0 && old.begin == step.begin;
        self.steps(readers)
            .all(|old| old.event == step.event || is_redundant(old) || !graph.may_be_live(old))
    }

    pub fn is_same(&self, other: &Self, readers: &Readers) -> bool {
        let [ours, theirs] = [self, other].map(|it| it.steps(readers).map(|step| step.event));
        ours.eq(theirs)
    }

    pub fn duplicate(&self, readers: &mut Readers) -> Self {
        Self {
            latest: self.latest,
            earlier_reads: self.earlier_reads.map(|list| readers.duplicate(list)),
        }
    }

    /// Must be called before a history is dropped, so that its list of readers is reused.
    #[inline]
    pub fn release(&mut self, readers: &mut Readers) {
        readers.give_back(self.earlier_reads.take());
    }
}
