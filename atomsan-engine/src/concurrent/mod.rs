//! The conflict graph for threads that check themselves as they run: the paper's section 5.
//!
//! The caller finds conflicts (with shadow memory, say) and hands each to [`Graph::add_edge`]. It
//! must do so before any other thread can see the access that made the conflict.
//!
//! | step | locks taken |
//! |---|---|
//! | begin or end a transaction, ask if an event is live | none |
//! | an edge into a transaction that reaches no other thread | the two slots |
//! | an edge that closes a cycle, or updates the clock of one that does | the whole graph |
//!
//! An edge works on its own two slots, in time linear in the number of threads. Other slots learn
//! of it from a log: the `log` module says why that is exact.
//!
//! As printed, the paper's wrapper checks for a cycle and inserts the edge in separate critical
//! sections, and marks the source as having an outgoing edge after both. Either gap lets two
//! threads close a cycle unseen. Here all three happen under the same two slot locks.

mod log;
#[cfg(test)]
mod models;
mod slot;
mod state;
mod sync;
mod tag;

use alloc::vec::Vec;

use self::log::Log;
pub use self::slot::{ThreadHandle, ThreadSlot};
use self::state::{Link, State};
use self::sync::{Arc, AtomicU64, Ordering};
pub use self::sync::{Lock, Platform};
use crate::clock::{ClockUpdate, Cycle, Now};
use crate::clock_index::{ClockIndex, IndexPool};
#[allow(deprecated)]
pub use crate::deprecated::{Lane, Runner, Source};
use crate::{Edge, Mode, Violation};

/// The log is emptied once it holds this many transactions for each slot, which pays for the visit
/// to every slot.
const LOG_SIZE_PER_SLOT: usize = 4;

/// Open transactions that are ordered one after another take memory by the square of their number.
/// So [`Graph::bound_clocks`] lets a clock have only this many entries once there are this many slots.
const NARROW_CLOCK: usize = 32;
const MANY_SLOTS: u64 = 4500;

/// The result of [`Graph::add_edge`].
#[derive(Debug, Default)]
pub struct Ordered {
    /// The handle has taken the fresh epoch for this event and those after it.
    pub advanced: bool,
    pub violation: Option<Violation>,
}

struct Registry<P: Platform> {
    slots: Vec<ThreadSlot<P>>,
    indices: IndexPool,
}

pub struct Graph<P: Platform> {
    mode: Mode,
    /// Held by whoever works on the whole graph.
    registry: P::Lock<Registry<P>>,
    log: Arc<Log<P>>,
    /// The most entries that an edge may leave in a clock.
    width: AtomicU64,
    /// Nonzero once that has dropped one.
    truncated: AtomicU64,
    thread_count: AtomicU64,
}

impl<P: Platform> Graph<P> {
    pub fn new(mode: Mode) -> Self {
        let registry = Registry {
            slots: Vec::new(),
            indices: IndexPool::default(),
        };
        Self {
            mode,
            registry: Lock::new(registry),
            log: Arc::new(Log::new()),
            width: AtomicU64::new(u64::MAX),
            truncated: AtomicU64::new(0),
            thread_count: AtomicU64::new(0),
        }
    }

    /// Keeps memory linear from here on if there are very many threads, at the price of
    /// [`Self::is_truncated`].
    pub fn bound_clocks(&self) {
        if self.thread_count() > MANY_SLOTS {
            self.width.store(NARROW_CLOCK as u64, Ordering::Relaxed);
        }
    }

    /// How many slots there are, which is about the most threads that have been live at once.
    pub fn thread_count(&self) -> u64 {
        self.thread_count.load(Ordering::Relaxed)
    }

    /// Whether some paths were dropped, so that a cycle may have been missed.
    pub fn is_truncated(&self) -> bool {
        self.truncated.load(Ordering::Relaxed) != 0
    }

    /// Makes a slot for a new thread. Its epochs must start above zero.
    pub fn add_thread(&self) -> ThreadHandle<P> {
        let mut registry = self.registry.lock();
        let slot = ThreadSlot::new(
            self.mode,
            registry.slots.len(),
            registry.indices.take(),
            &self.log,
        );
        registry.slots.push(slot.clone());
        self.thread_count
            .store(registry.slots.len() as u64, Ordering::Relaxed);
        ThreadHandle::new(slot)
    }

    /// Ends the handle's thread. Its slot stays in the graph, since its past may still be live.
    pub fn finish_thread(&self, handle: &mut ThreadHandle<P>) {
        handle.end();
        let mut registry = self.registry.lock();
        if let Some(index) = handle.slot.lock().clock_index.take() {
            registry.indices.give_back(index);
        }
    }

    /// Gives a finished handle to a new thread, unless its past is still live.
    /// The new thread's epochs must be above the old one's.
    pub fn reuse_thread(&self, handle: &mut ThreadHandle<P>) -> bool {
        let mut registry = self.registry.lock();
        let mut state = handle.slot.lock();
        let reusable = state.clock_index.is_none() && state.clocks.widest(self.mode).is_empty();
        if reusable {
            state.clock_index = Some(registry.indices.take());
        }
        reusable
    }

