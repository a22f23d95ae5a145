//! The hooks on entering and leaving a function, and what each of a function's roles does there.

use atomsan_common::channel::{flag, role};

use super::unwind::unwind_while;
use super::{close_region, close_scope, leave_stack, open_region, open_scope, tasks, watch_scope};
use crate::arch::Caller;
use crate::session::Function;
use crate::thread::{RuntimeGuard, ShadowFrame, Thread, frame_flag, refine};

/// Under these, each atomic function needs more than opening a scope.
const UNUSUAL: u32 = flag::RECORD | flag::REFINE | flag::PROVOKE;

/// For a thread that may have no state.
pub extern "C" fn enter_function(returns_to: u64, caller: Caller<'_>) {
    match Thread::existing() {
        Some(thread) => enter_on(returns_to, caller, thread),
        None => enter_slowly(returns_to, caller),
    }
}

/// Every call from here is a tail call, so that the hook needs no stack frame.
#[inline(never)]
pub extern "C" fn enter_on(returns_to: u64, caller: Caller<'_>, thread: &'static Thread) {
    let frames = &thread.frames;
    if !thread.shared.is_up_to_date() || frames.top().sp.get() < caller.sp() || frames.is_full() {
        return enter_slowly(returns_to, caller);
    }
    let Some(function) = thread.shared.functions.cached(caller.pc()) else {
        return enter_slowly(returns_to, caller);
    };
    let roles = function.roles();
    let frame = frames.push(returns_to, caller, thread.shared.events());
    if frames.changes_nothing(roles) {
        return;
    }
    if !frames.only_nests(roles) {
        return enter_with_roles(thread, function, frame);
    }
    if function.count_run() {
        enter_to_report(thread, function);
    }
}

#[cold]
#[inline(never)]
extern "C" fn enter_to_report(thread: &'static Thread, function: &Function) {
    thread.enter(|guard| report_runs(guard, function));
}

#[inline(never)]
extern "C" fn enter_with_roles(thread: &'static Thread, function: &Function, frame: &ShadowFrame) {
    thread.enter(|guard| apply_roles(guard, function, frame));
}

#[cold]
#[inline(never)]
extern "C" fn enter_slowly(returns_to: u64, caller: Caller<'_>) {
    let Some(thread) = Thread::current() else {
        return;
    };
    let entered = thread.enter(|guard| {
        if thread.frames.is_full() {
            leave_stack(guard);
        }
        // Frames deeper than this one were left by a jump that no hook saw.
        unwind_while(guard, |frame| frame.sp.get() < caller.sp());
        let function = thread.shared.functions.look_up(
            guard.session(),
            guard.roles(),
            caller.pc(),
            thread.shared.events(),
        );
        apply_roles(
            guard,
            function,
            thread
                .frames
                .push(returns_to, caller, thread.shared.events()),
        );
    });
    if entered.is_none() && !thread.hazard().is_idle() && !thread.frames.is_full() {
        // The runtime was interrupted or called the program. The exit will still pop a frame.
        thread
            .frames
            .push(returns_to, caller, thread.shared.events());
    }
}

/// Ignores all until [`exit_function`], if it returns true.
pub fn enter_ignored(guard: &mut RuntimeGuard<'_>, caller: Caller<'_>) -> bool {
    let frames = &guard.thread.frames;
    if frames.is_full() {
        return false;
    }
    let frame = frames.push(caller.pc(), caller, 0);
    // Just below the caller's own, so that a handler in the caller ends it.
    frame.sp.set(caller.sp() - 8);
    frame.flags.set(frame_flag::IGNORE);
    guard.start_ignoring();
    true
}

pub extern "C" fn exit_function() {
    let Some(thread) = Thread::existing() else {
        return;
    };
    if thread.frames.top().flags.get() != 0 {
        core::hint::cold_path();
        return exit_with_flags(thread);
    }
    thread.frames.pop();
}

