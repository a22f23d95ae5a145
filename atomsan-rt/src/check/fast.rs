//! The paths that nearly every access takes. They take no lock and touch no shared counter.

use super::{Event, slow};
use crate::arch::Caller;
use crate::shadow::chunks::{Slot, Window};
use crate::shadow::{Cell, Record, STAMPS_PER_BLOCK, WORD, words};
use crate::thread::{Standing, Thread};

/// A load or store of `SIZE` bytes, at most a word, at any alignment.
#[inline(always)]
pub fn access<const SIZE: u64, const WRITE: bool>(address: u64, caller: Caller<'_>) {
    let Some(thread) = Thread::existing() else {
        return slow::plain::<WRITE>(address, caller, SIZE);
    };
    thread.presence.count_event();
    let offset = address % WORD;
    if offset + SIZE > WORD {
        return several_words::<WRITE>(address, caller, SIZE, thread);
    }
    let now = thread.now();
    let Some(chunk) = thread.slot(address).chunk() else {
        if !now.is_empty() {
            slow::plain::<WRITE>(address, caller, SIZE);
        }
        return;
    };
    let cell = chunk.cell(address).load();
    let access = now.touching((((1u32 << SIZE) - 1) << offset) as u8, WRITE);
    if now.is_empty() {
        if !is_harmless(thread, cell, access) {
            slow::plain::<WRITE>(address, caller, SIZE);
        }
    } else if !is_repeat(cell, access) {
        store::<WRITE>(address, caller, access, thread);
    }
}

/// A load or store of a few words at most.
#[inline(always)]
pub fn wide_access<const WRITE: bool>(address: u64, len: u64, caller: Caller<'_>) {
    let Some(thread) = Thread::existing() else {
        return slow::plain::<WRITE>(address, caller, len);
    };
    thread.presence.count_event();
    several_words::<WRITE>(address, caller, len, thread);
}

/// Whether an access that is not live can be passed over: it adds no edge.
#[inline(always)]
pub(super) fn is_harmless(thread: &Thread, cell: Cell, access: Record) -> bool {
    cell.into_iter()
        .all(|old| !old.conflicts_with(access) || thread.known.standing(old) != Standing::Unknown)
}

/// Whether the cell says it all already. Unlike TSan's shortcut this holds only while no other
/// thread has come between: a write removes the records it follows, and a read leaves one.
#[inline(always)]
pub(super) fn is_repeat([first, second]: Cell, access: Record) -> bool {
    let alone = |other: Record| !access.is_write() || other.mask() & access.mask() == 0;
    (first.covers(access) && alone(second)) || (second.covers(access) && alone(first))
}

#[inline(never)]
extern "C" fn store<const WRITE: bool>(
    address: u64,
    caller: Caller<'_>,
    access: Record,
    thread: &Thread,
) {
    let location = thread
        .context
        .get()
        .locate_quickly(thread.sites, caller.pc());
    if let Some(location) = location.filter(|_| thread.presence.window.is_idle()) {
        let stored = try_store::<WRITE>(thread, thread.slot(address), address, access.at(location));
        thread.leave();
        if stored {
            return;
        }
    }
    slow::plain::<WRITE>(address, caller, u64::from(access.mask().count_ones()));
}

#[inline(never)]
extern "C" fn several_words<const WRITE: bool>(
    address: u64,
    caller: Caller<'_>,
    len: u64,
    thread: &Thread,
) {
    let now = thread.now();
    let done = words(address, len).all(|bytes| {
        let slot = thread.slot(bytes.word);
        let Some(chunk) = slot.chunk() else {
            return now.is_empty();
        };
        let (cell, access) = (
            chunk.cell(bytes.word).load(),
            now.touching(bytes.mask, WRITE),
        );
        if now.is_empty() {
            return is_harmless(thread, cell, access);
        }
        is_repeat(cell, access) || {
            let location = thread
                .context
                .get()
                .locate_quickly(thread.sites, caller.pc());
            location
                .filter(|_| thread.presence.window.is_idle())
                .is_some_and(|location| {
                    let stored = try_store::<WRITE>(thread, slot, bytes.word, access.at(location));
                    thread.leave();
                    stored
                })
        }
    });
    if !done {
        slow::plain::<WRITE>(address, caller, len);
    }
}

