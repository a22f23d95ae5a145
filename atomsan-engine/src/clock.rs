//! A thread's clocks, and the rules by which an edge is judged and recorded: the paper's
//! algorithms 2 to 4, shared by the sequential and the concurrent engine.
//!
//! The paper keeps, for each pair of threads, the latest remote transaction known (X) and the
//! earliest local one that knows it (Y), and promises both only while the remote one is open.
//! We keep nothing else: X shrinks to membership of a [`ClockIndex`], and Y is [`Entry::since`].
//! That has three effects:
//!
//! - An event is *live* exactly when some entry's `since` is at or before it. One that is not
//!   live never will be, because every edge ends at the newest event of its thread.
//! - An edge changes nothing for a transaction that already reaches its target, so most
//!   edges cost one pass over a bit set instead of the paper's pass over all pairs of threads.
//! - An entry has room for the edge that made it, and these edges form the cycle.
//!
//! An *epoch* is any number that grows along a thread and differs between its transactions.

use alloc::vec::Vec;

use crate::Mode;
use crate::clock_index::{ClockIndex, IndexMap, IndexSet};

/// The number of an edge in an engine's own table of them.
pub(crate) type LinkId = u32;

/// Stands for no edge, in the entry that a transaction has in its own thread's clocks.
pub(crate) const NO_LINK: LinkId = 0;

/// An open transaction reaches this thread from `since` onwards.
/// Packed, because there can be two entries for every pair of threads.
#[derive(Clone, Copy, Debug, Default)]
#[repr(Rust, packed(4))]
pub(crate) struct Entry {
    pub since: u64,
    /// The last edge of the path.
    pub via: LinkId,
}

#[derive(Debug, Default)]
pub(crate) struct Clock {
    members: IndexSet,
    /// Indexed by clock index, and meaningful for members only.
    entries: IndexMap<Entry>,
}

impl Clock {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.members.is_empty()
    }

    pub fn len(&self) -> usize {
        self.members.len()
    }

    #[inline(always)]
    pub fn contains(&self, index: ClockIndex) -> bool {
        self.members.contains(index)
    }

    #[inline(always)]
    pub fn get(&self, index: ClockIndex) -> Option<Entry> {
        self.members
            .contains(index)
            .then(|| *self.entries.get(index))
    }

    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = (ClockIndex, Entry)> {
        self.members
            .iter()
            .map(|index| (index, *self.entries.get(index)))
    }

    #[inline]
    fn reaches(&self, index: ClockIndex, epoch: u64) -> bool {
        self.get(index).is_some_and(|entry| entry.since <= epoch)
    }

    /// Finds the transactions that reach our event `epoch` but not yet the thread of `target`.
    #[inline(always)]
    fn find_update(&self, epoch: u64, target: &Self, found: &mut Vec<ClockIndex>) {
        found.clear();
        for index in self.members.without(&target.members) {
            if self.entries.get(index).since <= epoch {
                found.push(index);
            }
        }
    }

    /// Records a path, unless one to an event as early is known. True if `index` is new here.
    #[inline(always)]
    fn admit(&mut self, index: ClockIndex, entry: Entry) -> bool {
        if self.members.contains(index) {
            let known = self.entries.get_mut(index);
            if entry.since < known.since {
                *known = entry;
            }
            return false;
        }

        self.members.insert(index);
        *self.entries.get_mut(index) = entry;
        true
    }
}

/// How a cycle runs, which decides the clock that holds its path.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Cycle {
    /// Somewhere it leaves a transaction at an earlier event than it entered.
    NonIncreasing,
    Increasing,
}

/// The newest event of a thread, as the target of an edge.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Now {
    pub epoch: u64,
    /// The epoch at which its transaction began: `epoch` itself outside atomic scopes.
    pub transaction: u64,
}

/// The transactions that one edge adds to its target's clocks. Reused to save allocations.
#[derive(Debug, Default)]
pub(crate) struct ClockUpdate {
    pub transactions: Vec<ClockIndex>,
    pub events: Vec<ClockIndex>,
}

impl ClockUpdate {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.transactions.is_empty() && self.events.is_empty()
    }

    /// Keeps the first `len` of [`Self::widest`], and of the others those that the widest clock of
    /// `target` then holds.
    #[cold]
    pub fn truncate(&mut self, mode: Mode, len: usize, target: &Clocks) {
        if mode == Mode::Blame {
            return self.events.truncate(len);
        }
        self.transactions.truncate(len);
        self.events.retain(|index| {
            self.transactions.contains(index) || target.transactions.contains(*index)
        });
    }

    /// Those of the clock that [`Clocks::widest`] picks.
    #[inline]
    pub fn widest(&self, mode: Mode) -> &[ClockIndex] {
        match mode {
            Mode::Serializability => &self.transactions,
            Mode::Blame => &self.events,
        }
    }
}

