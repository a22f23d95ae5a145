//! Storing a record when that needs no new edge in the graph.

use core::hint::select_unpredictable as select;

use crate::shadow::chunks::{Chunk, Slot};
use crate::shadow::{Cell, EMPTY, Record, WORD};
use crate::thread::{Standing, Thread};

/// The commonest stores, in the fewest instructions: the thread has the word to itself, a write
/// goes first in the cell and a read second, and each finds its place free or taken by its like.
/// The window must be idle, and is left open.
#[inline(always)]
pub(super) fn try_store_plainly<const WRITE: bool>(
    thread: &Thread,
    address: u64,
    access: Record,
) -> bool {
    let slot = thread.slot(address);
    thread.presence.window.open(slot);
    let Some(chunk) = slot.chunk().filter(|_| thread.count_down()) else {
        return false;
    };
    let place = chunk.cell(address);
    let old @ [first, second] = place.load();
    let (mut ours, mut other) = if WRITE {
        (first, second)
    } else {
        (second, first)
    };
    if ours.is_like(access) {
        ours = access.widened(ours);
    } else if thread.known.is_dead(ours) {
        ours = access;
    } else {
        return !WRITE
            && chunk.is_open()
            && note_shared_read(thread, address - address % WORD, old, access);
    }
    if thread.known.is_dead(other) {
        other = Record::EMPTY;
    } else if !thread.is_recent(other) {
        return false;
    } else if WRITE {
        other = other.without(access.mask());
    }
    chunk.replace(
        thread.owner,
        place,
        old,
        if WRITE { [ours, other] } else { [other, ours] },
    )
}

/// Notes a read in the thread's own table and leaves the cell alone, if the cell's marker already
/// sends writers there and the read needs no edge. The chunk must be open.
#[inline(always)]
fn note_shared_read(thread: &Thread, word: u64, [first, marker]: Cell, read: Record) -> bool {
    let Some((peer, reads)) = thread
        .peer
        .get()
        .and_then(|peer| Some((peer, peer.shared_reads()?)))
    else {
        return false;
    };
    let is_marked = marker.is_marker()
        && marker.marking(read, peer.group).read_shared() == marker
        && !marker.is_write();
    if !is_marked
        || (first.conflicts_with(read) && thread.known.standing(first) == Standing::Unknown)
    {
        return false;
    }
    let (occupant, old) = reads.occupant(word);
    if thread.known.is_dead(old) {
        reads.set(word, read);
    } else if occupant != word {
        return false;
    } else if old.is_like(read) || old.without(read.mask()).is_empty() {
        reads.set(word, read.widened(old));
    } else {
        return old.covers(read);
    }
    true
}

/// False if it takes the graph, or chores are due. Leaves the window open, for the caller to close.
#[inline(always)]
pub(super) fn try_store<const WRITE: bool>(
    thread: &Thread,
    slot: &Slot,
    address: u64,
    access: Record,
) -> bool {
    thread.presence.window.open(slot);
    let Some(chunk) = slot.chunk() else {
        return false;
    };
    let place = chunk.cell(address);
    let old = place.load();
    if thread.known.is_dead(old[0]) & thread.known.is_dead(old[1]) {
        let may_go_on = chunk.is_owned_by(thread.owner) || thread.count_down();
        return may_go_on
            && chunk.replace(
                thread.owner,
                place,
                old,
                if WRITE {
                    [access, Record::EMPTY]
                } else {
                    [Record::EMPTY, access]
                },
            );
    }
    store_among::<WRITE>(thread, chunk, address, access)
}

/// Empties a cell of dead records, so that accesses that are not live pass it at the first look.
#[inline(always)]
pub(super) fn clear_if_dead(thread: &Thread, address: u64) {
    let slot = thread.slot(address);
    thread.presence.window.open(slot);
    // Only in its own chunks: elsewhere the next transaction would have to win the cache line back.
    if let Some(chunk) = slot.chunk().filter(|chunk| chunk.is_owned_by(thread.owner)) {
        let place = chunk.cell(address);
        if place
            .load()
            .into_iter()
            .all(|old| thread.known.is_dead(old))
        {
            place.store(EMPTY);
        }
    }
    thread.leave();
}

/// The cell has records that may be live.
#[inline(never)]
fn store_among<const WRITE: bool>(
    thread: &Thread,
    chunk: Chunk,
    address: u64,
    access: Record,
) -> bool {
    if !thread.count_down() {
        return false;
    }
    let place = chunk.cell(address);
    let old = place.load();
    if old[1].is_marker() {
        return store_beside_marker::<WRITE>(thread, chunk, address - address % WORD, access);
    }
    successor::<WRITE>(thread, address, old, access)
        .is_some_and(|new| chunk.replace(thread.owner, place, old, new))
}

/// What the cell `old` becomes with `access`, or `None` if it takes the graph or a spill.
#[inline(always)]
pub(super) fn successor<const WRITE: bool>(
    thread: &Thread,
    address: u64,
    old: Cell,
    access: Record,
) -> Option<Cell> {
    let [(first, first_settled), (second, second_settled)] =
        old.map(|old| remains::<WRITE>(thread, old, access));
    if first_settled & second_settled {
        fit(thread, address, [first, second], access)
    } else {
        None
    }
}

