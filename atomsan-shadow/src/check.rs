//! The slow path: a whole access, word by word, each by the cheapest way that is exact.

use crate::chunks::CellRef;
use crate::fast::{is_harmless, is_repeat};
use crate::handover::AtomicCell;
use crate::locked::LockedCell;
use crate::record::{Cell, EMPTY};
use crate::{
    Bytes, Failure, Local, LockedCells, Platform, Record, SPAN, Shadow, ThreadRecords, WORD,
    covers, store, words,
};

/// A read or a write of `start..start + len`.
#[derive(Clone, Copy)]
pub struct Access {
    pub start: u64,
    pub len: u64,
    pub is_write: bool,
    /// Whether it must replace a record of the same epoch, so that reports show its own location.
    pub is_distinct: bool,
}

/// The caller's side of one access.
pub trait Client<P: Platform> {
    /// The thread's epoch, or `None` while its accesses are not live. [`Self::conflict`] can move it.
    fn epoch(&self) -> Option<u64>;

    fn location(&mut self) -> u32;

    /// The access conflicts on `bytes` with `old`, a live record of another thread. Returns whether
    /// `old` is now ordered before this thread. It is called with the cell locked.
    fn conflict(&mut self, maker: &'static ThreadRecords<P>, old: Record, bytes: Bytes) -> bool;

    /// Called once in some hundreds of stores, with no cell of this word locked.
    fn maintain(&mut self, word: u64);

    /// The last chance to find that the access is not live, before its cell is made or locked.
    fn before_locking(&mut self, word: u64);

    /// Whether the thread holds one of the program's locks.
    fn holds_lock(&self) -> bool;

    /// Whether checking has ended, so that a locked cell may never be unlocked.
    fn is_over(&self) -> bool;

    /// Must make [`Self::is_over`] true.
    fn fail(&mut self, failure: Failure);
}

/// One access on its way through shadow memory. The thread's hazard must be busy.
pub struct Check<'a, P: Platform, C> {
    pub shadow: &'a Shadow<P>,
    pub local: &'a Local<P>,
    pub client: C,
    pub access: Access,
}

