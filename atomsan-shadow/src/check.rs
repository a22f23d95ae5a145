//! The slow path: a whole access, line by line, with each conflict handed to the client.

use crate::bytes::{Piece, is_within_line, pieces, spans};
use crate::chunks::Line;
use crate::locked::LockedLine;
use crate::log::{Entry, Operation};
use crate::shadow::View;
use crate::slots::Slot;
use crate::{Bytes, Local, Platform, Record, Shadow, Site, ThreadRecords, covers};

/// A read or a write of `start..start + len`.
#[derive(Clone, Copy)]
pub struct Access {
    pub start: u64,
    pub len: u64,
    pub is_write: bool,
    pub class: Class,
}

/// What an access is for, which decides only how it is best kept.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Class {
    /// It may be summarised, and so be reported at the location of an access nearby.
    Plain,
    /// Allocating or freeing.
    Heap,
    /// A lock or an atomic operation. A write of this class is likely to be followed by another
    /// thread's, so it asks for no permission.
    Synchronising,
}

/// The caller's side of one access.
pub trait Client<P: Platform> {
    /// The thread's epoch, or `None` while its accesses are not live. [`Self::conflict`] can move it.
    fn epoch(&self) -> Option<u64>;

    fn site(&mut self) -> Site;

    /// The access conflicts on `bytes` with `old`, a live record of another thread. Returns whether
    /// `old` is now ordered before this thread. It is called with the line locked.
    fn conflict(&mut self, maker: &'static ThreadRecords<P>, old: Record, bytes: Bytes) -> bool;

    /// Called once in some hundreds of accesses, with no line locked.
    fn maintain(&mut self);

    /// An epoch that is as good as `epoch` for the client's own purposes, and no higher. Accesses
    /// whose epochs are alike can share slots.
    fn simplify(&self, epoch: u64) -> u64;

    /// The last chance to find that the access is not live, before its line is made or locked.
    fn before_locking(&mut self);
}

/// One access on its way through shadow memory. The thread's hazard must be busy.
pub struct Check<'a, P: Platform, C> {
    pub shadow: &'a Shadow<P>,
    pub local: &'a Local<P>,
    pub client: C,
    pub access: Access,
}

impl<'a, P: Platform, C: Client<P>> Check<'a, P, C> {
    /// Reports the access's conflicts to the client, and keeps it if it is live.
    #[inline(always)]
    pub fn run(&mut self) {
        let (Access { start, len, .. }, operation) = (self.access, self.operation());
        if len != 0 && is_within_line(start, len) {
            return self.piece(Piece { start, len }, operation);
        }
        let before = self.local.last_clock_update();
        self.each_piece(operation);
        // If a later line changed the clock, the earlier ones were kept at too early an epoch, or not at all.
        if self.local.last_clock_update() != before {
            self.each_piece(operation);
        }
    }

    /// Forgets every access to these bytes, which are the calling thread's alone.
    #[inline(always)]
    pub fn clear(&mut self) {
        self.each_piece(Operation::Forget);
    }

    /// Reports the conflicts of an access within one line, and leaves no trace of it.
    #[inline(always)]
    pub fn order_only(&mut self) {
        if !self.view().passes(self.access.start, self.access.is_write) {
            let mut lines = LockedLines::lock(self);
            lines.order_only(self);
            lines.unlock();
        }
    }

    /// Checks an atomic load that adds no edge, with no lock. `None` if it needs [`LockedLines`].
    #[inline(always)]
    pub fn load_unlocked<T>(&mut self, load: impl Fn() -> T) -> Option<T> {
        let Access { start, len, .. } = self.access;
        if !is_within_line(start, len) {
            return None;
        }
        if self.client.epoch().is_some() {
            return self.try_keeping(Piece { start, len }, Operation::Read, load);
        }
        // A write that this saw had locked or owned the line by then, and left a trace if it is live.
        let value = load();
        self.view().passes(start, false).then_some(value)
    }

