//! Fibers. Each is a task with a shadow stack of its own.

use core::sync::atomic::{AtomicU64, Ordering};

use atomsan_engine::Kind;

use super::suspended::{self, end_task, retire};
use crate::access;
use crate::arch::Caller;
use crate::thread::{RuntimeGuard, task};

/// A handle that no other fiber has.
pub fn new_handle() -> u64 {
    static HANDLES: AtomicU64 = AtomicU64::new(1);
    HANDLES.fetch_add(1, Ordering::Relaxed)
}

pub fn current(guard: &mut RuntimeGuard<'_>) -> u64 {
    if guard.state.stack.fiber == 0 {
        guard.state.stack.fiber = new_handle();
    }
    guard.state.stack.fiber
}

/// Suspends the current fiber, and continues the one with the handle `next` or else starts one.
/// Returns the handle of the suspended one.
pub fn switch(guard: &mut RuntimeGuard<'_>, next: u64, caller: Caller<'_>) -> u64 {
    let handle = current(guard);
    if handle != next {
        access::library::leave(guard);
        task::note_suspension(guard, guard.locate_stack(Kind::Other, caller));
        let known = suspended::lock(guard).fibers.remove(&next);
        let (mut other, frames) =
            known.unwrap_or_else(|| (task::create(guard), Default::default()));
        other.stack.fiber = next;
        let frames = guard.thread.frames.exchange(frames);
        task::switch(guard, &mut other);
        guard.reroute();
        suspended::lock(guard)
            .fibers
            .insert(handle, (other, frames));
    }
    handle
}

/// The fiber `handle` finds itself running again. Whatever ran until now has finished, or only stood
/// in for it since the last [`switch`].
pub fn resume(guard: &mut RuntimeGuard<'_>, handle: u64) {
    let Some((mut other, frames)) = suspended::lock(guard).fibers.remove(&handle) else {
        return;
    };
    super::unwind_all(guard);
    end_task(guard);
    guard.thread.frames.exchange(frames);
    task::switch(guard, &mut other);
    guard.reroute();
    retire(*other);
}

pub fn destroy(guard: &mut RuntimeGuard<'_>, handle: u64) {
    if let Some((state, _)) = { suspended::lock(guard).fibers.remove(&handle) } {
        retire(*state);
    }
}
