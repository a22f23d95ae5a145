//! Steering the schedule towards violations, by delays alone.
//!
//! A thread inside a transaction is paused where a conflict could slip in: it is the *victim*.
//! Other threads are held at a *gate* before they touch anything shared, in case they would
//! otherwise be done before the victim has started. A held thread goes on as soon as its step
//! conflicts with an open transaction, and every delay ends by a deadline, so no execution is
//! invented and no deadlock added.

mod points;
mod reasons;
mod scheduler;

pub use self::points::{Point, Prodding};
pub use self::reasons::Wait;
pub use self::scheduler::Provoker;
use crate::check::Event;
use crate::sys;
use crate::thread::Thread;

const POLL_MICROS: u64 = 100;
const LAST_MOMENT_MICROS: u64 = 50_000;

/// May delay the thread before `event`.
#[inline(always)]
pub fn before(thread: &Thread, point: Point, event: &Event<'_>) {
    if thread.provoker.get().is_some() {
        pause(thread, point, event);
    }
}

/// Sleeps outside the runtime, so that signals are delivered and no lock of ours is held.
#[inline(never)]
fn pause(thread: &Thread, point: Point, event: &Event<'_>) {
    let Some(ticket) = thread
        .enter(|active| active.consider_pausing(point, event))
        .flatten()
    else {
        return;
    };
    while thread.enter(|active| active.keeps_waiting(ticket, event)) == Some(true) {
        sys::sleep_micros(POLL_MICROS);
    }
}

/// The process is about to die, perhaps of what a pause brought about. A victim has yet to take
/// the step that shows why, so it gets a moment to.
pub fn let_victims_finish() {
    let Some(provoker) = Thread::existing().and_then(|thread| thread.provoker.get()) else {
        return;
    };
    if provoker.stop() {
        sys::sleep_micros(LAST_MOMENT_MICROS);
    }
}

/// Makes a call that may wait for another thread. No pause lasts for a thread that is waiting.
#[inline(always)]
pub fn blocked<T>(wait: Wait, call: impl FnOnce() -> T) -> T {
    let provoker = Thread::existing()
        .and_then(|thread| thread.provoker.get())
        .filter(|provoker| provoker.is_watching());
    if let Some(provoker) = provoker {
        provoker.count_blocked(wait, 1);
    }
    let result = call();
    if let Some(provoker) = provoker {
        provoker.count_blocked(wait, -1);
    }
    result
}
