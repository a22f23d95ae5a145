//! An access of a few lines that needs no line locked. It is what the hooks try next, and where
//! calls such as `memcpy` start.

use core::hint::cold_path;

use crate::bytes::{Piece, is_within_line, pieces};
use crate::log::{Entry, Operation};
use crate::{LINE, Local, Platform};

/// Longer accesses are left to the slow path, which would have to start over.
const LONGEST: u64 = 16 * LINE;

/// What this path needs from the hook that called it.
pub trait Hook: Copy {
    /// The `pc` of the access's [`crate::Site`].
    fn pc(self) -> u64;

    /// Sets the hazard to idle, and delivers the signals that arrived while it was not.
    fn leave(self);
}

/// An access of any length, with the hazard idle. False if it needs a [`crate::Check`], though a
/// part may have been kept.
#[inline(always)]
pub fn access<const WRITE: bool>(
    local: &Local<impl Platform>,
    start: u64,
    len: u64,
    hook: impl Hook,
) -> bool {
    if is_within_line(start, len) {
        return each::<WRITE>(local, core::iter::once(Piece { start, len }), hook);
    }
    len <= LONGEST && across_lines::<WRITE>(local, start, len, hook)
}

#[inline(never)]
fn across_lines<const WRITE: bool>(
    local: &Local<impl Platform>,
    start: u64,
    len: u64,
    hook: impl Hook,
) -> bool {
    each::<WRITE>(local, pieces(start, len), hook)
}

#[inline(always)]
fn each<const WRITE: bool>(
    local: &Local<impl Platform>,
    mut pieces: impl Iterator<Item = Piece>,
    hook: impl Hook,
) -> bool {
    let lock = &local.route.log.lock;
    if local.now().is_empty() {
        let passes = |piece: Piece| {
            local
                .route
                .directory()
                .passes(local.key.get(), piece.start, WRITE)
        };
        return !lock.is_requested() && pieces.all(passes);
    }
    let is_kept = lock.try_enter()
        && match local.is_summarising() {
            true => pieces.all(|piece| {
                local.join_summary(piece, WRITE) || start_summary(local, piece, WRITE, hook)
            }),
            false => pieces.all(|piece| {
                is_permitted(local, piece.start, WRITE) && append(local, piece, WRITE, hook)
            }),
        };
    hook.leave();
    is_kept
}

#[inline(always)]
fn is_permitted(local: &Local<impl Platform>, address: u64, is_write: bool) -> bool {
    let line = local.route.directory().line(address);
    line.is_some_and(|line| line.state().permits(local.key.get(), is_write))
}

/// The epoch is loaded afresh, since a signal handler may have run before the hazard was raised. If
/// the thread has just stopped being live, the entry is dead, as all before it are.
#[inline(always)]
fn append(local: &Local<impl Platform>, piece: Piece, is_write: bool, hook: impl Hook) -> bool {
    let log = &local.route.log;
    if log.end().ends_batch() {
        cold_path();
        return false;
    }
    let entry = Entry {
        piece,
        operation: Operation::access(is_write),
        now: local.now(),
        site: local.site(hook.pc()),
    };
    log.push(entry);
    true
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
        && (local.start_summary(piece, is_write, local.site(hook.pc()))
            || append(local, piece, is_write, hook))
}
