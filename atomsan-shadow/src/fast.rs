//! The path that nearly every access takes. It takes no lock and writes nothing that is shared.

use core::hint::cold_path;

use crate::bytes::{Piece, pieces};
use crate::filter::Stamp;
use crate::log::{Entry, Operation};
use crate::{LINE, Local, Platform, Site};

/// Longer accesses are left to the slow path, which would have to start over.
const LONGEST: u64 = 16 * LINE;

/// What the fast path needs from the hook that called it.
pub trait Hook: Copy {
    fn site(self) -> Site;

    /// Sets the hazard to idle, and delivers the signals that arrived while it was not.
    fn leave(self);
}

/// Whether the access is a repeat that needs nothing done. It is at most a line long.
#[inline(always)]
pub fn is_repeat<const WRITE: bool>(local: &Local<impl Platform>, start: u64, len: u64) -> bool {
    let stamp = local.stamp();
    stamp != Stamp::OFF && local.route.log.filter().covers(stamp, start, len, WRITE)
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
    if !(lock.try_enter() && append(local, piece, WRITE, hook)) {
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
        is_repeat::<WRITE>(local, piece.start, piece.len) || append(local, piece, WRITE, hook)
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

/// All is loaded afresh, since a signal handler may have run before the hazard was raised.
#[inline(always)]
fn append(local: &Local<impl Platform>, piece: Piece, is_write: bool, hook: impl Hook) -> bool {
    let Some(line) = local.directory().line(piece.start) else {
        cold_path();
        return false;
    };
    let log = &local.route.log;
    let end = log.end();
    if !line.state().permits(local.key.get(), is_write) || end.ends_batch() {
        cold_path();
        return false;
    }
    // If the thread has just stopped being live, this entry is dead, as all before it are.
    let entry = Entry {
        piece,
        operation: Operation::access(is_write),
        now: local.now(),
        site: hook.site(),
    };
    log.push_at(end, entry);
    let stamp = local.stamp();
    if stamp != Stamp::OFF {
        log.filter().add(stamp, piece, is_write);
    }
    true
}
