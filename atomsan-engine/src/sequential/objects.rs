//! The latest accesses to each variable and lock: the paper's algorithm 1, for live accesses only.

use alloc::vec::Vec;

use super::access::{Access, Step};
use super::graph::Graph;
use super::index::Index;
use super::readers::{ListId, Readers};

/// Below this many objects, sweeping out dead ones costs more than it saves.
const FIRST_SWEEP: usize = 1 << 15;

#[derive(Default)]
struct Object {
    /// The latest read and the latest write, so that `usize::from(is_write)` picks one. The read
    /// may be older than the write, but only if it is dead or of the same thread.
    latest: [Step; 2],
    id: u64,
    /// Other threads' reads since the write.
    earlier_reads: Option<ListId>,
}

pub(super) struct Objects {
    objects: Vec<Object>,
    index: Index,
    readers: Readers,
    sweep_at: usize,
}

impl Objects {
    pub fn new() -> Self {
        Self {
            objects: Vec::new(),
            index: Index::default(),
            readers: Readers::default(),
            sweep_at: FIRST_SWEEP,
        }
    }

    /// Orders `step`, the current event, after all that it conflicts with on the object `id`.
    /// False if it surely added no edge.
    #[inline(always)]
    pub fn touch(&mut self, graph: &mut Graph, step: Step, id: u64) -> bool {
        let Some(object) = self.objects.get_mut(self.index.position(id)) else {
            if graph.is_slot_live(step.slot) {
                self.create(graph, id).latest[usize::from(step.kind.is_exclusive())] = step;
            }
            return false;
        };
        let (is_write, [read, write]) = (step.kind.is_exclusive(), &object.latest);
        let has_conflicts = graph.may_reach(read, step.slot)
            | graph.may_reach(write, step.slot)
            | (is_write & object.earlier_reads.is_some());
        if has_conflicts {
            object.follow_others(graph, &mut self.readers, &Access { step, target: id });
        }
        object.latest[usize::from(is_write)] = step;
        has_conflicts
    }

    pub fn forget(&mut self, first: u64, len: u64) {
        if len > self.objects.len() as u64 {
            return self.retain(|object, _| object.id.wrapping_sub(first) >= len);
        }
        for offset in 0..len {
            let position = self.index.position(first.wrapping_add(offset));
            if position < self.objects.len() {
                self.remove(position);
            }
        }
    }

    /// Sweeps whenever the objects have doubled, so that memory follows the live ones.
    #[inline(never)]
    fn create(&mut self, graph: &mut Graph, id: u64) -> &mut Object {
        if self.objects.len() >= self.sweep_at {
            graph.refresh_watermarks();
            self.retain(|object, earlier_reads| {
                object
                    .latest
                    .iter()
                    .chain(earlier_reads)
                    .any(|step| graph.may_be_live(step))
            });
            self.sweep_at = FIRST_SWEEP.max(2 * self.objects.len());
        }
        self.index.insert(id, self.objects.len());
        self.objects.push_mut(Object {
            id,
            ..Object::default()
        })
    }

    /// From the back, so that few survivors have to move.
    fn retain(&mut self, keep: impl Fn(&Object, &[Step]) -> bool) {
        for position in (0..self.objects.len()).rev() {
            let object = &self.objects[position];
            if !keep(object, self.readers.reads(object.earlier_reads)) {
                self.remove(position);
            }
        }
    }

    fn remove(&mut self, position: usize) {
        let removed = self.objects.swap_remove(position);
        self.readers.give_back(removed.earlier_reads);
        self.index.remove(removed.id);
        if let Some(moved) = self.objects.get(position) {
            self.index.insert(moved.id, position);
        }
    }
}

impl Object {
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
}
