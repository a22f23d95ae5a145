//! Lists of earlier reads, for the few objects that several threads are reading at once.

use alloc::vec::Vec;
use core::num::NonZeroU32;

use super::access::Step;
use super::graph::Graph;

#[derive(Clone, Copy)]
pub(super) struct ListId(NonZeroU32);

#[derive(Default)]
pub(super) struct Readers {
    /// Oldest read first. A list may have several of one slot.
    lists: Vec<Vec<Step>>,
    free: Vec<ListId>,
    /// For each slot, while a list is pruned, its latest read there.
    latest: Vec<u64>,
}

impl ListId {
    fn index(self) -> usize {
        self.0.get() as usize - 1
    }
}

impl Readers {
    #[inline]
    pub fn reads(&self, list: Option<ListId>) -> &[Step] {
        list.map_or(&[], |list| &self.lists[list.index()])
    }

    /// Does not search the list, but prunes it when it is full.
    #[inline]
    pub fn push(&mut self, list: &mut Option<ListId>, read: Step, graph: &Graph) {
        let index = list.get_or_insert_with(|| self.take()).index();
        if self.lists[index].len() == self.lists[index].capacity() {
            self.prune(index, graph);
        }
        self.lists[index].push(read);
    }

    #[inline]
    pub fn give_back(&mut self, list: Option<ListId>) {
        if let Some(list) = list {
            self.lists[list.index()].clear();
            self.free.push(list);
        }
    }

    pub fn duplicate(&mut self, list: ListId) -> ListId {
        let copy = self.take();
        self.lists[copy.index()] = self.lists[list.index()].clone();
        copy
    }

    fn take(&mut self) -> ListId {
        self.free.pop().unwrap_or_else(|| {
            self.lists.push(Vec::new());
            ListId(NonZeroU32::MIN.saturating_add(self.lists.len() as u32 - 1))
        })
    }

    /// Keeps each slot's latest read if it is live, and leaves room for as many again.
    #[inline(never)]
    fn prune(&mut self, index: usize, graph: &Graph) {
        let list = &mut self.lists[index];
        self.latest.resize(graph.slots(), 0);
        for read in list.iter() {
            self.latest[read.slot as usize] = read.event;
        }
        list.retain(|read| {
            graph.may_be_live(read) & (self.latest[read.slot as usize] == read.event)
        });
        list.reserve(list.len() + 1);
    }
}
