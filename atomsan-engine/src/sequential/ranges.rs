//! The histories of objects that were accessed as ranges, at a cost that is independent of length.
//!
//! Consecutive objects with the same history share one *segment*. An access splits the segments
//! at its two ends, touches those between once each, and joins those that it has made alike.
//! That adds the same edges as touching every object in turn, because within a segment the later
//! objects would only repeat the edges of the first.

use alloc::collections::BTreeMap;
use alloc::vec::Vec;

use super::access::Step;
use super::graph::Graph;
use super::history::History;
use super::readers::Readers;

/// Below this many segments, sweeping out dead ones costs more than it saves.
const FIRST_SWEEP: usize = 1 << 10;

/// The objects from `first` to `last`. Both are included, so that the highest id can be.
#[derive(Clone, Copy)]
pub(super) struct Span {
    pub first: u64,
    pub last: u64,
}

impl Span {
    pub fn single(id: u64) -> Self {
        Self {
            first: id,
            last: id,
        }
    }

    /// The spans of `len` objects from `first`: two if their ids wrap around, and none if 0.
    pub fn covering(first: u64, len: u64) -> impl Iterator<Item = Self> + Clone {
        let last = first.wrapping_add(len).wrapping_sub(1);
        let (count, end) = match len {
            0 => (0, last),
            _ if first <= last => (1, last),
            _ => (2, u64::MAX),
        };
        [Self { first, last: end }, Self { first: 0, last }]
            .into_iter()
            .take(count)
    }

    pub fn ids(self) -> core::ops::RangeInclusive<u64> {
        self.first..=self.last
    }
}

struct Segment {
    last: u64,
    history: History,
}

#[derive(Default)]
pub(super) struct Ranges {
    /// By first object. They do not overlap.
    segments: BTreeMap<u64, Segment>,
    /// How many segments the last sweep left.
    survivors: usize,
}

impl Ranges {
    /// Orders `step`, the current event, after all that it conflicts with in `span`. It is stored
    /// throughout the span if it is live by then.
    pub fn touch(&mut self, graph: &mut Graph, readers: &mut Readers, step: Step, span: Span) {
        match self.segments.range_mut(..=span.last).next_back() {
            // A variable is usually accessed whole.
            Some((&first, segment)) if (first, segment.last) == (span.first, span.last) => {
                segment.history.touch(graph, readers, step, first);
                return;
            }
            Some((_, segment)) if segment.last >= span.first => {
                self.touch_overlapping(graph, readers, step, span);
            }
            _ if graph.is_slot_live(step.slot) => self.insert(span, History::of(step)),
            _ => {}
        }
        if self.segments.len() >= FIRST_SWEEP.max(2 * self.survivors) {
            self.sweep(graph, readers);
        }
    }

    fn touch_overlapping(
        &mut self,
        graph: &mut Graph,
        readers: &mut Readers,
        step: Step,
        span: Span,
    ) {
        // A segment that is left with `step` alone is removed, and becomes part of a gap.
        self.remove_if(span, readers, |first, history, readers| {
            history.touch(graph, readers, step, first);
            history.is_only(&step, graph, readers)
        });

        let (mut gaps, mut joined) = (Vec::new(), Vec::new());
        let mut previous: Option<&mut Segment> = None;
        for (&first, segment) in self.segments.range_mut(span.ids()) {
            let next = previous.as_ref().map_or(span.first, |it| it.last + 1);
            if next < first {
                gaps.push(Span {
                    first: next,
                    last: first - 1,
                });
            } else if let Some(previous) = &mut previous
                && previous.history.is_same(&segment.history, readers)
            {
                previous.last = segment.last;
                segment.history.release(readers);
                joined.push(first);
                continue;
            }
            previous = Some(segment);
        }
        let rest = match previous {
            None => Some(span),
            Some(it) => (it.last < span.last).then(|| Span {
                first: it.last + 1,
                ..span
            }),
        };
        for first in joined {
            self.segments.remove(&first);
        }
        if graph.is_slot_live(step.slot) {
            for gap in gaps.into_iter().chain(rest) {
                self.insert(gap, History::of(step));
            }
        }
    }

    /// No segment may overlap `span`.
    pub fn insert(&mut self, span: Span, history: History) {
        let last = span.last;
        self.segments.insert(span.first, Segment { last, history });
    }

    /// Takes the object `id` out of its segment, if it is in one.
    pub fn take(&mut self, id: u64, readers: &mut Readers) -> Option<History> {
        let (_, segment) = self.segments.range(..=id).next_back()?;
        if segment.last < id {
            return None;
        }
        self.split_around(Span::single(id), readers);
        Some(self.segments.remove(&id)?.history)
    }

    pub fn forget(&mut self, span: Span, readers: &mut Readers) {
        self.remove_if(span, readers, |_, _, _| true);
    }

    /// Calls `choose` on each part of a segment that lies in `span`, in ascending order.
    fn remove_if(
        &mut self,
        span: Span,
        readers: &mut Readers,
        mut choose: impl FnMut(u64, &mut History, &mut Readers) -> bool,
    ) {
        self.split_around(span, readers);
        let removed = self.segments.extract_if(span.ids(), |&first, segment| {
            let is_chosen = choose(first, &mut segment.history, readers);
            if is_chosen {
                segment.history.release(readers);
            }
            is_chosen
        });
        removed.for_each(drop);
    }

    /// Afterwards each segment is either inside `span` or outside it.
    fn split_around(&mut self, span: Span, readers: &mut Readers) {
        for first in [Some(span.first), span.last.checked_add(1)]
            .into_iter()
            .flatten()
        {
            if let Some((_, segment)) = self.segments.range_mut(..first).next_back()
                && segment.last >= first
            {
                let last = core::mem::replace(&mut segment.last, first - 1);
                let history = segment.history.duplicate(readers);
                self.insert(Span { first, last }, history);
            }
        }
    }

    /// Runs whenever the segments have doubled, so that memory follows the live ones.
    #[cold]
    fn sweep(&mut self, graph: &mut Graph, readers: &mut Readers) {
        graph.refresh_watermarks();
        let all = Span {
            first: 0,
            last: u64::MAX,
        };
        self.remove_if(all, readers, |_, history, readers| {
            !history.may_be_live(graph, readers)
        });
        self.survivors = self.segments.len();
    }
}
