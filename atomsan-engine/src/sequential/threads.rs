//! Which thread has which slot. A thread that is not live needs none, so its slot is reused.

use alloc::vec::Vec;
use core::ops::{Index, IndexMut};

use super::access::{Access, SlotId};
use super::graph::Graph;
use super::table::Table;
use crate::{Duplicates, Label, ThreadId};

/// Up to this many slots, looking for one to reuse costs more than it saves.
const FIRST_SWEEP: usize = 512;
/// Thread ids below this are looked up by index.
const INDEXED_THREADS: usize = 1024;
const NO_SLOT: SlotId = SlotId::MAX;

#[derive(Default)]
pub(super) struct Thread {
    pub id: ThreadId,
    pub depth: u32,
    /// The first event of the open transaction, or 0.
    pub begin: u64,
    pub label: Label,
    /// `None` until the open transaction closes a cycle.
    pub duplicates: Option<Duplicates>,
    /// The source of a later join.
    pub last: Access,
    /// Forks that the thread's next event comes after.
    pub forks: Vec<Access>,
    /// Set whenever there are `forks` or `duplicates`, so that the fast path has one thing to test.
    pub skips_shortcuts: bool,
    pub finished: bool,
}

pub(super) struct Threads {
    slots: Vec<Thread>,
    indexed: [SlotId; INDEXED_THREADS],
    hashed: Table<u32, SlotId>,
    free: Vec<SlotId>,
    sweep_at: usize,
    unfinished: usize,
}

impl Threads {
    pub fn new() -> Self {
        Self {
            slots: Vec::new(),
            indexed: [NO_SLOT; INDEXED_THREADS],
            hashed: Table::default(),
            free: Vec::new(),
            sweep_at: FIRST_SWEEP,
            unfinished: 0,
        }
    }

    #[inline]
    pub fn find(&self, thread: ThreadId) -> Option<SlotId> {
        match self.indexed.get(thread.0 as usize) {
            Some(&slot) => (slot != NO_SLOT).then_some(slot),
            None => self.hashed.get(&thread.0).copied(),
        }
    }

    /// May take the slot of any thread that is not live.
    #[inline]
    pub fn find_or_add(&mut self, thread: ThreadId, graph: &mut Graph) -> SlotId {
        self.find(thread).unwrap_or_else(|| self.add(thread, graph))
    }

    pub fn slot_ids(&self) -> core::ops::Range<SlotId> {
        0..self.slots.len() as SlotId
    }

    pub fn unfinished(&self) -> usize {
        self.unfinished
    }

    pub fn finish(&mut self, slot: SlotId) {
        if !core::mem::replace(&mut self[slot].finished, true) {
            self.unfinished -= 1;
        }
    }

    #[cold]
    fn add(&mut self, thread: ThreadId, graph: &mut Graph) -> SlotId {
        if self.free.is_empty() && self.slots.len() >= self.sweep_at {
            self.sweep(graph);
        }
        let slot = self.free.pop().unwrap_or_else(|| {
            graph.add_slot();
            self.slots.push(Thread::default());
            self.slots.len() as SlotId - 1
        });
        self[slot] = Thread {
            id: thread,
            ..Thread::default()
        };
        self.unfinished += 1;
        match self.indexed.get_mut(thread.0 as usize) {
            Some(entry) => *entry = slot,
            None => drop(self.hashed.insert(thread.0, slot)),
        }
        slot
    }

    /// Accesses that still name a freed slot are harmless: they predate all it will ever hold.
    fn sweep(&mut self, graph: &mut Graph) {
        graph.refresh_watermarks();
        for slot in self.slot_ids() {
            let thread = &self.slots[slot as usize];
            if graph.is_slot_live(slot)
                || thread
                    .forks
                    .iter()
                    .any(|fork| graph.may_be_live(&fork.step))
            {
                continue;
            }
            match self.indexed.get_mut(thread.id.0 as usize) {
                Some(entry) => *entry = NO_SLOT,
                None => drop(self.hashed.remove(&thread.id.0)),
            }
            self.finish(slot);
            self.free.push(slot);
        }
        self.sweep_at = FIRST_SWEEP.max(2 * (self.slots.len() - self.free.len()));
    }
}

impl Index<SlotId> for Threads {
    type Output = Thread;

    #[inline]
    fn index(&self, slot: SlotId) -> &Thread {
        &self.slots[slot as usize]
    }
}

impl IndexMut<SlotId> for Threads {
    #[inline]
    fn index_mut(&mut self, slot: SlotId) -> &mut Thread {
        &mut self.slots[slot as usize]
    }
}
