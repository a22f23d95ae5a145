//! Memory that starts a new life: what was done to it before conflicts with nothing.

use atomsan_common::channel::{Operation, flag};

use crate::arch::Caller;
use crate::shadow::chunks::{Chunks, SPAN};
use crate::shadow::{Bytes, Record, words};
use crate::thread::Active;

impl Active<'_> {
    pub fn forget(&mut self, start: u64, len: u64) {
        self.clear(start, len);
        self.log(Operation::Forget, start, len, 0);
    }

    /// Clearing here rather than in `free` also covers memory that was freed unseen.
    pub fn allocated(&mut self, start: u64, len: u64, caller: Caller<'_>) {
        self.resized(start, 0, len, caller);
    }

    /// The first `kept` bytes of the block are as they were.
    #[inline]
    pub fn resized(&mut self, start: u64, kept: u64, len: u64, caller: Caller<'_>) {
        self.clear(start + kept, len - kept);
        let location = self.locate_stack(Operation::Allocate, Some(caller));
        self.session().heap.add(start, len, location);
        if self.session().has(flag::RECORD) {
            self.log(Operation::Allocate, start + kept, len - kept, location);
        }
    }

    /// A large block's shadow is worth having back at once.
    pub fn freeing(&mut self, start: u64) {
        if let Some(len) = self.session().heap.remove(start).filter(|len| *len >= SPAN) {
            self.forget(start, len);
        }
    }

    fn clear(&mut self, mut start: u64, len: u64) {
        let chunks = &self.session().chunks;
        let end = start.saturating_add(len);
        while start < end && Chunks::covers(start) {
            let stop = end.min((start + 1).next_multiple_of(SPAN));
            let slot = chunks.slot(start);
            if let Some(chunk) = slot.chunk() {
                for bytes in words(start, stop - start) {
                    let place = chunk.cell(bytes.word);
                    match place.load() {
                        [Record::EMPTY, Record::EMPTY] => {}
                        // The word is the caller's alone, so no other thread writes its cell.
                        [_, second] if bytes.mask == u8::MAX && !second.is_marker() => {
                            place.store([Record::EMPTY; 2])
                        }
                        _ => self.clear_locked(bytes),
                    }
                }
                if stop - start == SPAN {
                    chunks.recycle(slot);
                }
            }
            start = stop;
        }
    }

    fn clear_locked(&mut self, bytes: Bytes) {
        let Some(mut held) = self.lock(bytes) else {
            return;
        };
        for old in &mut held.cell {
            *old = if old.is_marker() {
                self.update_spilled(*old, bytes.word, |_, spilled| spilled.without(bytes.mask))
            } else {
                old.without(bytes.mask)
            };
        }
        held.unlock();
    }
}
