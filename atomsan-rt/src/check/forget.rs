//! Memory that starts a new life: what was done to it before conflicts with nothing.

use atomsan_common::channel::flag;
use atomsan_engine::Kind;

use crate::arch::Caller;
use crate::shadow::chunks::{Chunks, SPAN};
use crate::shadow::{Bytes, EMPTY, Record, WORD, Window, words};
use crate::thread::Active;

impl Active<'_> {
    pub fn forget(&mut self, start: u64, len: u64) {
        self.clear(start, len);
        self.log(Kind::Forget, start, len, 0);
    }

    /// Clearing here rather than in `free` also covers memory that was freed unseen.
    pub fn allocated(&mut self, start: u64, len: u64, caller: Caller<'_>) {
        self.resized(start, 0, len, caller);
    }

    /// The first `kept` bytes of the block are as they were.
    #[inline]
    pub fn resized(&mut self, start: u64, kept: u64, len: u64, caller: Caller<'_>) {
        // Blocks are whole words, and clearing the last one whole is quicker.
        self.clear(
            start + kept,
            (len - kept).next_multiple_of(
                if start.is_multiple_of(WORD) && kept.is_multiple_of(WORD) {
                    WORD
                } else {
                    1
                },
            ),
        );
        let location = self.locate_stack(Kind::Forget, caller);
        self.session().heap.add(start, len, location);
        if self.session().has(flag::RECORD) {
            self.log(Kind::Forget, start + kept, len - kept, location);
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
            for bytes in words(start, stop - start) {
                match self.clear_quickly(bytes) {
                    None => break,
                    Some(false) => self.clear_locked(bytes),
                    Some(true) => {}
                }
            }
            self.thread.presence.window.set(Window::BUSY);
            if stop - start == SPAN && chunks.slot(start).chunk().is_some() {
                chunks.recycle(chunks.slot(start));
            }
            start = stop;
        }
    }

    /// `None` if there is no chunk. Leaves the window open.
    #[inline(always)]
    fn clear_quickly(&self, bytes: Bytes) -> Option<bool> {
        let slot = self.session().chunks.slot(bytes.word);
        self.thread.presence.window.open(slot);
        let chunk = slot.chunk()?;
        let place = chunk.cell(bytes.word);
        let cell = place.load();
        let is_whole = bytes.mask == u8::MAX && !cell[1].is_marker() && !chunk.is_changing();
        // The word is the caller's alone, so no other thread writes its cell.
        if is_whole && cell != EMPTY {
            place.store(EMPTY);
        }
        Some(is_whole || cell == EMPTY)
    }

    fn clear_locked(&mut self, bytes: Bytes) {
        let Some(mut held) = self.lock(bytes) else {
            return;
        };
        self.thread.known.learn_spilled(bytes.word, Record::EMPTY);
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