    #[inline(always)]
    fn view(&self) -> View<'a, P> {
        self.shadow.view(self.local)
    }

    #[inline(always)]
    fn operation(&self) -> Operation {
        Operation::access(self.access.is_write)
    }

    #[inline(never)]
    fn each_piece(&mut self, operation: Operation) {
        let parts = spans(self.access.start, self.access.len);
        for (start, len) in parts.take_while(|(start, _)| covers(*start)) {
            let is_kept = operation != Operation::Forget && self.client.epoch().is_some();
            if is_kept || self.shadow.has_chunk(start) {
                pieces(start, len).for_each(|piece| self.piece(piece, operation));
            }
        }
    }

    #[inline(always)]
    fn piece(&mut self, piece: Piece, operation: Operation) {
        let is_live = self.client.epoch().is_some();
        let state = self
            .view()
            .line(piece.start)
            .map(Line::state)
            .unwrap_or_default();
        let is_needless = match operation {
            Operation::Forget if is_live || state.has_slots() => state.is_free(true),
            _ => !is_live && state.passes(self.local.key.get(), operation.is_exclusive()),
        };
        if !is_needless && self.try_keeping(piece, operation, || ()).is_none() {
            self.piece_locked(piece, operation);
        }
    }

    /// If the access is live and has permission, keeps it and runs `work` at the same instant.
    /// `work` may have run even if this gives `None`.
    #[inline(always)]
    fn try_keeping<T>(
        &mut self,
        piece: Piece,
        operation: Operation,
        work: impl FnOnce() -> T,
    ) -> Option<T> {
        let (view, log) = (self.view(), &self.local.route.log);
        let line = view.line(piece.start)?;
        let is_permitted = || {
            line.state()
                .permits(view.local.key.get(), operation.is_exclusive())
        };
        if !is_permitted() {
            return None;
        }
        if log.end().ends_batch() || log.end().is_full() || self.local.is_summarising() {
            self.maintain();
        }
        let entry = self.entry(piece, operation)?;
        log.lock.with(&view, || {
            let result = is_permitted().then(work)?;
            // An atomic write takes effect once it has locked the line, before it waits for this log.
            is_permitted().then(|| {
                view.local.keep(entry, self.access.class == Class::Plain);
                result
            })
        })
    }

    /// `None` if the access is not live.
    #[inline(always)]
    fn entry(&mut self, piece: Piece, operation: Operation) -> Option<Entry> {
        Some(Entry {
            piece,
            operation,
            now: Record::first_at(self.client.epoch()?),
            site: match operation {
                Operation::Forget => Site::default(),
                _ => self.client.site(),
            },
        })
    }

    #[inline(never)]
    fn maintain(&mut self) {
        self.client.maintain();
        self.local.drop_dead_entries();

        self.local.count_round();
        if self.local.route.log.end().is_full() {
            self.make_room();
        }
    }

    #[inline(never)]
    fn make_room(&self) {
        let (view, log) = (self.view(), &self.local.route.log);
        let first = self.local.last_clock_update();
        let mut known = [Record::EMPTY; 2];
        // No edge can tell apart the epochs since the last clock update, in a transaction or before it.
        let simplify = |now: Record| {
            if now != known[0] {
                let lowest = self.client.simplify(now.epoch()).max(first);
                known = [now, Record::first_at(lowest).min(now)];
            }
            known[1]
        };
        log.lock.with(&view, || {
            log.compact(view.local.low_watermark.get(), simplify)
        });
        if log.end().is_past_half() {
            view.drain_own_log();
        }
    }

    /// Makes room in the log, which cannot be done once a line is locked.
    #[inline(always)]
    fn prepare_to_lock(&mut self) {
        if self.local.count_step() || self.local.route.log.end().is_full() {
            self.maintain();
        }
    }

    #[inline(never)]
    fn piece_locked(&mut self, piece: Piece, operation: Operation) {
        self.prepare_to_lock();
        self.client.before_locking();
        if self.client.epoch().is_none() && !self.shadow.has_chunk(piece.start) {
            return;
        }
        if let Some(mut locked) = LockedPiece::lock(self.view(), piece) {
            locked.order(self, operation, true);
            locked.keep(self, operation);
            locked.line.unlock();
        }
    }
}

impl<P: Platform> View<'_, P> {
    #[inline(always)]
    fn passes(self, address: u64, is_write: bool) -> bool {
        let directory = self.shadow.chunks.directory;
        directory.passes(self.local.key.get(), address, is_write)
    }

    #[inline(always)]
    fn is_unordered(self, record: Record, maker: &ThreadRecords<P>) -> bool {
        !self.local.makes(maker) && !self.local.cache.is_ordered(record)
    }
}

impl<P: Platform> Shadow<P> {
    /// Whether `access` conflicts with something live that is not yet ordered before the thread,
    /// whose hazard must be busy.
    #[inline]
    pub fn would_add_edge(&self, local: &Local<P>, access: Access) -> bool {
        let view = self.view(local);
        let has_conflict = |piece: Piece| {
            let mut line = LockedLine::lock(view, piece.start)?;
            let mut has_conflict = false;
            line.revoke(access.is_write);
            line.retain(piece.written(access.is_write), |slot, maker| {
                has_conflict |= conflict(slot, piece, access.is_write) != 0
                    && view.is_unordered(slot.record, maker);
                slot.mask
            });
            line.unlock();
            Some(has_conflict)
        };
        pieces(access.start, access.len).any(|piece| {
            !view.passes(piece.start, access.is_write) && has_conflict(piece) == Some(true)
        })
    }
}

/// The bytes on which an access conflicts with `slot`.
#[inline(always)]
fn conflict(slot: Slot, piece: Piece, is_write: bool) -> u64 {
    match is_write || slot.record.is_write() {
        true => slot.mask & piece.mask(),
        false => 0,
    }
}

/// The lines of an atomic operation. It is carried out while they are locked, so its place in the
/// graph is the place at which it took effect.
pub struct LockedLines<'a, P: Platform>([Option<LockedPiece<'a, P>>; 2]);