/// A boundary on top means that the function was entered before the session began.
#[inline(never)]
extern "C" fn exit_with_flags(thread: &'static Thread) {
    thread.enter(|guard| {
        if !thread.frames.top().has(frame_flag::BOUNDARY) {
            pop_frame(guard);
        }
    });
}

#[inline(always)]
fn apply_roles(guard: &mut RuntimeGuard<'_>, function: &Function, frame: &ShadowFrame) {
    let roles = function.roles();
    let frames = &guard.thread.frames;
    if (roles & role::LIBRARY != 0) != (frames.library_call() != 0) {
        frame.flags.set(frame_flag::LIBRARY);
        frame.saved.set(frames.library_call());
        set_library_call(
            guard,
            if roles & role::LIBRARY != 0 {
                frame.returns_to.get()
            } else {
                0
            },
        );
    }
    if roles & !(role::ATOMIC | role::LIBRARY) != 0
        || guard.session().has(UNUSUAL)
        || guard.is_ignoring()
    {
        apply_unusual_roles(guard, function, frame);
    } else if roles & role::ATOMIC != 0 {
        open_atomic(guard, function, frame);
        frames.allow_nesting(true);
    }
}

#[inline(never)]
fn apply_unusual_roles(guard: &mut RuntimeGuard<'_>, function: &Function, frame: &ShadowFrame) {
    let roles = function.roles();
    let add = |flag: u32| frame.flags.set(frame.flags.get() | flag);
    if roles & role::IGNORED != 0 {
        add(frame_flag::IGNORE);
        guard.start_ignoring();
    }
    if guard.is_ignoring() {
        return;
    }
    if roles & role::LOCK != 0 {
        guard.state.expects_lock = true;
        guard.reroute();
    }
    if roles & role::TASK != 0 {
        tasks::enter_step(guard, function, frame);
    }
    if roles & role::REGION_END != 0 {
        add(frame_flag::REGION_END);
    }
    if roles & role::REGION_BEGIN != 0 {
        open_region(guard, function.label(), frame.pc.get());
    }
    if roles & role::ATOMIC != 0
        && (!guard.session().has(flag::REFINE) || refine::is_candidate(guard, function, frame))
    {
        open_atomic(guard, function, frame);
        watch_scope(guard, function.is_new());
        guard
            .thread
            .frames
            .allow_nesting(!guard.session().has(flag::RECORD | flag::REFINE));
    }
}

#[inline(always)]
fn open_atomic(guard: &mut RuntimeGuard<'_>, function: &Function, frame: &ShadowFrame) {
    frame.flags.set(frame.flags.get() | frame_flag::SCOPE);
    open_scope(guard, function.label(), function.context(), frame.pc.get());
    if function.count_run() {
        report_runs(guard, function);
    }
}

#[cold]
fn report_runs(guard: &RuntimeGuard<'_>, function: &Function) {
    function.flush(guard.session().channel());
    guard.report_progress();
}

#[inline(always)]
fn set_library_call(guard: &RuntimeGuard<'_>, call: u64) {
    guard.thread.frames.set_library_call(call);
    guard.publish_context();
}

#[inline(always)]
pub fn pop_frame(guard: &mut RuntimeGuard<'_>) {
    let frame = guard.thread.frames.top();
    if frame.has(frame_flag::SCOPE) {
        close_scope(guard, frame.pc.get());
        guard.thread.frames.allow_nesting(false);
    }
    if frame.has(frame_flag::LIBRARY) {
        set_library_call(guard, frame.saved.get());
    }
    if frame.has(frame_flag::REGION_END | frame_flag::TASK | frame_flag::IGNORE) {
        undo_unusual_roles(guard, frame);
    }
    guard.thread.frames.pop();
}

#[inline(never)]
fn undo_unusual_roles(guard: &mut RuntimeGuard<'_>, frame: &ShadowFrame) {
    if frame.has(frame_flag::REGION_END) {
        close_region(guard, frame.pc.get());
    }
    if frame.has(frame_flag::TASK) {
        tasks::leave_step(guard);
    }
    if frame.has(frame_flag::IGNORE) {
        guard.stop_ignoring();
    }
}
