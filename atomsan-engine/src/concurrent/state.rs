//! What a thread slot's lock guards: its clocks, and the edges that their entries refer to.
//!
//! Ending a transaction is a single store, so the entries that it left in the clocks become
//! *stale*. [`State::refresh`] recognises them by their [`Tag`] and removes them.

use alloc::vec::Vec;

use smallvec::SmallVec;

use super::sync::{Arc, Ordering};
use super::tag::{OPEN, Progress, Tag};
use crate::clock::{ClockUpdate, Clocks, Cycle, LinkId, NO_LINK, Now};
use crate::clock_index::{ClockIndex, IndexMap};
use crate::{Edge, Mode};

/// Below this many links, sweeping out the unused ones costs more than it saves.
const FIRST_SWEEP: usize = 16;

/// An edge into this slot.
#[derive(Clone, Copy)]
pub(super) struct Link {
    /// The rank of the slot that it leaves.
    pub source: usize,
    pub edge: Edge,
}

/// Says that some transactions have come to reach `through`, and so all that it reaches.
pub(super) struct Propagation {
    through: (ClockIndex, Tag),
    transactions: SmallVec<[(ClockIndex, Tag); 4]>,
}

impl Propagation {
    pub fn size(&self) -> usize {
        self.transactions.len()
    }
}

pub(super) struct State {
    mode: Mode,
    pub clocks: Clocks,
    /// Where the thread's transactions go in every clock. `None` once it has finished.
    pub clock_index: Option<ClockIndex>,
    /// How much of the graph's log the clocks have inherited.
    pub replayed: u64,
    /// For each clock index that is in the clocks, which transaction its entries are for.
    tags: IndexMap<Tag>,
    /// The link with id `n` is at position `n - 1`.
    links: Vec<Link>,
    sweep_links_at: usize,
    /// The least `since` of another thread's entries, and whose it is. That entry may be stale.
    earliest: Option<(u64, ClockIndex)>,
}

impl State {
    pub fn new(mode: Mode, index: ClockIndex, replayed: u64) -> Self {
        Self {
            mode,
            clocks: Clocks::default(),
            clock_index: Some(index),
            replayed,
            tags: IndexMap::default(),
            links: Vec::new(),
            sweep_links_at: FIRST_SWEEP,
            earliest: None,
        }
    }

    /// The clock index of the thread's own transaction, if one was open at the last refresh.
    pub fn open_index(&self) -> Option<ClockIndex> {
        self.clock_index
            .filter(|index| self.clocks.events.contains(*index))
    }

    /// `index` must be in the clocks.
    pub fn tag(&self, index: ClockIndex) -> &Tag {
        self.tags.get(index)
    }

    fn tag_mut(&mut self, index: ClockIndex) -> &mut Tag {
        self.tags.get_mut(index)
    }

    /// No other thread's transaction reaches an epoch below this.
    pub fn low_watermark(&self) -> u64 {
        self.earliest.map_or(u64::MAX, |(since, _)| since)
    }

    /// The transaction that sets the low watermark. Ask right after a refresh.
    pub fn earliest(&self) -> Option<&Tag> {
        self.earliest.map(|(_, index)| self.tag(index))
    }

    /// The last edge of the path from `index`, or `None` if that is the thread's own transaction.
    pub fn link(&self, cycle: Cycle, index: ClockIndex) -> Option<Link> {
        let via = self.clocks.holding(cycle).get(index)?.via;
        (via != NO_LINK).then(|| self.links[via as usize - 1])
    }

    /// Removes the stale entries, and enters the open transaction of `own`, this slot's thread.
    /// A stale entry stays if the log has grown, which `log_len` tells.
    pub fn refresh(&mut self, own: &Arc<Progress>, log_len: impl Fn() -> u64) {
        let latest = own.latest.load(Ordering::Acquire);
        let mut earliest: Option<(u64, ClockIndex)> = None;
        self.clocks.retain(self.mode, |index, entry| {
            let stays = self.tags.get(index).is_open() || log_len() != self.replayed;
            let is_earlier = earliest.is_none_or(|(since, _)| entry.since < since);
            if stays && is_earlier && entry.via != NO_LINK {
                earliest = Some((entry.since, index));
            }
            stays
        });
        self.earliest = earliest;
        if earliest.is_none() {
            self.links.clear();
        }
        if let Some(index) = self.clock_index
            && latest & OPEN != 0
            && self.open_index().is_none()
        {
            self.tag_mut(index).set_parts(latest, Some(own));
            let since = own.since.load(Ordering::Acquire).min(latest >> 1);
            self.clocks.open(self.mode, index, since);
        }
    }

    /// Records `link`, which brings `update` from the slot of `source`.
    pub fn receive(&mut self, source: &Self, update: &ClockUpdate, now: Now, link: Link) {
        if self.links.len() >= self.sweep_links_at {
            self.sweep_links();
        }
        self.links.push(link);
        self.clocks.receive(update, now, self.links.len() as LinkId);
        let added = update.widest(self.mode);
        for &index in added.iter().rev() {
            self.tag_mut(index).set(source.tag(index));
        }
        if let Some(&index) = added.first()
            && let Some(entry) = self.clocks.widest(self.mode).get(index)
            && entry.since < self.low_watermark()
        {
            self.earliest = Some((entry.since, index));
        }
    }

    /// What other slots must inherit after this one has received `update`, if anything.
    pub fn propagation(&self, update: &ClockUpdate) -> Option<Propagation> {
        let tagged = |index| (index, self.tag(index).clone());
        let through = self.open_index()?;
        (!update.transactions.is_empty()).then(|| Propagation {
            through: tagged(through),
            transactions: update.transactions.iter().copied().map(tagged).collect(),
        })
    }

    /// Replays one record of the log, whether or not its transactions are still open. The low
    /// watermark stands, because the new entries reach no further back than that of `through`.
    pub fn inherit(&mut self, propagation: &Propagation) {
        let (through, through_tag) = &propagation.through;
        let entry = self.clocks.transactions.get(*through);
        let Some(entry) = entry.filter(|_| self.tag(*through) == through_tag) else {
            return;
        };
        for (index, tag) in &propagation.transactions {
            if self.clocks.transactions.contains(*index) && self.tag(*index) != tag {
                // Of two transactions with one clock index, only the later can still matter. If
                // they are of different slots, that is the log's: it was open when the record was
                // made, and an index changes hands only under the lock that appending holds.
                if self.tag(*index).follows(tag) {
                    continue;
                }
                self.clocks.remove(*index);
            }
            if self.clocks.inherit(*index, entry) {
                self.tag_mut(*index).set(tag);
            }
        }
    }

    /// Keeps only the links that some entry refers to, which bounds their memory.
    #[cold]
    fn sweep_links(&mut self) {
        let old = core::mem::take(&mut self.links);
        let mut moved = alloc::vec![NO_LINK; old.len() + 1];
        let members = self.clocks.widest(self.mode).iter();
        for index in members.map(|(index, _)| index).collect::<Vec<_>>() {
            self.clocks.renumber_links(index, |via| {
                if via != NO_LINK && moved[via as usize] == NO_LINK {
                    self.links.push(old[via as usize - 1]);
                    moved[via as usize] = self.links.len() as LinkId;
                }
                moved[via as usize]
            });
        }
        self.sweep_links_at = FIRST_SWEEP + 2 * self.links.len();
    }
}
