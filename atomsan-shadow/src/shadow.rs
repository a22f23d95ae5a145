//! All of one session's shadow memory, and the questions about it that change no record.

use crate::chunks::Chunks;
use crate::epoch_cache::Relation;
use crate::handover::Owner;
use crate::record::Cell;
use crate::threads::Threads;
use crate::{Access, Epochs, Failure, Local, Platform, Record, Routes, ThreadRecords, words};

pub struct Shadow<P: Platform> {
    pub(crate) chunks: Chunks<P>,
    pub(crate) threads: Threads<P>,
}

impl<P: Platform> Shadow<P> {
    pub fn new(routes: &'static Routes) -> Option<Self> {
        Some(Self {
            chunks: Chunks::new(routes)?,
            threads: Threads::new()?,
        })
    }

    pub fn add_thread(&'static self, thread: P::Thread) -> Epochs<P> {
        self.threads.add(thread)
    }

    /// False if no record is within the same [`crate::SPAN`] as `address`.
    #[inline(always)]
    pub fn has_chunk(&self, address: u64) -> bool {
        self.chunks.entry(address).chunk().is_some()
    }

    /// The thread that made `record`, unless the record is dead.
    pub fn live_maker(
        &self,
        local: &Local<P>,
        record: Record,
    ) -> Option<&'static ThreadRecords<P>> {
        if local.cache.is_dead(record) {
            return None;
        }
        let maker = self.threads.maker_of(record)?;
        let Some(low_watermark) = P::dead_below(&maker.thread, record.epoch()) else {
            return Some(maker);
        };
        local.cache.learn_dead(record, low_watermark);
        None
    }

    /// The location at which `byte` of `record` was touched.
    pub fn location_of(&self, record: Record, byte: u64) -> u32 {
        let may_be_merged = record.mask().count_ones() > 1;
        let maker = self.threads.maker_of(record).filter(|_| may_be_merged);
        maker.map_or(record.location(), |maker| maker.location_of(record, byte))
    }

    /// Whether `access` may conflict with something live that is not yet ordered before the thread.
    #[inline]
    pub fn would_add_edge(&self, local: &Local<P>, access: Access) -> bool {
        words(access.start, access.len).any(|bytes| {
            let record = Record::EMPTY.touching(bytes.mask, access.is_write);
            self.chunks
                .peek(bytes.word)
                .is_some_and(|cell| self.has_conflict(local, cell, record))
        })
    }

    #[inline]
    pub(crate) fn has_conflict(&self, local: &Local<P>, cell: Cell, access: Record) -> bool {
        cell.into_iter().any(|old| {
            old.conflicts_with(access)
                && local.cache.relation(old) == Relation::Unknown
                && (old.is_marker()
                    || self
                        .live_maker(local, old)
                        .is_some_and(|it| !local.makes(it)))
        })
    }

    /// Makes later stores near `address` cheaper, in the hope that its use stays as it is now.
    pub fn claim(&self, local: &Local<P>, address: u64) -> Result<(), Failure> {
        let owner = match self.chunks.peek(address) {
            Some([_, second]) if !second.is_marker() => local.owner,
            Some([_, marker]) if marker.is_read_shared() => Owner::READ_MOSTLY,
            _ => return Ok(()),
        };
        self.chunks.claim(self.chunks.entry(address), owner)
    }

    /// Takes back some of the chunks that hold nothing live.
    pub fn reclaim(&self, local: &Local<P>) -> Result<(), Failure> {
        self.chunks.reclaim(|record| {
            local.cache.is_dead(record)
                || (record.block() != 0 && self.live_maker(local, record).is_none())
        })
    }

    /// Gives the memory back. Threads that go on using it find it empty.
    pub fn discard(&self) {
        self.chunks.discard();
    }
}
