//! A thread's clocks, and the rules by which an edge is judged and recorded: the paper's
//! algorithms 2 to 4, shared by the sequential and the concurrent engine.
//!
//! The paper keeps, for each pair of threads, the latest remote transaction known (X) and the
//! earliest local one that knows it (Y), and promises both only while the remote one is open.
//! We keep nothing else: X shrinks to membership of an [`Origin`], and Y is [`Entry::since`].
//! That has three effects:
//!
//! - An event is *live* exactly when some entry's `since` is at or before it. One that is not
//!   live never will be, because every edge ends at the newest event of its thread.
//! - An origin that already reaches the target of an edge has nothing to learn from it, so most
//!   edges cost one pass over a bit set instead of the paper's pass over all pairs of threads.
//! - An entry has room for the edge that made it, and these edges spell out the cycle.
//!
//! A *stamp* is any number that grows along a thread and differs between its transactions.

use alloc::vec::Vec;

use crate::Mode;
use crate::origins::{Origin, OriginSet};

/// An open transaction reaches this thread from `since` onwards.
#[derive(Clone, Debug, Default)]
pub(crate) struct Entry<T, V> {
    pub since: u64,
    /// Which transaction, for an engine that removes entries some time after their origin ends.
    pub tag: T,
    /// The last edge of the path. The default in the origin's own thread.
    pub via: V,
}

#[derive(Debug, Default)]
pub(crate) struct Clock<T, V> {
    members: OriginSet,
    /// Indexed by origin, and meaningful for members only.
    entries: Vec<Entry<T, V>>,
}

impl<T: Clone + Default + PartialEq, V: Clone + Default> Clock<T, V> {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.members.is_empty()
    }

    #[inline]
    pub fn get(&self, origin: Origin) -> Option<&Entry<T, V>> {
        self.members
            .contains(origin)
            .then(|| &self.entries[origin.index()])
    }

    pub fn via_mut(&mut self, origin: Origin) -> Option<&mut V> {
        self.members
            .contains(origin)
            .then(|| &mut self.entries[origin.index()].via)
    }

    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = (Origin, &Entry<T, V>)> {
        self.members
            .iter()
            .map(|origin| (origin, &self.entries[origin.index()]))
    }

    #[inline]
    fn reaches(&self, origin: Origin, stamp: u64) -> bool {
        self.get(origin).is_some_and(|entry| entry.since <= stamp)
    }

    /// Adds the origins that reach our event `stamp` but not yet the thread of `target`.
    #[inline(always)]
    fn newcomers(&self, stamp: u64, target: &Self, found: &mut Vec<(Origin, T)>) {
        found.clear();
        for origin in self.members.without(&target.members) {
            let entry = &self.entries[origin.index()];
            if entry.since <= stamp {
                found.push((origin, entry.tag.clone()));
            }
        }
    }

    /// Records a path, unless one to an event as early is known. True if `origin` is new here.
    #[inline(always)]
    fn admit(&mut self, origin: Origin, entry: Entry<T, V>) -> bool {
        if self.members.contains(origin) {
            let known = &mut self.entries[origin.index()];
            if entry.since < known.since && entry.tag == known.tag {
                *known = entry;
            }
            return false;
        }
        if origin.index() >= self.entries.len() {
            self.widen(origin);
        }
        self.members.insert(origin);
        self.entries[origin.index()] = entry;
        true
    }

    #[cold]
    fn widen(&mut self, origin: Origin) {
        self.entries.resize(origin.index() + 1, Entry::default());
    }
}

/// How a cycle runs, which decides the clock that holds its path.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Cycle {
    /// Somewhere it leaves a transaction at an earlier event than it entered.
    Tangled,
    Increasing,
}

/// The newest event of a thread, as the target of an edge.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Now {
    pub stamp: u64,
    /// The stamp at which its transaction began: `stamp` itself outside atomic scopes.
    pub transaction: u64,
}

