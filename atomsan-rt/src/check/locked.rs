//! An access with its cell locked: edges into the graph, and records that do not fit.

use core::ptr;

use atomsan_engine::concurrent::Source;

use super::{Event, store};
use crate::shadow::chunks::CellRef;
use crate::shadow::{Bytes, Cell, Record, Window};
use crate::sys::Backoff;
use crate::thread::{Active, Peer, Standing};

const LOCKED: Cell = [Record::LOCKED; 2];

/// A locked cell and what it is to hold.
#[derive(Clone)]
pub(super) struct Held {
    place: CellRef,
    pub bytes: Bytes,
    pub cell: Cell,
    is_read_shared: bool,
}

impl Held {
    pub fn unlock(self) {
        self.place.store(self.cell);
    }
}

impl Active<'_> {
    #[inline(never)]
    pub(super) fn check_locked(&mut self, event: &Event<'_>, bytes: Bytes) {
        let is_sample = self.do_chores_if_due(bytes);
        self.refresh_floor();
        self.spare_new_chunk(bytes);
        if !self.is_live() && self.session().chunks.slot(bytes.word).chunk().is_none() {
            return;
        }
        let Some(held) = self.lock(bytes) else { return };
        let mut held = self.sample(held, event, is_sample);
        self.order_after_cell(&mut held, event);
        self.place(&mut held, event);
        held.unlock();
    }

    /// A sample of the reads that meet another thread's finds the words that many threads read
    /// at once. Under a lock they take turns, and are better off replacing each other's records.
    pub(super) fn sample(&self, held: Held, event: &Event<'_>, is_sample: bool) -> Held {
        let is_foreign_read = |old: &Record| {
            let is_foreign = || {
                self.session()
                    .peers
                    .owner_of(*old)
                    .is_some_and(|peer| !self.is(peer))
            };
            !old.is_write()
                && old.mask() & held.bytes.mask != 0
                && (old.is_marker() || is_foreign())
        };
        Held {
            is_read_shared: is_sample
                && !event.is_write()
                && !self.holds_lock()
                && held.cell.iter().any(is_foreign_read),
            ..held
        }
    }

    /// Whether `access` conflicts with something live in `cell` that is not yet before this thread.
    pub fn would_add_edge(&self, cell: Cell, access: Record) -> bool {
        cell.into_iter()
            .filter(|old| old.conflicts_with(access))
            .any(|old| {
                let is_foreign =
                    || old.is_marker() || self.live_owner(old).is_some_and(|peer| !self.is(peer));
                self.thread.known.standing(old) == Standing::Unknown && is_foreign()
            })
    }

    /// `None` if memory has run out or the session has ended.
    pub(super) fn lock(&mut self, bytes: Bytes) -> Option<Held> {
        let (session, window, owner) = (
            self.session(),
            &self.thread.presence.window,
            self.thread.owner,
        );
        let slot = session.chunks.slot(bytes.word);
        let mut backoff = Backoff::default();
        while !session.is_over() {
            window.open(slot);
            let chunk = slot.chunk().filter(|chunk| chunk.is_writable_by(owner));
            let held = chunk.and_then(|chunk| {
                let place = chunk.cell(bytes.word);
                let cell = place.load();
                (cell != LOCKED && chunk.replace(owner, place, cell, LOCKED)).then_some(Held {
                    place,
                    bytes,
                    cell,
                    is_read_shared: false,
                })
            });
            window.set(Window::BUSY);
            if held.is_some() {
                return held;
            } else if chunk.is_some() {
                backoff.wait();
            } else if !session.chunks.admit(slot, owner) {
                session.give_up();
            }
        }
        None
    }

    pub(super) fn is(&self, peer: &Peer) -> bool {
        ptr::eq(peer, self.peer())
    }

    /// The thread that made `record`, unless the record is dead.
    pub(super) fn live_owner(&self, record: Record) -> Option<&'static Peer> {
        let known = &self.thread.known;
        if known.standing(record) == Standing::Dead {
            return None;
        }
        let peer = self.session().peers.owner_of(record)?;
        let Some(horizon) = peer.lane.dead_below(record.stamp()) else {
            return Some(peer);
        };
        known.learn_dead(record, horizon);
        None
    }

    /// Looks up the records that this thread knew nothing of. True if one turns out dead.
    pub(super) fn learn_deaths(&self, cell: Cell) -> bool {
        let is_news = |old: &Record| {
            old.block() != 0
                && self.thread.known.standing(*old) != Standing::Dead
                && self.live_owner(*old).is_none()
        };
        cell.into_iter().filter(is_news).count() > 0
    }

    /// Puts `event` after each record that it conflicts with, and drops those it makes needless.
    pub(super) fn order_after_cell(&mut self, held: &mut Held, event: &Event<'_>) {
        let (bytes, access) = (
            held.bytes,
            Record::EMPTY.touching(held.bytes.mask, event.is_write()),
        );
        for old in &mut held.cell {
            if !old.is_marker() {
                *old = self.order_after(*old, bytes, event);
            } else if old.conflicts_with(access) || !old.is_read_shared() {
                *old = self.update_spilled(*old, bytes.word, |active, old| {
                    active.order_after(old, bytes, event)
                });
            }
        }
    }

    /// Passes each record that `marker` stands for through `update`, and returns the new marker.
    pub(super) fn update_spilled(
        &mut self,
        marker: Record,
        word: u64,
        mut update: impl FnMut(&mut Self, Record) -> Record,
    ) -> Record {
        let peers = &self.session().peers;
        if marker.is_read_shared() {
            let chunks = &self.session().chunks;
            chunks.close(chunks.slot(word));
        }
        let mut remaining = Record::EMPTY;
        for peer in marker.groups().flat_map(|group| peers.in_group(group)) {
            let mut visit = |old: Record| {
                let left = update(self, old);
                if !left.is_empty() {
                    remaining = remaining.marking(left, peer.group);
                }
                left
            };
            let mut table = peer.spill.lock();
            table.update(word, &mut visit);
            if let Some(reads) = peer.shared_reads() {
                reads.update(word, visit);
            }
        }
        remaining
    }

    fn order_after(&mut self, old: Record, bytes: Bytes, event: &Event<'_>) -> Record {
        let access = Record::EMPTY.touching(bytes.mask, event.is_write());
        let Some(peer) = self.live_owner(old) else {
            return Record::EMPTY;
        };
        if self.is(peer) {
            return old.left_by_later(access, event.is_write());
        }
        if old.conflicts_with(access)
            && self.thread.known.standing(old) != Standing::Ordered
            && let Some(byte) = self.session().roles().first_heeded(Bytes {
                mask: old.mask() & bytes.mask,
                ..bytes
            })
        {
            self.order(peer, old, [byte; 2], event);
        }
        if self.is_live() && self.thread.known.is_ordered(old) {
            return old.left_by_later(access, event.is_write());
        }
        if event.is_write() {
            old.without(bytes.mask)
        } else {
            old
        }
    }

    /// Adds the edge from `old` to `event`. `targets` are what each of the two acted on.
    pub(super) fn order(
        &mut self,
        peer: &'static Peer,
        old: Record,
        targets: [u64; 2],
        event: &Event<'_>,
    ) {
        let (session, fresh) = (self.session(), self.fresh_stamp());
        if session.is_over() {
            return;
        }
        let edge = self.describe(peer, old, targets, event, fresh);
        let source = Source {
            lane: &peer.lane,
            stamp: old.stamp(),
        };
        let ordered = session.graph.order(self.runner(), &source, fresh, || edge);
        if ordered.advanced {
            self.advance();
        }
        match ordered.violation {
            None => self.thread.known.learn_ordered(old),
            // Of the cycles that one event closes, the first that blames is the one to show.
            Some(found)
                if self
                    .seat
                    .violation
                    .as_ref()
                    .is_none_or(|known| !known.blamed && found.blamed) =>
            {
                self.seat.violation = Some(found);
                self.seat.closed_after = old;
            }
            Some(_) => {}
        }
    }

    /// Stores the event's record, if it is live.
    pub(super) fn place(&mut self, held: &mut Held, event: &Event<'_>) {
        if !self.is_live() {
            return;
        }
        let Bytes { word, mask } = held.bytes;
        let access = self
            .now()
            .touching(mask, event.is_write())
            .at(self.location(event));
        let [first, second] = held.cell;
        let wants_table = !event.is_write()
            && (held.is_read_shared || (second.is_marker() && second.is_read_shared()));
        if !wants_table && let Some(cell) = store::fit(self.thread, word, [first, second], access) {
            held.cell = cell;
            return;
        }
        // Readers must look at every spilled write, so a write is what stays in the cell.
        let (marker, second) = if second.is_marker() {
            (second, Record::EMPTY)
        } else {
            (Record::EMPTY, second)
        };
        let mut records = [first, second, access];
        let kept = records
            .iter_mut()
            .rev()
            .find(|record| record.is_write())
            .map_or(Record::EMPTY, core::mem::take);
        let marker = records
            .into_iter()
            .fold(marker, |marker, record| self.spill(marker, word, record));
        held.cell = [
            kept,
            if held.is_read_shared {
                marker.read_shared()
            } else {
                marker
            },
        ];
        if held.cell[1].is_read_shared() {
            self.peer().make_shared_reads();
        }
        if held.is_read_shared && !marker.is_read_shared() {
            self.sample_again_soon();
        }
    }

    /// Moves `record` to its thread's table, and returns `marker` with it added.
    fn spill(&self, marker: Record, word: u64, record: Record) -> Record {
        let Some(peer) = self.session().peers.owner_of(record) else {
            return marker;
        };
        let horizon = if self.is(peer) {
            self.thread.horizon.get()
        } else {
            Record::EMPTY
        };
        self.thread.last_spill.set(self.now());
        peer.spill.lock().insert(word, record, horizon);
        marker.marking(record, peer.group)
    }
}
