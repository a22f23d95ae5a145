//! The paths that nearly every access takes. They take no lock and touch no shared counter.

use super::slow;
use super::store::{clear_if_dead, try_store, try_store_plainly};
use crate::arch::Caller;
use crate::shadow::chunks::Chunk;
use crate::shadow::{Bytes, Cell, EMPTY, Record, WORD, words};
use crate::thread::{Standing, Thread};

/// Longer accesses are better served by the slow way's loop.
const FEW_WORDS: u64 = 8 * WORD;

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
    let is_alone = !access.is_write() || first.mask() & second.mask() & access.mask() == 0;
    (first.covers(access) | second.covers(access)) & is_alone
}

/// Settles the access to one word, or returns false if it must go the slow way.
#[inline(always)]
fn look<const WRITE: bool>(thread: &Thread, now: Record, bytes: Bytes, caller: Caller<'_>) -> bool {
    let Some(chunk) = thread.slot(bytes.word).chunk() else {
        return now.is_empty();
    };
    let (cell, access) = (
        chunk.cell(bytes.word).load(),
        now.touching(bytes.mask, WRITE),
    );
    if now.is_empty() {
        cell == EMPTY || pass_over(thread, chunk, bytes.word, cell, access)
    } else {
        is_repeat(cell, access) || store_located::<WRITE>(thread, bytes.word, access, caller)
    }
}

#[inline(always)]
fn pass_over(thread: &Thread, chunk: Chunk, word: u64, cell: Cell, access: Record) -> bool {
    if chunk.is_owned_by(thread.owner) && thread.presence.window.is_idle() {
        clear_if_dead(thread, word);
    }
    thread.count_down() && is_harmless(thread, cell, access)
}

#[inline(always)]
fn store_located<const WRITE: bool>(
    thread: &Thread,
    address: u64,
    access: Record,
    caller: Caller<'_>,
) -> bool {
    let Some(location) = thread
        .context
        .get()
        .locate_quickly(thread.sites, caller.pc())
    else {
        return false;
    };
    if !thread.presence.window.is_idle() {
        return false;
    }
    let access = access.at(location);
    let stored = try_store_plainly::<WRITE>(thread, address, access)
        || try_store_among::<WRITE>(thread, address, access);
    thread.leave();
    stored
}

#[inline(never)]
fn try_store_among<const WRITE: bool>(thread: &Thread, address: u64, access: Record) -> bool {
    try_store::<WRITE>(thread, thread.slot(address), address, access)
}

/// The bytes of an access of `SIZE`, unless it leaves its word.
#[inline(always)]
fn within_word<const SIZE: u64>(address: u64) -> Option<Bytes> {
    let offset = address % WORD;
    (offset + SIZE <= WORD).then(|| Bytes {
        word: address - offset,
        mask: (((1u32 << SIZE) - 1) << offset) as u8,
    })
}

/// An access that is not live, to a cell that is not empty.
pub extern "C" fn watch<const SIZE: u64, const WRITE: bool>(
    address: u64,
    caller: Caller<'_>,
    thread: &Thread,
) {
    let Some(bytes) = within_word::<SIZE>(address) else {
        return two_words::<SIZE, WRITE>(address, caller, thread);
    };
    if !look::<WRITE>(thread, thread.now(), bytes, caller) {
        slow::plain::<WRITE>(address, caller, SIZE);
    }
}

/// A live access that its cell does not cover. The rarer cases are left to a jump at its end,
/// which keeps them out of this path's way.
pub extern "C" fn store<const SIZE: u64, const WRITE: bool>(
    address: u64,
    caller: Caller<'_>,
    thread: &Thread,
) {
    let Some(bytes) = within_word::<SIZE>(address) else {
        return two_words::<SIZE, WRITE>(address, caller, thread);
    };
    // A signal handler may have ended the thread's being live since the first look.
    let now = thread.now();
    let location = thread
        .context
        .get()
        .locate_quickly(thread.sites, caller.pc());
    let Some(location) = location.filter(|_| !now.is_empty() && thread.presence.window.is_idle())
    else {
        return slow::plain::<WRITE>(address, caller, SIZE);
    };
    let access = now.touching(bytes.mask, WRITE).at(location);
    if try_store_plainly::<WRITE>(thread, address, access) {
        thread.leave();
    } else {
        store_otherwise::<WRITE>(address, caller, thread, access);
    }
}

/// Entered with the window open.
#[inline(never)]
extern "C" fn store_otherwise<const WRITE: bool>(
    address: u64,
    caller: Caller<'_>,
    thread: &Thread,
    access: Record,
) {
    let stored = try_store_among::<WRITE>(thread, address, access);
    thread.leave();
    if !stored {
        slow::plain::<WRITE>(address, caller, u64::from(access.mask().count_ones()));
    }
}

/// clang's one hook for a load and then a store of the same place. Where no other thread can come
/// between them, the store alone conflicts with all that the two do.
pub extern "C" fn update<const SIZE: u64>(address: u64, caller: Caller<'_>, thread: &Thread) {
    if thread
        .slot(address)
        .chunk()
        .is_some_and(|chunk| chunk.is_owned_by(thread.owner))
    {
        store::<SIZE, true>(address, caller, thread);
    } else {
        read_and_write(address, caller, SIZE);
    }
}

#[inline(never)]
pub extern "C" fn read_and_write(address: u64, caller: Caller<'_>, len: u64) {
    access::<false>(address, len, caller);
    access::<true>(address, len, caller);
}

/// An access that starts in one word and ends in the next.
#[inline(never)]
extern "C" fn two_words<const SIZE: u64, const WRITE: bool>(
    address: u64,
    caller: Caller<'_>,
    thread: &Thread,
) {
    let (now, offset) = (thread.now(), address % WORD);
    let masks = ((1u32 << SIZE) - 1) << offset;
    let word = |index: u64| Bytes {
        word: address - offset + index * WORD,
        mask: (masks >> (8 * index)) as u8,
    };
    if !(look::<WRITE>(thread, now, word(0), caller) && look::<WRITE>(thread, now, word(1), caller))
    {
        slow::plain::<WRITE>(address, caller, SIZE);
    }
}

pub extern "C" fn wide<const SIZE: u64, const WRITE: bool>(address: u64, caller: Caller<'_>) {
    match Thread::existing() {
        Some(thread) if address.is_multiple_of(WORD) => {
            thread.presence.count_event();
            let chunk = |address: u64| thread.slot(address).chunk();
            if !thread.now().is_empty()
                || chunk(address).is_some()
                || chunk(address + WORD).is_some()
            {
                two_words::<SIZE, WRITE>(address, caller, thread);
            }
        }
        _ => access::<WRITE>(address, SIZE, caller),
    }
}

/// A load or store of any length, which may be the runtime's own call to `memcpy`.
#[inline(never)]
pub fn access<const WRITE: bool>(address: u64, len: u64, caller: Caller<'_>) {
    let Some(thread) =
        Thread::current().filter(|thread| len != 0 && thread.presence.window.is_idle())
    else {
        return;
    };
    thread.presence.count_event();
    let now = thread.now();
    if len > FEW_WORDS
        || !words(address, len).all(|bytes| look::<WRITE>(thread, now, bytes, caller))
    {
        slow::plain::<WRITE>(address, caller, len);
    }
}
