//! The conflict graph of a totally ordered trace. A transaction leaves all clocks when it ends.

use alloc::vec::Vec;
use core::hint::select_unpredictable;

use super::access::{Access, SlotId, Step};
use crate::clock::{ClockUpdate, Clocks, Cycle, LinkId, NO_LINK, Now};
use crate::clock_index::{ClockIndex, IndexPool};
use crate::{Edge, Mode, ThreadId, Violation};

/// Few enough links to stay in the cache.
const FIRST_SWEEP: usize = 1 << 10;

/// A low watermark after every event.
const NOT_LIVE: u64 = u64::MAX;

#[derive(Clone, Copy, Default)]
struct Link {
    from: Access,
    to: Access,
}

#[derive(Default)]
struct ThreadSlot {
    clocks: Clocks,
    /// The first event of the slot's open transaction.
    opened_at: Option<u64>,
    /// Given to that transaction when the first edge leaves it. Most end before one does.
    clock_index: Option<ClockIndex>,
    /// Whether a transaction has left the clocks since the slot's low watermark was exact.
    watermark_is_stale: bool,
}

pub(super) struct Graph {
    mode: Mode,
    slots: Vec<ThreadSlot>,
    /// For each slot, an event before which none of its own is live.
    low_watermarks: Vec<u64>,
    open_transactions: usize,
    indices: IndexPool,
    /// For each clock index, the slots whose clocks hold it, its own first. Empty if it is free.
    reached: Vec<Vec<SlotId>>,
    /// Indexed by [`LinkId`], with a placeholder for [`NO_LINK`].
    links: Vec<Link>,
    sweep_links_at: usize,
    update: ClockUpdate,
    /// The best edge by which the current event closes a cycle.
    closing: Option<(Cycle, Link)>,
}

impl Graph {
    pub fn new(mode: Mode) -> Self {
        Self {
            mode,
            slots: Vec::new(),
            low_watermarks: Vec::new(),
            open_transactions: 0,
            indices: IndexPool::default(),
            reached: Vec::new(),
            links: alloc::vec![Link::default()],
            sweep_links_at: FIRST_SWEEP,
            update: ClockUpdate::default(),
            closing: None,
        }
    }

    pub fn open_transactions(&self) -> usize {
        self.open_transactions
    }

    pub fn slots(&self) -> usize {
        self.slots.len()
    }

    pub fn add_slot(&mut self) {
        self.slots.push(ThreadSlot::default());
        self.low_watermarks.push(NOT_LIVE);
    }

    /// Whether the slot's next event will be live.
    #[inline]
    pub fn is_slot_live(&self, slot: SlotId) -> bool {
        self.low_watermarks[slot as usize] != NOT_LIVE
    }

    /// Never wrongly false, and exact right after [`Self::refresh_watermarks`].
    #[inline]
    pub fn may_be_live(&self, step: &Step) -> bool {
        step.event >= self.low_watermarks[step.slot as usize]
    }

    /// Whether an edge from `step` to another thread's `slot` could matter. It has no branch,
    /// because either half alone is unpredictable.
    #[inline]
    pub fn may_reach(&self, step: &Step, slot: SlotId) -> bool {
        (step.slot != slot) & self.may_be_live(step)
    }

    pub fn refresh_watermarks(&mut self) {
        (0..self.slots.len()).for_each(|slot| self.refresh_watermark(slot));
    }

    #[inline(always)]
    fn refresh_watermark(&mut self, slot: usize) {
        let state = &mut self.slots[slot];
        if core::mem::take(&mut state.watermark_is_stale) {
            let entries = state.clocks.widest(self.mode).iter();
            let own = state.opened_at.unwrap_or(NOT_LIVE);
            self.low_watermarks[slot] =
                entries.fold(own, |least, (_, entry)| least.min(entry.since));
        }
    }

    #[inline]
    fn lower_watermark(&mut self, slot: SlotId, event: u64) {
        let low_watermark = &mut self.low_watermarks[slot as usize];
        *low_watermark = event.min(*low_watermark);
    }

    #[inline]
    pub fn open(&mut self, slot: SlotId, event: u64) {
        self.slots[slot as usize].opened_at = Some(event);
        self.lower_watermark(slot, event);
        self.open_transactions += 1;
    }

    /// Ends the slot's transaction. True if another thread conflicted with it while it was open.
    #[inline]
    pub fn close(&mut self, slot: SlotId) -> bool {
        let state = &mut self.slots[slot as usize];
        let Some(opened_at) = state.opened_at.take() else {
            return false;
        };
        self.open_transactions -= 1;
        let Some(index) = state.clock_index.take() else {
            self.note_departure(slot, opened_at);
            return false;
        };
        self.retire(index)
    }

    #[inline(never)]
    fn retire(&mut self, index: ClockIndex) -> bool {
        let overlapped = self.reached[index.as_usize()].len() > 1;
        while let Some(slot) = self.reached[index.as_usize()].pop() {
            let clocks = &mut self.slots[slot as usize].clocks;
            let since = clocks
                .widest(self.mode)
                .get(index)
                .map_or(0, |entry| entry.since);
            clocks.remove(index);
            self.note_departure(slot, since);
        }
        self.indices.give_back(index);
        overlapped
    }