/// One thread's clocks. Serializability keeps both clocks, so that blame is exact too.
#[derive(Debug, Default)]
pub(crate) struct Clocks {
    /// Paths between transactions (algorithm 2). Empty in blame mode.
    pub transactions: Clock,
    /// Paths between events (algorithm 4).
    pub events: Clock,
}

impl Clocks {
    /// The clock that holds every clock index of the other, and so decides what is live.
    #[inline]
    pub fn widest(&self, mode: Mode) -> &Clock {
        match mode {
            Mode::Serializability => &self.transactions,
            Mode::Blame => &self.events,
        }
    }

    pub fn holding(&self, cycle: Cycle) -> &Clock {
        match cycle {
            Cycle::NonIncreasing => &self.transactions,
            Cycle::Increasing => &self.events,
        }
    }

    /// Enters this thread's own transaction, which reaches itself.
    #[inline]
    pub fn open(&mut self, mode: Mode, index: ClockIndex, since: u64) {
        let entry = Entry {
            since,
            via: NO_LINK,
        };
        if mode == Mode::Serializability {
            self.transactions.admit(index, entry);
        }
        self.events.admit(index, entry);
    }

    #[inline]
    pub fn remove(&mut self, index: ClockIndex) {
        self.transactions.members.remove(index);
        self.events.members.remove(index);
    }

    /// Removes from both clocks each transaction that `keep` rejects, given its widest entry.
    #[inline]
    pub fn retain(&mut self, mode: Mode, mut keep: impl FnMut(ClockIndex, Entry) -> bool) {
        let (Clock { members, entries }, other) = match mode {
            Mode::Serializability => (&mut self.transactions, &mut self.events),
            Mode::Blame => (&mut self.events, &mut self.transactions),
        };
        members.retain(|index| keep(index, *entries.get(index)));
        other.members.intersect(members);
    }

    /// Whether an edge from our event `epoch` into the transaction `target` would close a cycle.
    #[inline]
    pub fn closes(&self, epoch: u64, target: ClockIndex) -> Option<Cycle> {
        if self.events.reaches(target, epoch) {
            Some(Cycle::Increasing)
        } else {
            self.transactions
                .reaches(target, epoch)
                .then_some(Cycle::NonIncreasing)
        }
    }

    /// Finds what an edge from our event `epoch` would add to `target`.
    #[inline]
    pub fn find_update(&self, epoch: u64, target: &Self, found: &mut ClockUpdate) {
        self.transactions
            .find_update(epoch, &target.transactions, &mut found.transactions);
        self.events
            .find_update(epoch, &target.events, &mut found.events);
    }

    /// Records the edge `via` into this thread.
    #[inline]
    pub fn receive(&mut self, update: &ClockUpdate, now: Now, via: LinkId) {
        let entry = |since| Entry { since, via };
        for &index in &update.transactions {
            self.transactions.admit(index, entry(now.transaction));
        }
        for &index in &update.events {
            self.events.admit(index, entry(now.epoch));
        }
    }

    /// The transaction `index` now reaches another one, whose entry here is `through`, so it
    /// reaches as much of this thread as that one does. True if `index` is new here.
    ///
    /// Paths between events never grow this way, which is why blame mode is cheaper.
    #[inline]
    pub fn inherit(&mut self, index: ClockIndex, through: Entry) -> bool {
        self.transactions.admit(index, through)
    }

    /// Replaces the link of each entry that `index` has.
    #[inline]
    pub fn renumber_links(&mut self, index: ClockIndex, mut new: impl FnMut(LinkId) -> LinkId) {
        for clock in [&mut self.transactions, &mut self.events] {
            if clock.members.contains(index) {
                let entry = clock.entries.get_mut(index);
                entry.via = new(entry.via);
            }
        }
    }
}

impl Mode {
    /// Serializability drops the closing edge, so that the graph stays acyclic and each later
    /// report is a cycle of its own. Blame keeps it, since other transactions may need it.
    #[inline]
    pub(crate) fn keeps_closing_edge(self) -> bool {
        self == Self::Blame
    }
}
