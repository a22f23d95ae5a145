//! The paths that nearly every access takes. They take no lock and touch no shared counter.
//!
//! Each is called with the thread's hazard idle or from a signal handler, and returns false if the
//! access needs a [`crate::Check`].

use crate::chunks::CellRef;
use crate::epoch_cache::Relation;
use crate::handover::AtomicCell;
use crate::record::{Cell, EMPTY};
use crate::store::{clear_if_dead, try_store, try_store_plainly};
use crate::{Bytes, Local, Platform, Record};

/// What the fast path needs from the hook that called it.
pub trait Hook: Copy {
    /// The access's location, if that is quick to find.
    fn location(self) -> Option<u32>;

    /// Sets the hazard to idle, and delivers the signals that arrived while it was not.
    fn leave(self);
}

/// Whether an access that is not live can be passed over, because it adds no edge.
#[inline(always)]
pub(crate) fn is_harmless(local: &Local<impl Platform>, cell: Cell, access: Record) -> bool {
    cell.into_iter()
        .all(|old| !old.conflicts_with(access) || local.cache.relation(old) != Relation::Unknown)
}

/// Whether the cell records this access already. Unlike TSan's shortcut, this holds only while no
/// other thread has come between: another's write removes our record, and its read leaves one.
#[inline(always)]
pub(crate) fn is_repeat([first, second]: Cell, access: Record) -> bool {
    let is_alone = !access.is_write() || first.mask() & second.mask() & access.mask() == 0;
    (first.covers(access) | second.covers(access)) & is_alone
}

/// Whether an access that is not live surely has nothing to do here.
#[inline(always)]
pub fn is_untouched(local: &Local<impl Platform>, address: u64) -> bool {
    local.entry(address).chunk().is_none()
}

/// Whether no other thread can store a record for `address` without first stopping this one.
#[inline(always)]
pub fn is_private(local: &Local<impl Platform>, address: u64) -> bool {
    local
        .entry(address)
        .chunk()
        .is_some_and(|chunk| chunk.owner() == local.owner)
}

/// Any access to one word. `now` is [`Local::now`].
#[inline(always)]
pub fn access<const WRITE: bool>(
    local: &Local<impl Platform>,
    now: Record,
    bytes: Bytes,
    hook: impl Hook,
) -> bool {
    let Some(chunk) = local.entry(bytes.word).chunk() else {
        return now.is_empty();
    };
    let cell = CellRef::new(chunk, bytes.word).load();
    let access = now.touching(bytes.mask, WRITE);
    if !now.is_empty() {
        return is_repeat(cell, access) || store::<WRITE>(local, now, bytes, hook);
    }
    if cell == EMPTY {
        return true;
    }
    if chunk.owner() == local.owner && local.route.hazard.is_idle() {
        clear_if_dead(local, bytes.word);
        hook.leave();
    }
    local.count_down() && is_harmless(local, cell, access)
}

/// A live access that its cell does not record yet.
#[inline(always)]
pub fn store<const WRITE: bool>(
    local: &Local<impl Platform>,
    now: Record,
    bytes: Bytes,
    hook: impl Hook,
) -> bool {
    let Some(location) = hook.location().filter(|_| local.route.hazard.is_idle()) else {
        return false;
    };
    let access = now.touching(bytes.mask, WRITE).at(location);
    let is_stored = try_store_plainly::<WRITE>(local, bytes.word, access)
        || store_otherwise::<WRITE>(local, bytes.word, access);
    hook.leave();
    is_stored
}

#[inline(never)]
fn store_otherwise<const WRITE: bool>(
    local: &Local<impl Platform>,
    word: u64,
    access: Record,
) -> bool {
    try_store::<WRITE>(local, local.entry(word), word, access)
}