    /// Records that the event of `source_slot` at `source_epoch` conflicts with the handle's
    /// current event.
    ///
    /// `fresh` must be above all the handle's epochs so far. `describe` is called only if the
    /// edge is worth keeping, and with locks held.
    pub fn add_edge(
        &self,
        handle: &mut ThreadHandle<P>,
        source_slot: &ThreadSlot<P>,
        source_epoch: u64,
        fresh: u64,
        describe: impl Fn() -> Edge,
    ) -> Ordered {
        if source_slot.is(&handle.slot) {
            return Ordered::default();
        }
        let insertion = Insertion {
            graph: self,
            mode: self.mode,
            source_slot,
            source_epoch,
            fresh,
            describe: &describe,
        };
        if let Some(ordered) = self.insert_locally(handle, &insertion) {
            return ordered;
        }
        let registry = self.registry.lock();
        insertion.insert_globally(handle, &registry.slots, &self.log)
    }

    /// The common case, or `None` if the edge needs the whole graph.
    fn insert_locally(
        &self,
        handle: &mut ThreadHandle<P>,
        insertion: &Insertion<'_, P>,
    ) -> Option<Ordered> {
        let (from, mut to) = ThreadSlot::lock_pair(insertion.source_slot, &handle.slot);
        if insertion.closes(&from, &to).is_some() {
            return None;
        }
        insertion.find_update(&mut handle.update, &from, &to);
        if handle.update.is_empty() {
            return Some(Ordered::default());
        }
        if !handle.update.transactions.is_empty() && handle.is_overlapped() {
            return None;
        }
        insertion.insert(handle, &from, &mut to);
        Some(Ordered {
            advanced: true,
            violation: None,
        })
    }
}

/// Needs the lock of the whole graph.
fn empty_log<P: Platform>(log: &Log<P>, slots: &[ThreadSlot<P>]) {
    slots.iter().for_each(|slot| drop(slot.lock_replayed()));
    log.clear();
}

/// The arguments of one call to [`Graph::add_edge`].
struct Insertion<'a, P: Platform> {
    graph: &'a Graph<P>,
    mode: Mode,
    source_slot: &'a ThreadSlot<P>,
    source_epoch: u64,
    fresh: u64,
    describe: &'a dyn Fn() -> Edge,
}

impl<P: Platform> Insertion<'_, P> {
    fn find_update(&self, update: &mut ClockUpdate, from: &State, to: &State) {
        from.clocks
            .find_update(self.source_epoch, &to.clocks, update);
        let width = self.graph.width.load(Ordering::Relaxed) as usize;
        let room = width.saturating_sub(to.clocks.widest(self.mode).len());
        if update.widest(self.mode).len() > room {
            self.graph.truncated.store(1, Ordering::Relaxed);
            update.truncate(self.mode, room, &to.clocks);
        }
    }

    fn closes(&self, from: &State, to: &State) -> Option<(Cycle, ClockIndex)> {
        let index = to.open_index()?;
        Some((from.clocks.closes(self.source_epoch, index)?, index))
    }

    fn insert(&self, handle: &ThreadHandle<P>, from: &State, to: &mut State) {
        self.source_slot
            .note_overlap(from, handle.update.widest(self.mode));
        let link = Link {
            source: self.source_slot.rank(),
            edge: (self.describe)(),
        };
        let now = Now {
            epoch: self.fresh,
            transaction: handle.open_since().unwrap_or(self.fresh),
        };
        to.receive(from, &handle.update, now, link);
        handle.slot.publish_low_watermark(to);
    }

    fn insert_globally(
        &self,
        handle: &mut ThreadHandle<P>,
        slots: &[ThreadSlot<P>],
        log: &Log<P>,
    ) -> Ordered {
        let (from, mut to) = ThreadSlot::lock_pair(self.source_slot, &handle.slot);
        let closed = self.closes(&from, &to);
        let mut advanced = false;
        if closed.is_none() || self.mode.keeps_closing_edge() {
            self.find_update(&mut handle.update, &from, &to);
            advanced = !handle.update.is_empty();
        }
        if advanced {
            self.insert(handle, &from, &mut to);
        }
        // Appended with the two slots locked, so that the next edge at either finds it.
        let propagation = advanced.then(|| to.propagation(&handle.update)).flatten();
        let log_size = propagation.map_or(0, |propagation| log.append(propagation));
        drop((from, to));

        if log_size > LOG_SIZE_PER_SLOT * slots.len() {
            empty_log(log, slots);
        }
        let violation = closed.map(|(cycle, index)| self.walk_back(slots, cycle, index));
        Ordered {
            advanced,
            violation,
        }
    }

    /// Follows the path by which the caller's transaction, `index`, reaches the source. That
    /// transaction is open, so none of the entries on the path is stale.
    fn walk_back(&self, slots: &[ThreadSlot<P>], cycle: Cycle, index: ClockIndex) -> Violation {
        let mut edges = alloc::vec![(self.describe)()];
        let mut slot = self.source_slot;
        // The log changes no path between events.
        let lock = match cycle {
            Cycle::Increasing => ThreadSlot::lock_stale,
            Cycle::NonIncreasing => ThreadSlot::lock_replayed,
        };
        while let Some(link) = lock(slot).link(cycle, index) {
            edges.push(link.edge);
            slot = &slots[link.source];
        }
        Violation::from_walk(edges, cycle == Cycle::Increasing)
    }
}
