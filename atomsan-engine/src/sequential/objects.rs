//! The history of every variable and lock that has a live access.
//!
//! A history is in one of two places, according to how its object was last accessed: on its own
//! in a table, which is fastest, or in [`Ranges`]. An access of the other kind moves it.

use alloc::vec::Vec;

use super::access::Step;
use super::graph::Graph;
use super::history::History;
use super::index::Index;
use super::ranges::{Ranges, Span};
use super::readers::Readers;

/// Below this many objects, sweeping out dead ones costs more than it saves. Many more would not
/// stay in the processor's cache.
const FIRST_SWEEP: usize = 10_000;

struct Object {
    history: History,
    id: u64,
}

pub(super) struct Objects {
    objects: Vec<Object>,
    index: Index,
    /// `None` until the first access to a range.
    ranges: Option<Ranges>,
    readers: Readers,
    sweep_at: usize,
}

impl Objects {
    pub fn new() -> Self {
        Self {
            objects: Vec::new(),
            index: Index::default(),
            ranges: None,
            readers: Readers::default(),
            sweep_at: FIRST_SWEEP,
        }
    }

    /// Orders `step`, the current event, after all that it conflicts with on the object `id`.
    /// False if it surely added no edge.
    #[inline]
    pub fn touch(&mut self, graph: &mut Graph, step: Step, id: u64) -> bool {
        self.try_touch(graph, step, id)
            .unwrap_or_else(|| self.touch_among_ranges(graph, step, id))
    }

    /// The fast path of [`Self::touch`]. It does nothing and gives `None` if `id` may be in a range.
    #[inline(always)]
    pub fn try_touch(&mut self, graph: &mut Graph, step: Step, id: u64) -> Option<bool> {
        let Some(object) = self.objects.get_mut(self.index.position(id)) else {
            if self.ranges.is_some() {
                return None;
            }
            if graph.is_slot_live(step.slot) {
                self.create(graph, id).store(step);
            }
            return Some(false);
        };
        Some(object.history.touch(graph, &mut self.readers, step, id))
    }

    fn touch_among_ranges(&mut self, graph: &mut Graph, step: Step, id: u64) -> bool {
        let ranges = self.ranges.as_mut();
        let taken = ranges.and_then(|ranges| ranges.take(id, &mut self.readers));
        if taken.is_none() && !graph.is_slot_live(step.slot) {
            return false;
        }
        let mut history = taken.unwrap_or_default();
        let had_conflicts = history.touch(graph, &mut self.readers, step, id);
        *self.create(graph, id) = history;
        had_conflicts
    }

    /// [`Self::touch`] for the `len` objects from `first`.
    pub fn touch_range(&mut self, graph: &mut Graph, step: Step, first: u64, len: u32) {
        let spans = Span::covering(first, len.into());
        let was_live = graph.is_slot_live(step.slot);
        for span in spans.clone() {
            self.touch_span(graph, step, span);
        }
        // If a later object made the event live, the earlier ones have yet to store it.
        if !was_live && graph.is_slot_live(step.slot) {
            spans.for_each(|span| self.touch_span(graph, step, span));
        }
    }

    fn touch_span(&mut self, graph: &mut Graph, step: Step, span: Span) {
        while let Some(position) = self.index.first_in(span) {
            let Object { history, id } = self.remove(position);
            self.ranges
                .get_or_insert_default()
                .insert(Span::single(id), history);
        }
        self.ranges
            .get_or_insert_default()
            .touch(graph, &mut self.readers, step, span);
    }

    pub fn forget(&mut self, first: u64, len: u64) {
        for span in Span::covering(first, len) {
            if let Some(ranges) = &mut self.ranges {
                ranges.forget(span, &mut self.readers);
            }
            while let Some(position) = self.index.first_in(span) {
                self.remove(position).history.release(&mut self.readers);
            }
        }
    }

    /// Sweeps whenever the objects have doubled, so that memory follows the live ones.
    #[inline(never)]
    fn create(&mut self, graph: &mut Graph, id: u64) -> &mut History {
        if self.objects.len() >= self.sweep_at {
            self.sweep(graph);
        }
        self.index.insert(id, self.objects.len());
        let history = History::default();
        &mut self.objects.push_mut(Object { history, id }).history
    }

    /// Most objects are dead by now, so the index is built again from the others.
    #[cold]
    fn sweep(&mut self, graph: &mut Graph) {
        graph.refresh_watermarks();
        self.objects.retain_mut(|Object { history, id }| {
            let is_live = history.may_be_live(graph, &self.readers);
            if !is_live {
                history.release(&mut self.readers);
                self.index.remove_before_rebuilding(*id);
            }
            is_live
        });
        self.sweep_at = FIRST_SWEEP.max(2 * self.objects.len());
        self.index
            .rebuild(self.objects.iter().map(|it| it.id), self.sweep_at);
    }

    #[inline(always)]
    fn remove(&mut self, position: usize) -> Object {
        let removed = self.objects.swap_remove(position);
        self.index.remove(removed.id);
        if let Some(moved) = self.objects.get(position) {
            self.index.set_position(moved.id, position);
        }
        removed
    }
}
