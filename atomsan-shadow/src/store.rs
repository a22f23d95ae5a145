//! Storing a record when that needs no new edge in the graph.

use core::hint::select_unpredictable as select;

use crate::chunks::CellRef;
use crate::epoch_cache::Relation;
use crate::handover::{AtomicCell, Chunk, Entry};
use crate::record::{Cell, EMPTY};
use crate::{Local, Platform, Record, WORD};

/// The commonest stores, in the fewest instructions: the thread has the word to itself, a write
/// goes first in the cell and a read second, and each finds its half dead or differing in its bytes only.
/// It leaves the hazard set, for the caller to clear.
#[inline(always)]
pub fn try_store_plainly<const WRITE: bool>(
    local: &Local<impl Platform>,
    address: u64,
    access: Record,
) -> bool {
    let entry = local.entry(address);
    let Some(chunk) = local
        .route
        .hazard
        .protect(entry)
        .filter(|_| local.count_down())
    else {
        return false;
    };
    let place = &CellRef::new(chunk, address);
    let old @ [first, second] = place.load();
    let (mut ours, mut other) = if WRITE {
        (first, second)
    } else {
        (second, first)
    };
    if ours.is_like(access) {
        ours = access.widened(ours);
    } else if local.cache.is_dead(ours) {
        ours = access;
    } else {
        return !WRITE
            && chunk.is_read_mostly()
            && note_shared_read(local, address - address % WORD, old, access);
    }
    if local.cache.is_dead(other) {
        other = Record::EMPTY;
    } else if !local.is_recent(other) {
        return false;
    } else if WRITE {
        other = other.without(access.mask());
    }
    chunk.replace(
        local.owner,
        place,
        old,
        if WRITE { [ours, other] } else { [other, ours] },
    )
}