impl<P: Platform, C: Client<P>> Check<'_, P, C> {
    #[inline(always)]
    pub(crate) fn now(&self) -> Record {
        self.client.epoch().map_or(Record::EMPTY, Record::first_at)
    }

    /// Reports the access's conflicts to the client, and stores its records if it is live.
    pub fn run(&mut self) {
        let before = self.local.last_clock_update();
        self.run_once();
        // If a later word changed the clock, the earlier ones were stored at too early an epoch, or not at all.
        if self.local.last_clock_update() != before
            && words(self.access.start, self.access.len).nth(1).is_some()
        {
            self.run_once();
        }
    }

    /// [`Self::run`] for an access of one byte.
    #[inline(always)]
    pub fn run_on_byte(&mut self) {
        let offset = self.access.start % WORD;
        self.word(Bytes {
            word: self.access.start - offset,
            mask: 1 << offset,
        });
    }

    /// Reports the conflicts of an access of at most 16 bytes, and leaves no trace of it.
    #[inline(always)]
    pub fn order_only(&mut self) {
        if self.shadow.would_add_edge(self.local, self.access) {
            let mut cells = LockedCells::lock(self);
            cells.order_only(self);
            cells.unlock();
        }
    }

    /// Checks an atomic load that adds no edge, with no lock. `None` if it needs [`LockedCells`].
    ///
    /// Every write that could matter leaves a record. So if the cell shows no new write after a
    /// value was loaded, that value was current at the moment of the check.
    #[inline(always)]
    pub fn load_unlocked<T>(&mut self, load: impl Fn() -> T) -> Option<T> {
        let Access { start, len, .. } = self.access;
        let bytes = words(start, len)
            .next()
            .filter(|_| start % WORD + len <= WORD)?;
        let before = load();
        if !self.try_without_lock(bytes) {
            return None;
        }
        let after = load();
        let cell = self.shadow.chunks.peek(bytes.word).unwrap_or(EMPTY);
        let foreign = cell.map(|old| {
            if self.local.is_recent(old) {
                Record::EMPTY
            } else {
                old
            }
        });
        if is_harmless(
            self.local,
            foreign,
            Record::EMPTY.touching(bytes.mask, false),
        ) {
            return Some(after);
        }
        // A write came after the check, and found this load's record if it has one.
        self.client.epoch().map(|_| before)
    }

    /// Removes every record of the access's bytes, which are the calling thread's alone.
    pub fn clear(&mut self) {
        let chunks = &self.shadow.chunks;
        for (start, stop) in spans(self.access) {
            for bytes in words(start, stop - start) {
                let Some(chunk) = self.local.route.hazard.protect(chunks.entry(start)) else {
                    break;
                };
                let place = CellRef::new(chunk, bytes.word);
                match place.load() {
                    EMPTY => {}
                    [_, second]
                        if bytes.mask == u8::MAX && !second.is_marker() && !chunk.is_changing() =>
                    {
                        place.store(EMPTY)
                    }
                    _ => self.clear_locked(bytes),
                }
            }
            self.local.route.hazard.set_busy();
            if stop - start == SPAN && self.shadow.has_chunk(start) {
                chunks.recycle(chunks.entry(start));
            }
        }
    }

    #[inline(never)]
    fn clear_locked(&mut self, bytes: Bytes) {
        if let Some(mut cell) = LockedCell::lock(self, bytes, false) {
            cell.clear(self);
            cell.unlock();
        }
    }

    fn run_once(&mut self) {
        for (mut next, stop) in spans(self.access) {
            while next < stop {
                if next.is_multiple_of(WORD) && stop - next >= 2 * WORD {
                    next = match self.access.is_write {
                        true => self.sweep::<true>(next, stop),
                        false => self.sweep::<false>(next, stop),
                    };
                }
                if let Some(bytes) = words(next, stop - next).next() {
                    self.word(bytes);
                    next = bytes.word + WORD;
                }
            }
        }
    }

    /// Settles whole words of one chunk for as long as that is quick, and returns where it stopped.
    /// Neighbouring cells are mostly alike, so it works each change out once.
    fn sweep<const WRITE: bool>(&mut self, start: u64, stop: u64) -> u64 {
        let (local, entry) = (self.local, self.shadow.chunks.entry(start));
        let end = stop - stop % WORD;
        let mut whole_words = (start..end).step_by(WORD as usize);
        let access = self.now().touching(u8::MAX, WRITE);
        if self.client.epoch().is_none() {
            let Some(chunk) = entry.chunk() else {
                return stop;
            };
            let needs_edge =
                |word: &u64| !is_harmless(local, CellRef::new(chunk, *word).load(), access);
            return whole_words.find(needs_edge).unwrap_or(end);
        }
        let access = access.at(self.client.location());
        let mut change: Option<(Cell, Cell)> = None;
        let unsettled = local
            .route
            .hazard
            .protect(entry)
            .map_or(Some(start), |chunk| {
                whole_words.find(|word| {
                    let place = CellRef::new(chunk, *word);
                    let old = place.load();
                    if change.is_none_or(|(before, _)| before != old) {
                        let new = match is_repeat(old, access) {
                            true => Some(old),
                            false if old[1].is_marker() => None,
                            false => store::successor::<WRITE>(local, *word, old, access),
                        };
                        change = new.map(|new| (old, new));
                    }
                    change.is_none_or(|(_, new)| {
                        new != old && !chunk.replace(local.owner, &place, old, new)
                    })
                })
            });
        local.route.hazard.set_busy();
        unsettled.unwrap_or(end)
    }

    #[inline(always)]
    fn word(&mut self, bytes: Bytes) {
        if !self.try_without_lock(bytes) {
            self.word_locked(bytes);
        }
    }

    #[inline(never)]
    fn word_locked(&mut self, bytes: Bytes) {
        let is_sample = self.maintain_if_due(bytes.word);
        self.client.before_locking(bytes.word);
        if self.client.epoch().is_none() && !self.shadow.has_chunk(bytes.word) {
            return;
        }
        if let Some(mut cell) = LockedCell::lock(self, bytes, is_sample) {
            cell.order(self, true);
            cell.store(self);
            cell.unlock();
        }
    }

    /// True if it was due, which makes this access a sample of how its word is used.
    #[inline(always)]
    pub(crate) fn maintain_if_due(&mut self, word: u64) -> bool {
        self.local
            .take_maintenance()
            .then(|| self.client.maintain(word))
            .is_some()
    }

    /// Settles the access to one word if that needs no edge.
    #[inline(always)]
    fn try_without_lock(&mut self, bytes: Bytes) -> bool {
        let Some(cell) = self.shadow.chunks.peek(bytes.word) else {
            return self.client.epoch().is_none();
        };
        let access = self.now().touching(bytes.mask, self.access.is_write);
        if self.client.epoch().is_none() {
            self.maintain_if_due(bytes.word);
            let is_harmless = || is_harmless(self.local, cell, access);
            return is_harmless() || (self.learn_deaths(cell) && is_harmless());
        }
        if !self.access.is_distinct && is_repeat(cell, access) {
            return true;
        }
        let access = access.at(self.client.location());
        self.try_store(bytes.word, access)
            || (self.learn_deaths(cell) && self.try_store(bytes.word, access))
    }

    fn try_store(&self, word: u64, access: Record) -> bool {
        let entry = self.shadow.chunks.entry(word);
        let is_stored = match access.is_write() {
            true => store::try_store::<true>(self.local, entry, word, access),
            false => store::try_store::<false>(self.local, entry, word, access),
        };
        self.local.route.hazard.set_busy();
        is_stored
    }

    /// Looks up the records that were not known to be dead. True if one turns out to be.
    fn learn_deaths(&self, cell: Cell) -> bool {
        let has_died = |old: &Record| {
            old.block() != 0
                && !self.local.cache.is_dead(*old)
                && self.shadow.live_maker(self.local, *old).is_none()
        };
        cell.into_iter().filter(has_died).count() > 0
    }
}

/// The start and the end of each part of `access` that one chunk shadows.
#[inline(always)]
fn spans(access: Access) -> impl Iterator<Item = (u64, u64)> {
    let (mut next, end) = (access.start, access.start.saturating_add(access.len));
    core::iter::from_fn(move || {
        let start = Some(next).filter(|next| *next < end && covers(*next))?;
        next = end.min((start + 1).next_multiple_of(SPAN));
        Some((start, next))
    })
}