impl<'a, P: Platform> LockedLines<'a, P> {
    /// The access is no longer than a line.
    #[inline(always)]
    pub fn lock(check: &mut Check<'a, P, impl Client<P>>) -> Self {
        check.prepare_to_lock();
        let mut pieces = pieces(check.access.start, check.access.len);
        Self([(); 2].map(|()| LockedPiece::lock(check.view(), pieces.next()?)))
    }

    /// Reports the access's conflicts, and drops no live access.
    pub fn order_only(&mut self, check: &mut Check<'a, P, impl Client<P>>) {
        for locked in self.0.iter_mut().flatten() {
            locked.order(check, check.operation(), false);
        }
    }

    /// Reports the access's conflicts, and keeps it if it is live.
    pub fn commit(&mut self, check: &mut Check<'a, P, impl Client<P>>) {
        for locked in self.0.iter_mut().flatten() {
            locked.order(check, check.operation(), true);
        }
        for locked in self.0.iter_mut().flatten() {
            locked.keep(check, check.operation());
        }
    }

    #[inline(always)]
    pub fn unlock(self) {
        self.0
            .into_iter()
            .flatten()
            .for_each(|locked| locked.line.unlock());
    }
}

struct LockedPiece<'a, P: Platform> {
    line: LockedLine<'a, P>,
    piece: Piece,
    /// Whether a like access to some byte of the line could still add an edge.
    has_unordered: bool,
}

impl<'a, P: Platform> LockedPiece<'a, P> {
    #[inline(always)]
    fn lock(view: View<'a, P>, piece: Piece) -> Option<Self> {
        Some(Self {
            line: LockedLine::lock(view, piece.start)?,
            piece,
            has_unordered: true,
        })
    }

    /// Orders the access after each that it conflicts with. If it `supersedes` them, those that it
    /// makes needless are dropped.
    fn order(
        &mut self,
        check: &mut Check<'a, P, impl Client<P>>,
        operation: Operation,
        supersedes: bool,
    ) {
        let (view, piece, is_write) = (self.line.view, self.piece, operation.is_exclusive());
        self.has_unordered = false;
        if operation != Operation::Forget && self.line.permits(is_write) {
            return;
        }
        self.line.revoke(is_write);

        let reports = match operation {
            Operation::Read => {
                self.line.state.has_writes() && !self.is_repeat(check.client.epoch())
            }
            Operation::Write => true,
            Operation::Forget => false,
        };
        let has_skipped = self.line.retain(piece.written(is_write), |slot, maker| {
            let (old, mask) = (slot.record, conflict(slot, piece, is_write));
            let mut is_unordered = view.is_unordered(old, maker);
            let bytes = Bytes {
                line: piece.line(),
                mask,
            };
            if is_unordered && reports && mask != 0 && check.client.conflict(maker, old, bytes) {
                view.local.cache.learn_ordered(old);
                is_unordered = false;
            }
            // A read stands in for an earlier read that is ordered before it: what follows one follows both.
            let is_followed = !old.is_write() && !is_unordered && check.client.epoch().is_some();
            let left = match supersedes && (is_write || is_followed) {
                true => slot.mask & !piece.mask(),
                false => slot.mask,
            };
            self.has_unordered |= is_unordered && left != 0 && (is_write || old.is_write());
            left
        });
        self.has_unordered |= has_skipped && is_write;
    }

    /// Whether the thread has touched these bytes in this epoch. Another's write since would have
    /// removed that slot, so a read has nothing new to report.
    #[inline(always)]
    fn is_repeat(&self, epoch: Option<u64>) -> bool {
        let own = self
            .line
            .recent_slots()
            .filter(|slot| Some(slot.record.epoch()) == epoch);
        own.fold(self.piece.mask(), |left, slot| left & !slot.mask) == 0
    }

    /// Puts a live access in the log if it gets permission, and in a slot otherwise.
    fn keep(&mut self, check: &mut Check<'a, P, impl Client<P>>, operation: Operation) {
        let (line, is_write) = (&mut self.line, operation.is_exclusive());
        let view = line.view;
        let log = &view.local.route.log;
        let Some(entry) = check.entry(self.piece, operation) else {
            return;
        };
        let asks = !(self.has_unordered || is_write && check.access.class == Class::Synchronising);
        let is_permitted = line.permits(is_write) || (asks && line.grant(is_write));
        if is_permitted {
            return log.lock.with(&view, || {
                view.local.keep(entry, check.access.class == Class::Plain)
            });
        }
        // Only a write gets here while the thread may have kept older accesses to the line.
        if line.permits(false) {
            line.drain(log);
            line.retain(self.piece.mask(), |slot, _| slot.mask & !self.piece.mask());
        }
        if operation != Operation::Forget {
            let location = view.shadow.environment.locate(entry.site);
            let record = entry.now.at(location).writing(is_write);
            line.store(Slot {
                mask: self.piece.mask(),
                record,
            });
        }
    }
}