/// Notes a read in the thread's own table and leaves the cell alone, if the cell's marker already
/// tells writers to look there and the read needs no edge. The chunk must be read-mostly.
#[inline(always)]
fn note_shared_read(
    local: &Local<impl Platform>,
    word: u64,
    [first, marker]: Cell,
    read: Record,
) -> bool {
    let Some((records, reads)) = local
        .records
        .get()
        .and_then(|records| Some((records, records.shared_reads()?)))
    else {
        return false;
    };
    let is_marked = marker.is_marker()
        && marker.marking(read, records.group).read_shared() == marker
        && !marker.is_write();
    if !is_marked
        || (first.conflicts_with(read) && local.cache.relation(first) == Relation::Unknown)
    {
        return false;
    }
    let (occupant, old) = reads.occupant(word);
    if local.cache.is_dead(old) {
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

/// False if it needs an edge or a spill, or maintenance is due. It leaves the hazard set.
#[inline(always)]
pub fn try_store<const WRITE: bool>(
    local: &Local<impl Platform>,
    entry: &Entry,
    address: u64,
    access: Record,
) -> bool {
    let Some(chunk) = local.route.hazard.protect(entry) else {
        return false;
    };
    let place = &CellRef::new(chunk, address);
    let old = place.load();
    if local.cache.is_dead(old[0]) & local.cache.is_dead(old[1]) {
        let may_go_on = chunk.owner() == local.owner || local.count_down();
        return may_go_on
            && chunk.replace(
                local.owner,
                place,
                old,
                if WRITE {
                    [access, Record::EMPTY]
                } else {
                    [Record::EMPTY, access]
                },
            );
    }
    store_among::<WRITE>(local, chunk, address, access)
}

/// Empties a cell of dead records, so that accesses that are not live pass it after one load.
/// It leaves the hazard set.
#[inline(always)]
pub fn clear_if_dead(local: &Local<impl Platform>, address: u64) {
    let entry = local.entry(address);

    // Only in its own chunks: elsewhere the next transaction would have to win the cache line back.
    if let Some(chunk) = local
        .route
        .hazard
        .protect(entry)
        .filter(|chunk| chunk.owner() == local.owner)
    {
        let place = &CellRef::new(chunk, address);
        if place.load().into_iter().all(|old| local.cache.is_dead(old)) {
            place.store(EMPTY);
        }
    }
}

/// The cell has records that may be live.
#[inline(never)]
fn store_among<const WRITE: bool>(
    local: &Local<impl Platform>,
    chunk: Chunk,
    address: u64,
    access: Record,
) -> bool {
    if !local.count_down() {
        return false;
    }
    let place = &CellRef::new(chunk, address);
    let old = place.load();
    if old[1].is_marker() {
        return store_beside_marker::<WRITE>(local, chunk, address - address % WORD, access);
    }
    successor::<WRITE>(local, address, old, access)
        .is_some_and(|new| chunk.replace(local.owner, place, old, new))
}

/// What the cell `old` becomes with `access`, or `None` if it needs an edge or a spill.
#[inline(always)]
pub fn successor<const WRITE: bool>(
    local: &Local<impl Platform>,
    address: u64,
    old: Cell,
    access: Record,
) -> Option<Cell> {
    let [(first, first_settled), (second, second_settled)] =
        old.map(|old| remains::<WRITE>(local, old, access));
    if first_settled & second_settled {
        fit(local, address, [first, second], access)
    } else {
        None
    }
}

/// What stays of `old` after `access`, and whether the two need no new edge. Free of branches,
/// which would be taken at random.
#[inline(always)]
fn remains<const WRITE: bool>(
    local: &Local<impl Platform>,
    old: Record,
    access: Record,
) -> (Record, bool) {
    let live = select(local.cache.is_dead(old), Record::EMPTY, old);
    let is_before = local.is_recent(old) | local.cache.is_ordered(old);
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
pub fn fit(
    local: &Local<impl Platform>,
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
        return merge_own(local, address, [first, second]).map(|merged| [merged, access]);
    }
    local
        .records
        .get()?
        .note_merge(address - address % WORD, displaced);
    let joined = access.widened(displaced);
    Some([
        select(takes_second, first, joined),
        select(takes_second, joined, second),
    ])
}

/// One record for two of this thread's, if no edge can ever tell them apart: they have one epoch,
/// or their transactions have ended and no clock update came between them. Whole fields of ended
/// transactions are not merged, since a report would then show the wrong one's line.
#[inline(never)]
fn merge_own(local: &Local<impl Platform>, address: u64, [first, second]: Cell) -> Option<Record> {
    let (older, newer) = (first.min(second), first.max(second));
    let is_own = local.is_recent(older) && local.is_recent(newer);
    let is_settled = local.last_clock_update.get() <= older && newer < local.opened.get();
    let is_minor =
        older.location() == newer.location() || !older.is_whole_field() || !newer.is_whole_field();
    if !is_own
        || older.is_write() != newer.is_write()
        || !(older.acts_like(newer) || (is_settled && is_minor))
    {
        return None;
    }
    local
        .records
        .get()?
        .note_merge(address - address % WORD, older);
    Some(newer.widened(older))
}

/// The cell has spilled. If that is to this thread's table alone, nothing there conflicts. If it
/// is to others' too, a read that the marker already describes goes to the table and leaves the
/// cell's cache line shared.
#[inline(never)]
fn store_beside_marker<const WRITE: bool>(
    local: &Local<impl Platform>,
    chunk: Chunk,
    word: u64,
    access: Record,
) -> bool {
    let Some(records) = local.records.get() else {
        return false;
    };
    let place = &CellRef::new(chunk, word);
    let old @ [first, marker] = place.load();
    let (left, is_settled) = remains::<WRITE>(local, first, access);
    // If all that this thread has spilled is dead, the marker probably stands for no record any
    // more. The locked path then removes it, which makes later accesses cheaper.
    let is_stale = !marker.is_read_shared() && local.last_spill.get() < local.low_watermark.get();
    if !is_settled || !marker.is_marker() || is_stale {
        return false;
    }
    let marked = marker.marking(access, records.group);
    let is_private = !marker.is_read_shared()
        && marker.is_only_for(records.group)
        && records.is_alone_in_group();
    let new = match is_private {
        true if first.covers(access) => return true,
        true if left.is_empty() || left.is_like(access) => {
            return chunk.replace(local.owner, place, old, [access.widened(left), marker]);
        }
        true => [left, marked],
        false if marker.conflicts_with(access) || marked != marker => return false,
        false => old,
    };
    if new == old && local.cache.has_spilled(word, access) {
        return true;
    }
    // Another thread locks the cell and then each table. So with the table locked and the cell as
    // expected, that thread either finds this record or comes after it.
    let mut table = records.spill.lock();
    let is_in_place = if new == old {
        place.load() == old
    } else {
        chunk.replace(local.owner, place, old, new)
    };
    if is_in_place {
        // A shared read goes in the table of shared reads, where `note_shared_read` looks for it.
        let (spilled_word, spilled) =
            match records.shared_reads().filter(|_| marker.is_read_shared()) {
                Some(reads) => {
                    let displaced = reads.occupant(word);
                    reads.set(word, access);
                    displaced
                }
                None => (word, access),
            };
        if !local.cache.is_dead(spilled) {
            table.insert(spilled_word, spilled, local.low_watermark.get());
        }
        local.cache.learn_spilled(word, access);
        local.last_spill.set(access);
    }
    is_in_place
}