/// The origins that one edge brings to its target. Kept between edges to save allocations.
#[derive(Debug, Default)]
pub(crate) struct Newcomers<T> {
    pub transactions: Vec<(Origin, T)>,
    pub events: Vec<(Origin, T)>,
}

impl<T> Newcomers<T> {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.transactions.is_empty() && self.events.is_empty()
    }

    /// Those of the clock that [`Clocks::widest`] picks.
    #[inline]
    pub fn widest(&self, mode: Mode) -> &[(Origin, T)] {
        match mode {
            Mode::Serializability => &self.transactions,
            Mode::Blame => &self.events,
        }
    }
}

/// All that one thread knows. Serializability keeps both clocks, so that blame is exact too.
#[derive(Debug, Default)]
pub(crate) struct Clocks<T, V> {
    /// Paths between transactions (algorithm 2). Empty in blame mode.
    pub transactions: Clock<T, V>,
    /// Paths between events (algorithm 4).
    pub events: Clock<T, V>,
}

impl<T: Clone + Default + PartialEq, V: Clone + Default> Clocks<T, V> {
    /// The clock that holds every origin of the other, and so decides what is live.
    #[inline]
    pub fn widest(&self, mode: Mode) -> &Clock<T, V> {
        match mode {
            Mode::Serializability => &self.transactions,
            Mode::Blame => &self.events,
        }
    }

    pub fn holding(&self, cycle: Cycle) -> &Clock<T, V> {
        match cycle {
            Cycle::Tangled => &self.transactions,
            Cycle::Increasing => &self.events,
        }
    }

    /// Enters this thread's own transaction, which reaches itself.
    #[inline]
    pub fn open(&mut self, mode: Mode, origin: Origin, tag: T, since: u64) {
        let entry = Entry {
            since,
            tag,
            via: V::default(),
        };
        if mode == Mode::Serializability {
            self.transactions.admit(origin, entry.clone());
        }
        self.events.admit(origin, entry);
    }

    #[inline]
    pub fn remove(&mut self, origin: Origin) {
        self.transactions.members.remove(origin);
        self.events.members.remove(origin);
    }

    /// Whether an edge from our event `stamp` into the transaction `target` would close a cycle.
    #[inline]
    pub fn closes(&self, stamp: u64, target: Origin) -> Option<Cycle> {
        if self.events.reaches(target, stamp) {
            Some(Cycle::Increasing)
        } else {
            self.transactions
                .reaches(target, stamp)
                .then_some(Cycle::Tangled)
        }
    }

    /// Finds what an edge from our event `stamp` would teach the thread of `target`.
    #[inline]
    pub fn newcomers(&self, stamp: u64, target: &Self, found: &mut Newcomers<T>) {
        self.transactions
            .newcomers(stamp, &target.transactions, &mut found.transactions);
        self.events
            .newcomers(stamp, &target.events, &mut found.events);
    }

    /// Records the edge `via` into this thread.
    #[inline]
    pub fn receive(&mut self, newcomers: &Newcomers<T>, now: Now, via: &V) {
        let entry = |since: u64, tag: &T| Entry {
            since,
            tag: tag.clone(),
            via: via.clone(),
        };
        for (origin, tag) in &newcomers.transactions {
            self.transactions
                .admit(*origin, entry(now.transaction, tag));
        }
        for (origin, tag) in &newcomers.events {
            self.events.admit(*origin, entry(now.stamp, tag));
        }
    }

    /// The newcomers now reach the transaction `through`, so they reach whatever it does here.
    /// Paths between events never grow this way, which is why blame mode is cheaper.
    #[inline]
    pub fn inherit(
        &mut self,
        newcomers: &Newcomers<T>,
        through: Origin,
        mut arrived: impl FnMut(Origin),
    ) {
        let Some(Entry { since, via, .. }) = self.transactions.get(through).cloned() else {
            return;
        };
        for (origin, tag) in &newcomers.transactions {
            let entry = Entry {
                since,
                tag: tag.clone(),
                via: via.clone(),
            };
            if self.transactions.admit(*origin, entry) {
                arrived(*origin);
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
