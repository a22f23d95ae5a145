//! The runtime as a source for the model's rules on libraries.

use atomsan_common::model::{Context, Convention, HeldBack, LibraryRules, Rules, Touch, code_flag};
use atomsan_engine::{Kind, Violation};
use atomsan_shadow::{Record, covers};

use super::{Event, SyncCall, check, conclude};
use crate::arch::Caller;
use crate::thread::{RuntimeGuard, context_of, refine};

impl LibraryRules for SyncCall<'_, '_> {
    fn place(&mut self, kind: Kind) -> u32 {
        Event::new(kind, 0, 0, self.caller).location(self.guard)
    }

    fn start_call(&mut self) {
        if self.in_transaction() {
            self.guard.advance();
        }
        self.guard.state.call_epoch = self.guard.state.epoch;
    }

    fn end_wait(&mut self) {
        self.guard
            .resume_transaction(self.caller.map_or(0, Caller::pc));
    }

    fn acquire_late(&mut self, HeldBack { kind, lock, place }: HeldBack<u32>) {
        SyncCall {
            place: Some(place),
            ..SyncCall::new(self.guard, None)
        }
        .acquire(kind, lock);
    }

    fn emit_on_word(&mut self, HeldBack { kind, lock, place }: HeldBack<u32>) {
        self.guard.thread.shared.count_event();
        if covers(lock) {
            let event = Event::new(kind, lock, 1, None);
            event.location.set(Some(place));
            check(self.guard, &event).run();
            if kind.is_release() {
                self.guard.state.violation = None;
                self.guard.state.delay.history.has_acted = true;
            }
            conclude(self.guard, &event);
        }
    }
}

/// Tells the rules where the thread's next event is, and returns that context. `callee` is as for
/// [`context_of`].
#[inline(always)]
pub fn move_to(
    guard: &mut RuntimeGuard<'_>,
    caller: Caller<'_>,
    callee: u64,
    synchronises: bool,
) -> Context {
    let context = context_of(guard, caller, callee);
    let state = &guard.state;
    if context.call | state.sync.library.call() != 0 || state.needs_contexts() {
        change_context(guard, caller, context, synchronises);
    }
    context
}

#[inline(never)]
fn change_context(
    guard: &mut RuntimeGuard<'_>,
    caller: Caller<'_>,
    context: Context,
    synchronises: bool,
) {
    let (needed, was_waiting) = (
        guard.state.needs_contexts(),
        guard.state.sync.library.is_waiting(),
    );
    let synchronises =
        synchronises || (guard.state.expects_lock && context.convention != Convention::None);
    guard.state.expects_lock = false;
    if synchronises && context.has(code_flag::WAITS) && !was_waiting {
        refine::drop_waiting_functions(guard);
    }
    SyncCall::new(guard, Some(caller)).move_to(context, synchronises);
    guard.state.library_depth = context.depth;
    after_change(guard, needed);
}

fn after_change(guard: &mut RuntimeGuard<'_>, needed_contexts: bool) {
    let library = &guard.state.sync.library;
    let operation = if library.starts_to_lock() {
        Kind::Acquire
    } else {
        Kind::Release
    };
    guard.state.own_lock = library.hides().then_some(operation);
    if guard.state.needs_contexts() != needed_contexts {
        guard.reroute();
    }
}

/// The thread is back in the user's code, so its next call into a library is another one.
#[inline(always)]
pub fn leave(guard: &mut RuntimeGuard<'_>) {
    let library = &guard.state.sync.library;
    if library.call() != 0 || library.is_busy() {
        leave_slowly(guard);
    }
}

#[inline(never)]
fn leave_slowly(guard: &mut RuntimeGuard<'_>) {
    let needed = guard.state.needs_contexts();
    SyncCall::new(guard, None).move_to(Context::default(), true);
    after_change(guard, needed);
}

/// Whether a plain access is part of an operation that hides its insides.
#[inline(never)]
pub fn hides_access(guard: &mut RuntimeGuard<'_>, event: &Event<'_>) -> bool {
    let Some(caller) = event.caller else {
        return false;
    };
    let context = move_to(guard, caller, 0, false);
    // A guard that is being filled in is no lock.
    let is_local = event.target.wrapping_sub(caller.sp()) < crate::arch::PAGE as u64;
    if guard.state.sync.library.hides() && event.kind == Kind::Write && !is_local {
        SyncCall::new(guard, Some(caller)).touch(context, event.target, Touch::PlainStore);
    }
    context.convention != Convention::None
}

/// If the cycle leaves and re-enters the transaction within one call into a library, that call
/// takes effect after the interruption. So the edges out of the transaction are dropped, and this
/// returns true.
#[cold]
pub fn restart_call(
    guard: &mut RuntimeGuard<'_>,
    event: &Event<'_>,
    violation: &Violation,
) -> bool {
    let call = guard.state.sync.library.call();
    let is_in_call = |caller: Caller<'_>| context_of(guard, caller, 0).call == call;
    let opening = Record(violation.opening().location.0).epoch();
    if call == 0 || opening < guard.state.call_epoch || !event.caller.is_none_or(is_in_call) {
        return false;
    }
    guard.advance();
    let epoch = guard.state.epoch;
    guard.handle().restart(epoch);
    // A recording cannot drop edges. A split drops those and more.
    guard.log_scope(Kind::Split, 0, 0);
    true
}
