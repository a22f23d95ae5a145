//! Atomic operations. Each is done while its cell is locked, so the order in the graph is the
//! order in which they took effect.
//!
//! Two idioms are conflicts by the letter and correct by design, and are treated as their locking
//! twins are. A compare-and-swap that fails is no event, like a failed trylock. And when a thread
//! spins on a value, or retries a compare-and-swap, another thread's write starts a new
//! transaction, as a condition wait does, unless the transaction was interrupted before.

use atomsan_common::channel::{flag, role};
use atomsan_engine::{Action, Kind};
use atomsan_shadow::LockedCells;

use super::{Event, check, conclude, confirm_locks};
use crate::arch::Caller;
use crate::thread::RuntimeGuard;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum AtomicOp {
    Load,
    Store,
    CompareAndSwap,
}

/// What came of an operation.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Effect {
    Failed,
    LeftZero,
    Done,
}

/// A spin has at most this many events a turn. Unoptimised code reloads its pointers.
const SPIN_EVENTS: u64 = 4;

/// Runs `operation` and checks it, or returns `None` if it is no event. A load may be run twice.
#[inline(always)]
pub fn perform<T: Copy>(
    guard: &mut RuntimeGuard<'_>,
    event: Event<'_>,
    op: AtomicOp,
    operation: impl Fn() -> (T, Effect),
) -> Option<T> {
    let event = event.counted_as(guard)?;
    let mut result = None;
    if op == AtomicOp::Load && !guard.session().has(flag::RECORD) {
        result = check(guard, &event).load_unlocked(|| operation().0);
    }
    if result.is_none() {
        perform_locked(guard, &event, op, &mut || {
            let (value, effect) = operation();
            result = Some(value);
            effect
        });
    }
    if op == AtomicOp::Load {
        guard.state.loads.latest = position(guard, &event);
        guard.state.loads.note(event.target, guard.state.epoch);
    }
    result
}

#[inline(never)]
fn perform_locked(
    guard: &mut RuntimeGuard<'_>,
    event: &Event<'_>,
    op: AtomicOp,
    run: &mut dyn FnMut() -> Effect,
) {
    let may_retry = may_be_retry(guard, event, op);
    if may_retry {
        // A split must come after them, and they cannot be stored while a cell is locked.
        confirm_locks(guard);
    }
    let mut cells = LockedCells::lock(&mut check(guard, event));
    let effect = run();
    if op != AtomicOp::Load && effect != Effect::LeftZero && is_bookkeeping(guard, event) {
        return cells.unlock();
    }
    if may_retry && is_retry(guard, event, &mut cells) {
        guard.suspend_transaction();
        guard.resume_transaction(event.caller.map_or(0, Caller::pc));
    }
    if effect == Effect::Failed {
        return cells.unlock();
    }
    cells.commit(&mut check(guard, event));
    cells.unlock();
    conclude(guard, event);
}

fn is_bookkeeping(guard: &RuntimeGuard<'_>, event: &Event<'_>) -> bool {
    let roles = |caller: Caller<'_>| guard.roles().function(caller.pc()).roles;
    event.len == 4 && event.caller.map_or(0, roles) & role::BOOKKEEPING != 0
}

#[inline(always)]
fn position(guard: &RuntimeGuard<'_>, event: &Event<'_>) -> (u64, u64, u64) {
    let library_call = guard.thread.frames.library_call();
    let place = event
        .caller
        .map_or(0, |caller| caller.pc() ^ library_call.rotate_left(32));
    (event.target, place, guard.thread.shared.events())
}

/// Whether the event is the next turn of a loop on a value that this transaction has loaded.
fn may_be_retry(guard: &RuntimeGuard<'_>, event: &Event<'_>, op: AtomicOp) -> bool {
    let Some((_, since)) = guard.transaction().filter(|_| op != AtomicOp::Store) else {
        return false;
    };
    let ((address, place, then), now) = (guard.state.loads.latest, position(guard, event));
    let is_spin = (address, place) == (now.0, now.1) && now.2 - then <= SPIN_EVENTS;
    let is_loop =
        op == AtomicOp::CompareAndSwap || (is_spin && guard.session().policy().splits_at_waits);
    is_loop && guard.state.loads.was_loaded_since(event.target, since)
}

/// Whether another thread has written the value since, and nothing else has interrupted the transaction.
fn is_retry(guard: &mut RuntimeGuard<'_>, event: &Event<'_>, cells: &mut LockedCells) -> bool {
    if !guard.handle().is_overlapped() {
        return false;
    }
    let load = Event::new(Kind::Read, event.target, event.len, event.caller);
    cells.order_only(&mut check(guard, &load));
    let loaded = event.target..event.target + event.len;
    let opening = guard
        .state
        .violation
        .take()
        .map(|violation| violation.opening().action);
    matches!(opening, Some(Action::Read(byte)) if loaded.contains(&byte.0))
}