/// Stores `access` if that needs no new edge. Leaves the window open, for the caller to close.
#[inline(always)]
pub(super) fn try_store<const WRITE: bool>(
    thread: &Thread,
    slot: &Slot,
    address: u64,
    access: Record,
) -> bool {
    thread.presence.window.open(slot);
    let attempt = || {
        thread.countdown.set(thread.countdown.get().checked_sub(1)?);
        let chunk = slot.chunk()?;
        let place = chunk.cell(address);
        let old = place.load();
        let first = remains::<WRITE>(thread, old[0], access)?;
        if !WRITE && old[1].is_marker() {
            return spill_read(thread, address - address % WORD, access, old, || {
                place.load()
            });
        }
        let new = fit(
            thread,
            address,
            [first, remains::<WRITE>(thread, old[1], access)?],
            access,
        )?;
        chunk.replace(thread.owner, place, old, new).then_some(())
    };
    attempt().is_some()
}

/// What stays of `old` after `access`, or `None` if it takes the graph to tell.
#[inline(always)]
fn remains<const WRITE: bool>(thread: &Thread, old: Record, access: Record) -> Option<Record> {
    if old.is_empty() {
        return Some(old);
    }
    if old.0.wrapping_sub(thread.block.get().0) < Record::first_at(STAMPS_PER_BLOCK).0 {
        return Some(if old < thread.horizon.get() {
            Record::EMPTY
        } else {
            old.left_by_own(access, WRITE)
        });
    }
    match thread.known.standing(old) {
        Standing::Dead => Some(Record::EMPTY),
        Standing::Ordered => Some(if WRITE {
            old.without(access.mask())
        } else {
            old
        }),
        Standing::Unknown => (!old.conflicts_with(access)).then_some(old),
    }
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
    let merge = |old: Record| {
        if let Some(peer) = thread.peer.get() {
            peer.note_merge(address - address % WORD, old);
        }
        access.widened(old)
    };
    if first.is_like(access) {
        Some([access.widened(first), second])
    } else if second.is_like(access) {
        Some([first, access.widened(second)])
    } else if first.is_empty() {
        Some([access, second])
    } else if second.is_empty() {
        Some([first, access])
    } else if second.acts_like(access) {
        Some([first, merge(second)])
    } else {
        first.acts_like(access).then(|| [merge(first), second])
    }
}

/// Adds a read to the thread's own table, if the marker sends writers there already.
///
/// A writer locks the cell and then each table, so checking the cell with the table locked means
/// that the writer either finds this read or comes after it.
#[inline(never)]
fn spill_read(
    thread: &Thread,
    word: u64,
    read: Record,
    old: Cell,
    reload: impl Fn() -> Cell,
) -> Option<()> {
    let (peer, marker) = (thread.peer.get()?, old[1]);
    if marker.conflicts_with(read) || marker.marking(read, peer.group) != marker {
        return None;
    }
    if !thread.known.has_spilled(word, read) {
        thread.presence.window.set(Window::BUSY);
        let mut table = peer.spill.lock();
        (reload() == old).then(|| table.insert(word, read, thread.horizon.get()))?;
        thread.known.learn_spilled(word, read);
    }
    Some(())
}

/// A load or store of any length.
#[inline(always)]
pub fn range(address: u64, len: u64, write: bool, caller: Caller<'_>) {
    if let Some(thread) =
        Thread::current().filter(|thread| len != 0 && thread.presence.window.is_idle())
    {
        thread.presence.count_event();
        slow::check_plain(thread, Event::plain(address, len, write, caller));
    }
}
