//! The path that nearly every access takes. It takes no lock and writes nothing that is shared.

use core::hint::cold_path;

use crate::bytes::{Piece, pieces};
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

/// An access within one line, in the commonest cases. False if it needs [`range`].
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
    let is_kept = lock.try_enter()
        && match local.is_summarising() {
            true => join(local, piece, WRITE),
            false => is_permitted(local, start, WRITE) && append(local, piece, WRITE, hook),
        };
    if !is_kept {
        cold_path();
        lock.hazard.set_idle();
        return false;
    }
    hook.leave();
    true
}

/// An access of any length, with the hazard idle. False if it needs a [`crate::Check`], though a
/// part may have been kept.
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
        return !lock.is_requested()
            && pieces(start, len).all(|piece| passes(local, piece.start, WRITE));
    }
    let log =
        |piece: Piece| is_permitted(local, piece.start, WRITE) && append(local, piece, WRITE, hook);
    let is_kept = lock.try_enter()
        && match local.is_summarising() {
            true => pieces(start, len)
                .all(|piece| join(local, piece, WRITE) || start_summary(local, piece, WRITE, hook)),
            false => pieces(start, len).all(log),
        };
    hook.leave();
    is_kept
}

#[inline(always)]
fn passes(local: &Local<impl Platform>, address: u64, is_write: bool) -> bool {
    let line = local.directory().line(address);
    line.is_none_or(|line| line.state().passes(local.key.get(), is_write))
}

#[inline(always)]
fn is_permitted(local: &Local<impl Platform>, address: u64, is_write: bool) -> bool {
    let line = local.directory().line(address);
    line.is_some_and(|line| line.state().permits(local.key.get(), is_write))
}

/// The epoch is loaded afresh, since a signal handler may have run before the hazard was raised. If
/// the thread has just stopped being live, the entry is dead, as all before it are.
#[inline(always)]
fn append(local: &Local<impl Platform>, piece: Piece, is_write: bool, hook: impl Hook) -> bool {
    let (log, end) = (&local.route.log, local.route.log.end());
    if end.ends_batch() {
        cold_path();
        return false;
    }
    let entry = Entry {
        piece,
        operation: Operation::access(is_write),
        now: local.now(),
        site: hook.site(),
    };
    log.push_at(end, entry);
    true
}

#[inline(always)]
fn join(local: &Local<impl Platform>, piece: Piece, is_write: bool) -> bool {
    let summaries = local.summaries.get();
    summaries.is_some_and(|it| it.join(local.summary_epoch.get(), piece, is_write))
}

/// If the line has a live summary of another epoch, the access is logged. Both go to the slots when
/// the log is full.
#[inline(never)]
fn start_summary(
    local: &Local<impl Platform>,
    piece: Piece,
    is_write: bool,
    hook: impl Hook,
) -> bool {
    is_permitted(local, piece.start, is_write)
        && !local.count_step()
        && (local.summarise(piece, is_write, hook.site()) || append(local, piece, is_write, hook))
}
