//! For `--provoke`: pausing a thread before a step, so that rare interleavings happen.
//! `points` says which steps are worth it, and `scheduler` how long each pause lasts.

mod notices;
mod points;

use atomsan_common::channel::provoking::Notice;

use crate::access::Event;
pub use crate::scheduler::Point;
use crate::scheduler::{Taker, Wait};
use crate::sys;
use crate::thread::{RuntimeGuard, ShadowFrame, Thread, frame_flag};

const POLL_MICROS: u64 = 100;
const LAST_MOMENT_MICROS: u64 = 50_000;

/// May delay the thread before `event`.
#[inline(always)]
pub fn before(thread: &'static Thread, point: Point, event: &Event<'_>) {
    if thread.scheduler.get().is_some() {
        pause(thread, point, event);
    }
}

/// Sleeps outside the runtime, so that signals are delivered and no lock of ours is held.
#[inline(never)]
fn pause(thread: &'static Thread, point: Point, event: &Event<'_>) {
    wait_for_turn();
    let Some(held) = thread
        .enter(|guard| points::consider_pausing(guard, point, event))
        .flatten()
    else {
        return;
    };
    while thread.enter(|guard| points::keeps_waiting(guard, &held, event)) == Some(true) {
        sys::sleep_micros(POLL_MICROS);
    }
    wait_for_turn();
}

fn wait_for_turn() {
    let Some(thread) = Thread::existing() else {
        return;
    };
    let Some(scheduler) = thread.scheduler.get().filter(|it| it.takes_turns()) else {
        return;
    };
    let taker = Taker {
        tid: thread.tid.get(),
        hazard: thread.hazard(),
    };
    // Refining drops a function that the pauses keep interrupting. It must still run undisturbed.
    let is_dropped =
        |frame: &ShadowFrame| frame.has(frame_flag::CANDIDATE) && !frame.has(frame_flag::SCOPE);
    let is_turn = |guard: &mut RuntimeGuard<'_>| {
        let keeps_turn = points::is_midway(guard)
            || guard.state.sync.holds_lock()
            || thread.frames.iter().any(is_dropped);
        scheduler.is_turn_of(taker, !keeps_turn)
    };
    while thread.enter(is_turn) == Some(false) {
        sys::sleep_micros(POLL_MICROS);
    }
}

/// The thread is about to create another, or with a `change` of -1 has failed to.
pub fn count_new_thread(guard: &mut RuntimeGuard<'_>, change: i32) {
    if let Some(scheduler) = &guard.session().scheduler {
        scheduler.count_threads(change);
        guard.state.delay.has_children = true;
        guard.state.delay.watch_accesses();
        guard.reroute();
    }
}

/// The process is about to die, perhaps of what a pause brought about. A victim has yet to take
/// the step that shows why, so it gets a moment to. The host is told where the process ends.
pub fn let_victims_finish() {
    let Some(thread) = Thread::existing() else {
        return;
    };
    let Some(scheduler) = thread.scheduler.get() else {
        return;
    };
    thread.enter(|guard| notices::failing(guard, |stack| Notice::Ending(stack)));
    if scheduler.stop() {
        sys::sleep_micros(LAST_MOMENT_MICROS);
    }
}

/// A panic ends the process later and elsewhere, if at all, so the host is told where it starts.
pub fn note_panic(guard: &mut RuntimeGuard<'_>) {
    notices::failing(guard, |stack| Notice::Panicking(stack));
}

/// Makes a call that may wait for another thread. No pause lasts for a thread that is waiting.
#[inline(always)]
pub fn blocked<T>(wait: Wait, call: impl FnOnce() -> T) -> T {
    let scheduler = Thread::existing()
        .and_then(|thread| thread.scheduler.get())
        .filter(|scheduler| scheduler.counts_blocking());
    if let Some(scheduler) = scheduler {
        scheduler.count_blocked(wait, 1);
    }
    let result = call();
    if let Some(scheduler) = scheduler {
        scheduler.count_blocked(wait, -1);
    }
    result
}
