//! Atomic operations. Each is done while its line is locked, so the order in the graph is the
//! order in which they took effect.
//!
//! Two idioms are conflicts by the letter and correct by design, and are treated as their locking
//! twins are. A compare-and-swap that fails is no event, like a failed trylock. And when a thread
//! spins on a value, or retries a compare-and-swap, another thread's write starts a new
//! transaction, as a condition wait does, unless the transaction was interrupted before.
//!
//! An update that changes nothing, such as adding zero, is a read.

use atomsan_common::channel::flag;
use atomsan_common::model::{Context, Convention, LibraryRules, Touch, code_flag};
use atomsan_engine::{Action, Kind};
use atomsan_shadow::LockedLines;

use super::{Event, SyncCall, check, conclude, confirm_locks, library};
use crate::arch::Caller;
use crate::sys::Linux;
use crate::thread::RuntimeGuard;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum AtomicOp {
    Load,
    Store,
    /// An addition or a subtraction.
    Add,
    /// Any other update that cannot fail.
    Update,
    CompareAndSwap,
}

/// What came of an operation.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Effect {
    Failed,
    Unchanged,
    Done,
    /// Done, and it loaded or left zero.
    Zero,
}

/// A spin has at most this many events a turn. Unoptimised code reloads its pointers.
const SPIN_EVENTS: u64 = 4;

/// Runs `operation` and checks it, or returns `None` if it is no event. A load may be run twice.
#[inline(always)]
pub fn perform<T: Copy>(
    guard: &mut RuntimeGuard<'_>,
    event: &Event<'_>,
    op: AtomicOp,
    operation: impl Fn() -> (T, Effect),
) -> Option<T> {
    if !event.counts(guard) {
        return None;
    }
    guard.thread.shadow.stop_summarising();
    let context = library::move_to(guard, event.caller?, 0, true);
    if guard.state.sync.library.hides() {
        return Some(perform_hidden(guard, event, context, op, &operation));
    } else if op == AtomicOp::Add && context.has(code_flag::COPIES) {
        return None;
    }
    let mut result = None;
    if op == AtomicOp::Load && !guard.session().has(flag::RECORD) {
        result = check(guard, event).load_unlocked(|| operation().0);
    }
    if result.is_none() {
        perform_locked(guard, event, op, &mut || {
            let (value, effect) = operation();
            result = Some(value);
            effect
        });
    }
    if op == AtomicOp::Load {
        guard.state.loads.latest = position(guard, event);
        guard.state.loads.note(event.target, guard.state.epoch);
    }
    result
}

/// Inside a library's lock, an operation only tells which word the lock is. Of a count of references,
/// all that matters is that it has run out: the last drop writes it, and a weak reference then reads it.
#[inline(never)]
fn perform_hidden<T>(
    guard: &mut RuntimeGuard<'_>,
    event: &Event<'_>,
    context: Context,
    op: AtomicOp,
    operation: &dyn Fn() -> (T, Effect),
) -> T {
    let mut call = SyncCall::new(guard, event.caller);
    let touch = match op {
        AtomicOp::Load => Touch::Look,
        AtomicOp::Store => Touch::Store,
        _ => Touch::Update,
    };
    if context.convention == Convention::GiveBack {
        let is_count = op == AtomicOp::Add && !call.guard.state.sync.library.holds(event.target);
        call.touch(context, event.target, touch);
        let (value, effect) = operation();
        if is_count && effect == Effect::Zero {
            check(guard, event).run();
            guard.state.violation = None;
            conclude(guard, event);
        }
        return value;
    }
    let (value, effect) = operation();
    let is_done = matches!(effect, Effect::Done | Effect::Zero);
    call.touch(
        context,
        event.target,
        if is_done { touch } else { Touch::Look },
    );
    if (context.convention, op, effect) == (Convention::WeakReference, AtomicOp::Load, Effect::Zero)
    {
        call.start_call();
        check(guard, event).run();
        conclude(guard, event);
    }
    value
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
        // A split must come after them, and they cannot be stored while a line is locked.
        confirm_locks(guard);
    }
    let mut lines = LockedLines::lock(&mut check(guard, event));
    let effect = run();
    if may_retry && is_retry(guard, event, &mut lines) {
        guard.suspend_transaction();
        guard.resume_transaction(event.caller.map_or(0, Caller::pc));
    }
    if effect == Effect::Failed {
        return lines.unlock();
    }
    let read = Event::new(Kind::Read, event.target, event.len, event.caller);
    let event = if effect == Effect::Unchanged {
        &read
    } else {
        event
    };
    lines.commit(&mut check(guard, event));
    lines.unlock();
    conclude(guard, event);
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
    let Some((_, since)) = guard
        .transaction()
        .filter(|_| matches!(op, AtomicOp::Load | AtomicOp::CompareAndSwap))
    else {
        return false;
    };
    let ((address, place, then), now) = (guard.state.loads.latest, position(guard, event));
    let is_spin = (address, place) == (now.0, now.1) && now.2 - then <= SPIN_EVENTS;
    let is_loop =
        op == AtomicOp::CompareAndSwap || (is_spin && guard.session().policy().splits_at_waits);
    is_loop && guard.state.loads.was_loaded_since(event.target, since)
}

/// Whether another thread has written the value since, and nothing else has interrupted the transaction.
fn is_retry<'a>(
    guard: &mut RuntimeGuard<'a>,
    event: &Event<'_>,
    lines: &mut LockedLines<'a, Linux>,
) -> bool {
    if !guard.handle().is_overlapped() {
        return false;
    }
    let load = Event::new(Kind::Read, event.target, event.len, event.caller);
    lines.order_only(&mut check(guard, &load));
    let loaded = event.target..event.target + event.len;
    let opening = guard
        .state
        .violation
        .take()
        .map(|violation| violation.opening().action);
    matches!(opening, Some(Action::Read(byte)) if loaded.contains(&byte.0))
}
