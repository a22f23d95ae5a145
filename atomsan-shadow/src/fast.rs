//! The path that nearly every access takes. It takes no lock and writes nothing that is shared.

use core::hint::cold_path;

use crate::bytes::{Piece, pieces};
use crate::chunks::Line;
use crate::filter::Stamp;
use crate::log::{Entry, Log, Operation};
use crate::{LINE, Local, Platform, Site};

/// Longer accesses are left to the slow path, which would have to start over.
const LONGEST: u64 = 16 * LINE;

/// What the fast path needs from the hook that called it.
pub trait Hook: Copy {
    fn site(self) -> Site;

    /// Sets the hazard to idle, and delivers the signals that arrived while it was not.
    fn leave(self);
}

#[inline(always)]
pub fn is_filtering(local: &Local<impl Platform>) -> bool {
    local.stamp() != Stamp::OFF
}

/// Whether the access is a repeat that needs nothing done. It is at most a line long.
/// Ask only if [`is_filtering`].
#[inline(always)]
pub fn is_repeat<const WRITE: bool>(local: &Local<impl Platform>, start: u64, len: u64) -> bool {
    local
        .route
        .log
        .filter()
        .covers(local.stamp(), start, len, WRITE)
}

/// An access within one line. False if it needs a [`crate::Check`].
#[inline(always)]
pub fn access<const WRITE: bool>(
    local: &Local<impl Platform>,
    start: u64,
    len: u64,
    hook: impl Hook,
) -> bool {
    let (lock, piece) = (&local.route.log.lock, Piece { start, len });
    if local.now().is_empty() {
        return !lock.is_requested() && passes(local, start, WRITE);
    }
    if !lock.hazard.is_idle() {
        cold_path();
        return false;
    }
    let append = |(_, entry): (Line, Entry)| append(&local.route.log, entry);
    if !(lock.try_enter() && permitted(local, piece, WRITE, hook).is_some_and(append)) {
        cold_path();
        lock.hazard.set_idle();
        return false;
    }
    hook.leave();
    true
}

/// [`access`] for any length, with the hazard idle. If it fails, a part may have been logged.
#[inline(always)]
pub fn range<const WRITE: bool>(
    local: &Local<impl Platform>,
    start: u64,
    len: u64,
    hook: impl Hook,
) -> bool {
    let lock = &local.route.log.lock;
    if len > LONGEST {
        return false;
    }
    if local.now().is_empty() {
        return pieces(start, len).all(|piece| passes(local, piece.start, WRITE));
    }
    let is_settled = |piece: Piece| {
        (is_filtering(local) && is_repeat::<WRITE>(local, piece.start, piece.len))
            || keep(local, piece, WRITE, hook)
    };
    let is_logged = lock.try_enter() && pieces(start, len).all(is_settled);
    hook.leave();
    is_logged
}

#[inline(always)]
fn passes(local: &Local<impl Platform>, address: u64, is_write: bool) -> bool {
    let line = local.directory().line(address);
    line.is_none_or(|line| line.state().passes(local.key.get(), is_write))
}

/// [`access`] for a thread whose accesses [`is_filtering`]. It is apart, so that the other stays short.
#[inline(always)]
pub fn filtered_access<const WRITE: bool>(
    local: &Local<impl Platform>,
    start: u64,
    len: u64,
    hook: impl Hook,
) -> bool {
    let lock = &local.route.log.lock;
    if !lock.hazard.is_idle() {
        return false;
    }
    let is_kept = lock.try_enter() && keep(local, Piece { start, len }, WRITE, hook);
    hook.leave();
    is_kept
}

/// The line of an access that has permission, and its entry. All is loaded afresh, since a signal
/// handler may have run before the hazard was raised. If the thread has just stopped being live,
/// the entry is dead, as all before it are.
#[inline(always)]
fn permitted(
    local: &Local<impl Platform>,
    piece: Piece,
    is_write: bool,
    hook: impl Hook,
) -> Option<(Line, Entry)> {
    let line = local.directory().line(piece.start)?;
    line.state().permits(local.key.get(), is_write).then(|| {
        let entry = Entry {
            piece,
            operation: Operation::access(is_write),
            now: local.now(),
            site: hook.site(),
        };
        (line, entry)
    })
}

#[inline(always)]
fn append(log: &Log, entry: Entry) -> bool {
    let end = log.end();
    if end.ends_batch() {
        cold_path();
        return false;
    }
    log.push_at(end, entry);
    true
}

/// Keeps an access in the log or in a slot, and adds it to the filter if that is on.
#[inline(always)]
fn keep(local: &Local<impl Platform>, piece: Piece, is_write: bool, hook: impl Hook) -> bool {
    let (log, stamp) = (&local.route.log, local.stamp());
    let Some((line, entry)) = permitted(local, piece, is_write, hook) else {
        return false;
    };
    let kept = match local.shadow.get().filter(|_| local.bypasses_log()) {
        Some(shadow) => shadow.view(local).keep_directly(line, entry),
        None => append(log, entry).then(|| piece.mask()),
    };
    if let Some(mask) = kept.filter(|_| stamp != Stamp::OFF) {
        log.filter().add(stamp, piece.start, mask, is_write);
    }
    kept.is_some()
}
