//! A thread's clocks, and the rules by which an edge is judged and recorded: the paper's
//! algorithms 2 to 4, shared by the sequential and the concurrent engine.
//!
//! The paper keeps, for each pair of threads, the latest remote transaction known (X) and the
//! earliest local one that knows it (Y), and promises both only while the remote one is open.
//! We keep nothing else: X shrinks to membership of an [`ClockIndex`], and Y is [`Entry::since`].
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
use crate::clock_index::{ClockIndex, IndexSet};

/// An open transaction reaches this thread from `since` onwards.
#[derive(Clone, Debug, Default)]
pub(crate) struct Entry<T, V> {
    pub since: u64,
    /// Which transaction, for an engine that removes entries some time after it has ended.
    pub tag: T,
    /// The last edge of the path. The default in the transaction's own thread.
    pub via: V,
}

#[derive(Debug, Default)]
pub(crate) struct Clock<T, V> {
    members: IndexSet,
    /// Indexed by clock index, and meaningful for members only.
    entries: Vec<Entry<T, V>>,
}

impl<T: Clone + Default + PartialEq, V: Clone + Default> Clock<T, V> {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.members.is_empty()
    }

    #[inline]
    pub fn get(&self, index: ClockIndex) -> Option<&Entry<T, V>> {
        self.members
            .contains(index)
            .then(|| &self.entries[index.as_usize()])
    }

    pub fn via_mut(&mut self, index: ClockIndex) -> Option<&mut V> {
        self.members
            .contains(index)
            .then(|| &mut self.entries[index.as_usize()].via)
    }

    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = (ClockIndex, &Entry<T, V>)> {
        self.members
            .iter()
            .map(|index| (index, &self.entries[index.as_usize()]))
    }

    #[inline]
    fn reaches(&self, index: ClockIndex, epoch: u64) -> bool {
        self.get(index).is_some_and(|entry| entry.since <= epoch)
    }

    /// Finds the transactions that reach our event `epoch` but not yet the thread of `target`.
    #[inline(always)]
    fn find_update(&self, epoch: u64, target: &Self, found: &mut Vec<(ClockIndex, T)>) {
        found.clear();
        for index in self.members.without(&target.members) {
            let entry = &self.entries[index.as_usize()];
            if entry.since <= epoch {
                found.push((index, entry.tag.clone()));
            }
        }
    }

    /// Records a path, unless one to an event as early is known. True if `index` is new here.
    #[inline(always)]
    fn admit(&mut self, index: ClockIndex, entry: Entry<T, V>) -> bool {
        if self.members.contains(index) {
            let known = &mut self.entries[index.as_usize()];
            if entry.since < known.since && entry.tag == known.tag {
                *known = entry;
            }
            return false;
        }
        if index.as_usize() >= self.entries.len() {
            self.widen(index);
        }
        self.members.insert(index);
        self.entries[index.as_usize()] = entry;
        true
    }

    #[cold]
    fn widen(&mut self, index: ClockIndex) {
        self.entries.resize(index.as_usize() + 1, Entry::default());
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
pub(crate) struct ClockUpdate<T> {
    pub transactions: Vec<(ClockIndex, T)>,
    pub events: Vec<(ClockIndex, T)>,
}

impl<T> ClockUpdate<T> {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.transactions.is_empty() && self.events.is_empty()
    }

    /// Those of the clock that [`Clocks::widest`] picks.
    #[inline]
    pub fn widest(&self, mode: Mode) -> &[(ClockIndex, T)] {
        match mode {
            Mode::Serializability => &self.transactions,
            Mode::Blame => &self.events,
        }
    }
}

/// One thread's clocks. Serializability keeps both clocks, so that blame is exact too.
#[derive(Debug, Default)]
pub(crate) struct Clocks<T, V> {
    /// Paths between transactions (algorithm 2). Empty in blame mode.
    pub transactions: Clock<T, V>,
    /// Paths between events (algorithm 4).
    pub events: Clock<T, V>,
}

impl<T: Clone + Default + PartialEq, V: Clone + Default> Clocks<T, V> {
    /// The clock that holds every clock index of the other, and so decides what is live.
    #[inline]
    pub fn widest(&self, mode: Mode) -> &Clock<T, V> {
        match mode {
            Mode::Serializability => &self.transactions,
            Mode::Blame => &self.events,
        }
    }

    pub fn holding(&self, cycle: Cycle) -> &Clock<T, V> {
        match cycle {
            Cycle::NonIncreasing => &self.transactions,
            Cycle::Increasing => &self.events,
        }
    }

    /// Enters this thread's own transaction, which reaches itself.
    #[inline]
    pub fn open(&mut self, mode: Mode, index: ClockIndex, tag: T, since: u64) {
        let entry = Entry {
            since,
            tag,
            via: V::default(),
        };
        if mode == Mode::Serializability {
            self.transactions.admit(index, entry.clone());
        }
        self.events.admit(index, entry);
    }

    #[inline]
    pub fn remove(&mut self, index: ClockIndex) {
        self.transactions.members.remove(index);
        self.events.members.remove(index);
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
    pub fn find_update(&self, epoch: u64, target: &Self, found: &mut ClockUpdate<T>) {
        self.transactions
            .find_update(epoch, &target.transactions, &mut found.transactions);
        self.events
            .find_update(epoch, &target.events, &mut found.events);
    }

    /// Records the edge `via` into this thread.
    #[inline]
    pub fn receive(&mut self, update: &ClockUpdate<T>, now: Now, via: &V) {
        let entry = |since: u64, tag: &T| Entry {
            since,
            tag: tag.clone(),
            via: via.clone(),
        };
        for (index, tag) in &update.transactions {
            self.transactions.admit(*index, entry(now.transaction, tag));
        }
        for (index, tag) in &update.events {
            self.events.admit(*index, entry(now.epoch, tag));
        }
    }

    /// The update's transactions now reach `through`, so they reach whatever it reaches here.
    /// Paths between events never grow this way, which is why blame mode is cheaper.
    #[inline]
    pub fn inherit(
        &mut self,
        update: &ClockUpdate<T>,
        through: ClockIndex,
        mut arrived: impl FnMut(ClockIndex),
    ) {
        let Some(Entry { since, via, .. }) = self.transactions.get(through).cloned() else {
            return;
        };
        for (index, tag) in &update.transactions {
            let entry = Entry {
                since,
                tag: tag.clone(),
                via: via.clone(),
            };
            if self.transactions.admit(*index, entry) {
                arrived(*index);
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