/// What stays of `old` after `access`, and whether the two need no new edge. Free of branches,
/// which would be taken at random.
#[inline(always)]
fn remains<const WRITE: bool>(thread: &Thread, old: Record, access: Record) -> (Record, bool) {
    let live = select(thread.known.is_dead(old), Record::EMPTY, old);
    let is_before = thread.is_recent(old) | thread.known.is_ordered(old);
    let is_settled = is_before | !live.conflicts_with(access);
    // A read stands in for an earlier read that is ordered before it: what follows one follows both.
    let is_replaced = WRITE | (is_before & !old.is_write());
    (
        live.without(select(is_replaced, access.mask(), 0)),
        is_settled,
    )
}

/// Finds `access` a place in the cell. Two records that conflict alike can share one, at the
/// price of the older's location, which the thread then remembers for a while.
#[inline(always)]
pub(super) fn fit(
    thread: &Thread,
    address: u64,
    [first, second]: Cell,
    access: Record,
) -> Option<Cell> {
    let is_free = |old: Record| old.is_empty() | old.is_like(access);
    let prefers_first = access.is_write() | first.is_like(access) | !second.is_empty();
    let takes_first = is_free(first) & !second.is_like(access) & prefers_first;
    if takes_first | is_free(second) {
        let joined = access.widened(select(takes_first, first, second));
        return Some([
            select(takes_first, joined, first),
            select(takes_first, second, joined),
        ]);
    }
    let takes_second = second.acts_like(access);
    let displaced = select(takes_second, second, first);
    if !displaced.acts_like(access) {
        return merge_own(thread, address, [first, second]).map(|merged| [merged, access]);
    }
    thread
        .peer
        .get()?
        .note_merge(address - address % WORD, displaced);
    let joined = access.widened(displaced);
    Some([
        select(takes_second, first, joined),
        select(takes_second, joined, second),
    ])
}

/// One record for two of this thread's, if no edge can ever tell them apart: they have one stamp,
/// or their transactions have ended and no news came between them. Whole fields of ended
/// transactions are not merged, since a report would then show the wrong one's line.
#[inline(never)]
fn merge_own(thread: &Thread, address: u64, [first, second]: Cell) -> Option<Record> {
    let (older, newer) = (first.min(second), first.max(second));
    let is_own = thread.is_recent(older) && thread.is_recent(newer);
    let is_settled = thread.last_news.get() <= older && newer < thread.opened.get();
    let is_minor =
        older.location() == newer.location() || !older.is_whole_field() || !newer.is_whole_field();
    if !is_own
        || older.is_write() != newer.is_write()
        || !(older.acts_like(newer) || (is_settled && is_minor))
    {
        return None;
    }
    thread
        .peer
        .get()?
        .note_merge(address - address % WORD, older);
    Some(newer.widened(older))
}

/// The cell has spilled. If that is to this thread's table alone, nothing there conflicts. If it
/// is to others' too, a read that the marker already describes goes to the table and leaves the
/// cell's cache line shared.
#[inline(never)]
fn store_beside_marker<const WRITE: bool>(
    thread: &Thread,
    chunk: Chunk,
    word: u64,
    access: Record,
) -> bool {
    let Some(peer) = thread.peer.get() else {
        return false;
    };
    let place = chunk.cell(word);
    let old @ [first, marker] = place.load();
    let (left, is_settled) = remains::<WRITE>(thread, first, access);
    // A marker from a crowded moment is likely void by now, and the slow way finds out.
    let is_stale = !marker.is_read_shared() && thread.last_spill.get() < thread.horizon.get();
    if !is_settled || !marker.is_marker() || is_stale {
        return false;
    }
    let marked = marker.marking(access, peer.group);
    let is_private =
        !marker.is_read_shared() && marker.is_only_for(peer.group) && peer.is_alone_in_group();
    let new = match is_private {
        true if first.covers(access) => return true,
        true if left.is_empty() || left.is_like(access) => {
            return chunk.replace(thread.owner, place, old, [access.widened(left), marker]);
        }
        true => [left, marked],
        false if marker.conflicts_with(access) || marked != marker => return false,
        false => old,
    };
    if new == old && thread.known.has_spilled(word, access) {
        return true;
    }
    // Another thread locks the cell and then each table. So with the table locked and the cell as
    // expected, that thread either finds this record or comes after it.
    let mut table = peer.spill.lock();
    let is_in_place = if new == old {
        place.load() == old
    } else {
        chunk.replace(thread.owner, place, old, new)
    };
    if is_in_place {
        // A shared read takes the front seat, where the next of its kind will look for it.
        let (spilled_word, spilled) = match peer.shared_reads().filter(|_| marker.is_read_shared())
        {
            Some(reads) => {
                let displaced = reads.occupant(word);
                reads.set(word, access);
                displaced
            }
            None => (word, access),
        };
        if !thread.known.is_dead(spilled) {
            table.insert(spilled_word, spilled, thread.horizon.get());
        }
        thread.known.learn_spilled(word, access);
        thread.last_spill.set(access);
    }
    is_in_place
}
