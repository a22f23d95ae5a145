//! Ending the frames of functions that are left with no call to `__tsan_func_exit`.

use atomsan_common::channel::note;

use super::close_region;
use super::functions::pop_frame;
use crate::sys;
use crate::thread::{RuntimeGuard, ShadowFrame, frame_flag};

pub fn unwind_while(guard: &mut RuntimeGuard<'_>, is_gone: impl Fn(&ShadowFrame) -> bool) {
    while !guard.thread.frames.is_at_bottom() && is_gone(guard.thread.frames.top()) {
        pop_frame(guard);
    }
}

pub fn unwind_all(guard: &mut RuntimeGuard<'_>) {
    unwind_while(guard, |_| true);
}

/// Ends the frames that a jump or an exception skips on its way to the stack pointer `target`.
pub fn unwind_to(guard: &mut RuntimeGuard<'_>, target: u64) {
    let in_handler = guard
        .thread
        .frames
        .iter()
        .any(|frame| frame.has(frame_flag::BOUNDARY));
    let alternate = in_handler
        .then(sys::signals::alternate_stack)
        .flatten()
        .unwrap_or(0..0);
    unwind_while(guard, |frame| {
        let sp = if frame.has(frame_flag::BOUNDARY) {
            frame.saved.get()
        } else {
            frame.sp.get()
        };
        match (alternate.contains(&sp), alternate.contains(&target)) {
            (true, false) => true,
            (false, true) => false,
            _ => sp < target,
        }
    });
}

/// The thread moves to a stack that cannot be followed, whose events are no part of this one's transaction.
pub fn leave_stack(guard: &mut RuntimeGuard<'_>) {
    if guard.transaction().is_some() {
        guard.session().process.note(note::STACK_SWITCH);
    }
    unwind_all(guard);
    while guard.state.regions > 0 {
        close_region(guard, 0);
    }
}