    /// A transaction that reached the slot from `since` has ended. If others still do, the search
    /// for the new low watermark can wait.
    #[inline]
    fn note_departure(&mut self, slot: SlotId, since: u64) {
        let (state, low_watermark) = (
            &mut self.slots[slot as usize],
            &mut self.low_watermarks[slot as usize],
        );
        let is_reached = !state.clocks.widest(self.mode).is_empty();
        state.watermark_is_stale =
            is_reached & (state.watermark_is_stale | (since <= *low_watermark));
        *low_watermark = select_unpredictable(
            is_reached,
            *low_watermark,
            state.opened_at.unwrap_or(NOT_LIVE),
        );
    }

    /// Records that `from` conflicts with `to`, the current event.
    #[inline]
    pub fn order(&mut self, from: &Access, to: &Access) {
        if self.may_reach(&from.step, to.step.slot) {
            self.add_edge(from, to);
        }
    }

    /// [`Self::order`] for an earlier step on the object of `to`.
    #[inline]
    pub fn order_step(&mut self, from: &Step, to: &Access) {
        if self.may_reach(from, to.step.slot) {
            self.add_edge(
                &Access {
                    step: *from,
                    target: to.target,
                },
                to,
            );
        }
    }

    /// Enters the transaction of `step` into its slot's clocks, if it is open and not there yet.
    #[inline(always)]
    fn give_index(&mut self, step: &Step) {
        let state = &mut self.slots[step.slot as usize];
        if state.clock_index.is_some() || state.opened_at != Some(step.begin) {
            return;
        }
        let index = *state.clock_index.insert(self.indices.take());
        if index.as_usize() == self.reached.len() {
            self.reached.push(Vec::new());
        }
        self.reached[index.as_usize()].push(step.slot);
        state.clocks.open(self.mode, index, step.begin);
    }

    fn add_edge(&mut self, from: &Access, to: &Access) {
        self.give_index(&from.step);
        let source = &self.slots[from.step.slot as usize].clocks;
        let target = &self.slots[to.step.slot as usize];
        if let Some(cycle) = target
            .clock_index
            .and_then(|index| source.closes(from.step.event, index))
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
        source.find_update(from.step.event, &target.clocks, &mut self.update);
        if !self.update.is_empty() {
            self.propagate(from, to);
        } else {
            // Perhaps `from` only seemed live.
            self.refresh_watermark(from.step.slot as usize);
        }
    }

    fn propagate(&mut self, from: &Access, to: &Access) {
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
        let since = if self.update.transactions.is_empty() {
            to.step.event
        } else {
            transaction
        };
        self.lower_watermark(to.step.slot, since);
        let target = &mut self.slots[to.step.slot as usize];
        target.clocks.receive(
            &self.update,
            Now {
                epoch: to.step.event,
                transaction,
            },
            via,
        );
        for index in self.update.widest(self.mode) {
            self.reached[index.as_usize()].push(to.step.slot);
        }

        let Some(through) = target
            .clock_index
            .filter(|_| !self.update.transactions.is_empty())
        else {
            return;
        };
        for position in 1..self.reached[through.as_usize()].len() {
            let slot = self.reached[through.as_usize()][position];
            let clocks = &mut self.slots[slot as usize].clocks;
            let Some(entry) = clocks.transactions.get(through) else {
                continue;
            };
            for &index in &self.update.transactions {
                if clocks.inherit(index, entry) {
                    self.reached[index.as_usize()].push(slot);
                }
            }
        }
    }

    /// Keeps only the links that some clock refers to, which bounds their memory.
    #[cold]
    fn sweep_links(&mut self) {
        let old = core::mem::replace(&mut self.links, alloc::vec![Link::default()]);
        let mut moved: Vec<LinkId> = alloc::vec![NO_LINK; old.len()];
        let mut references = 0;
        for (index, slots) in self.indices.all().zip(&self.reached) {
            for slot in slots.iter().skip(1) {
                let clocks = &mut self.slots[*slot as usize].clocks;
                clocks.renumber_links(index, |via| {
                    if moved[via as usize] == NO_LINK {
                        moved[via as usize] = self.links.len() as LinkId;
                        self.links.push(old[via as usize]);
                    }
                    references += 1;
                    moved[via as usize]
                });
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
    pub fn take_cycle(&mut self, thread_of: impl Fn(SlotId) -> ThreadId) -> Option<Violation> {
        let (cycle, mut link) = self.closing.take()?;
        let home = link.to.step.slot;
        let index = self.slots[home as usize].clock_index?;
        let site = |access: &Access| access.site(thread_of(access.step.slot));
        let mut edges = Vec::new();
        loop {
            edges.push(Edge {
                from: site(&link.from),
                to: site(&link.to),
            });
            if link.from.step.slot == home {
                return Some(Violation::from_walk(edges, cycle == Cycle::Increasing));
            }
            let clock = self.slots[link.from.step.slot as usize]
                .clocks
                .holding(cycle);
            link = self.links[clock.get(index)?.via as usize];
        }
    }
}
