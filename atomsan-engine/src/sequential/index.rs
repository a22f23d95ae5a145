//! Finds an object's position from its id.

use alloc::collections::BTreeSet;
use alloc::vec::Vec;

use hashbrown::HashTable;

use super::ranges::Span;
use super::table::hash;

/// Ids below this are looked up in an array.
const INDEXED_IDS: u64 = 1 << 20;
/// Up to this many ids are looked up one by one, rather than start keeping all ids in order.
const SHORT_SPAN: u64 = 64;
const ABSENT: u32 = u32::MAX;

#[derive(Default)]
pub(super) struct Index {
    indexed: Vec<u32>,
    /// Ids with their positions.
    hashed: HashTable<(u64, u32)>,
    /// All the ids. It is kept only once a long span has been searched, as few traces need it.
    ordered: Option<BTreeSet<u64>>,
}

impl Index {
    /// Past the end of any list if `id` has no position.
    #[inline(always)]
    pub fn position(&self, id: u64) -> usize {
        let position = match id {
            ..INDEXED_IDS => self.indexed.get(id as usize),
            _ => self.hashed.find(hash(id), |it| it.0 == id).map(|it| &it.1),
        };
        position.copied().unwrap_or(ABSENT) as usize
    }

    /// The position of the lowest id in `span`.
    pub fn first_in(&mut self, span: Span) -> Option<usize> {
        if self.ordered.is_none() && span.last - span.first < SHORT_SPAN {
            let mut positions = span.ids().map(|id| self.position(id));
            return positions.find(|position| *position != ABSENT as usize);
        }
        let ordered = self.ordered.get_or_insert_with(|| {
            let indexed = (0..).zip(&self.indexed).filter(|(_, it)| **it != ABSENT);
            indexed
                .map(|(id, _)| id)
                .chain(self.hashed.iter().map(|it| it.0))
                .collect()
        });
        let id = *ordered.range(span.ids()).next()?;
        Some(self.position(id))
    }

    /// `id` must have no position.
    #[inline]
    pub fn insert(&mut self, id: u64, position: usize) {
        if let Some(ordered) = &mut self.ordered {
            ordered.insert(id);
        }
        self.add_position(id, position);
    }

    /// `id` must have a position.
    pub fn set_position(&mut self, id: u64, position: usize) {
        let known = match id {
            ..INDEXED_IDS => self.indexed.get_mut(id as usize),
            _ => self
                .hashed
                .find_mut(hash(id), |it| it.0 == id)
                .map(|it| &mut it.1),
        };
        *known.expect("the id has a position") = position as u32;
    }

    #[inline]
    fn add_position(&mut self, id: u64, position: usize) {
        if id >= INDEXED_IDS {
            self.hashed
                .insert_unique(hash(id), (id, position as u32), |it| hash(it.0));
            return;
        }
        if id as usize >= self.indexed.len() {
            self.indexed
                .resize((id as usize + 1).next_power_of_two(), ABSENT);
        }
        self.indexed[id as usize] = position as u32;
    }

    #[inline]
    pub fn remove(&mut self, id: u64) {
        self.remove_before_rebuilding(id);
        if let Ok(entry) = self.hashed.find_entry(hash(id), |it| it.0 == id) {
            entry.remove();
        }
    }

    /// Leaves the costly part of [`Self::remove`] to [`Self::rebuild`], which must follow.
    #[inline]
    pub fn remove_before_rebuilding(&mut self, id: u64) {
        if let Some(ordered) = &mut self.ordered {
            ordered.remove(&id);
        }
        if id < INDEXED_IDS {
            self.indexed[id as usize] = ABSENT;
        }
    }

    /// `ids` are all that remain, in the order of their positions. They may grow to `capacity`.
    pub fn rebuild(&mut self, ids: impl Iterator<Item = u64>, capacity: usize) {
        self.hashed.clear();
        self.hashed.shrink_to(capacity, |it| hash(it.0));
        for (position, id) in ids.enumerate() {
            self.add_position(id, position);
        }
    }
}
