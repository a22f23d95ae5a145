//! Housekeeping that a thread does once in some hundreds of stores. None of it affects a verdict.

use core::mem::replace;

use atomsan_shadow::Failure;

use crate::sys;
use crate::thread::RuntimeGuard;

/// One round in this many tries to own its chunk. A claim and its undoing cost a few microseconds
/// each, which this many compare-and-swaps far outweigh.
const ROUNDS_BETWEEN_CLAIMS: u32 = 64;
const ROUNDS_BEFORE_YIELDING: u32 = 8;
const MICROS_TO_AVOID_A_CHUNK: u64 = 50;
const ROUNDS_BETWEEN_REPORTS: u32 = 256;
/// After reclaiming chunks, a thread goes this many times as long without.
const RECLAIMING_PAUSE: u64 = 30;
/// A thread that took this many epochs meanwhile soon needs its chunks again, so it waits longer.
const MANY_EPOCHS: u64 = 100;
const LONG_RECLAIMING_PAUSE: u64 = 500;

/// `word` is the one that the thread is about to access.
pub fn run(guard: &mut RuntimeGuard<'_>, word: u64) {
    let rounds = guard.state.maintenance.rounds.wrapping_add(1);
    guard.state.maintenance.rounds = rounds;
    if rounds.is_multiple_of(ROUNDS_BETWEEN_REPORTS) || rounds.is_power_of_two() {
        guard.report_progress();
    }
    guard.refresh();
    if guard.is_reached() {
        yield_to_preempted(guard);
    }
    if !guard.is_reached() {
        guard.state.maintenance.rounds_reached = 0;
    }
    let done = match guard.live_epoch() {
        None => reclaim(guard),
        Some(_) if rounds.is_multiple_of(ROUNDS_BETWEEN_CLAIMS) => {
            guard.session().shadow.claim(&guard.thread.shadow, word)
        }
        Some(_) => Ok(()),
    };
    done.unwrap_or_else(|failure| guard.session().give_up(failure));
}

/// A transaction that is preempted keeps every thread that it reaches storing all its accesses.
/// Offering it the core, ever more rarely, is far cheaper.
fn yield_to_preempted(guard: &mut RuntimeGuard<'_>) {
    let rounds = guard.state.maintenance.rounds_reached.saturating_add(1);
    guard.state.maintenance.rounds_reached = rounds;
    if rounds >= ROUNDS_BEFORE_YIELDING
        && rounds.is_power_of_two()
        && guard.session().scheduler.is_none()
    {
        rustix::thread::sched_yield();
        guard.refresh();
    }
}

/// A new chunk slows every later access to its memory. If it is needed only because another thread
/// has yet to end a transaction, that thread is given a few microseconds to, once for each clock update.
pub fn avoid_new_chunk(guard: &mut RuntimeGuard<'_>, word: u64) {
    let is_needed = |guard: &RuntimeGuard<'_>| guard.is_reached() && guard.transaction().is_none();
    let (session, update) = (guard.session(), guard.thread.shadow.last_clock_update());
    if session.shadow.has_chunk(word)
        || !is_needed(guard)
        || session.scheduler.is_some()
        || replace(&mut guard.state.maintenance.waited_after, update) == update
    {
        return;
    }
    let deadline = sys::now_micros() + MICROS_TO_AVOID_A_CHUNK;
    while is_needed(guard) && sys::now_micros() < deadline {
        rustix::thread::sched_yield();
        guard.refresh();
    }
}

fn reclaim(guard: &mut RuntimeGuard<'_>) -> Result<(), Failure> {
    let start = sys::now_micros();
    if start >= guard.state.maintenance.reclaim_after {
        guard.session().shadow.reclaim(&guard.thread.shadow)?;
        let (end, next) = (sys::now_micros(), guard.next_epoch());
        let pacing = &mut guard.state.maintenance;
        let epochs = next - replace(&mut pacing.reclaimed_at_epoch, next);
        let is_busy = epochs > MANY_EPOCHS && pacing.reclaim_after != 0;
        let pause = if is_busy {
            LONG_RECLAIMING_PAUSE
        } else {
            RECLAIMING_PAUSE
        };
        pacing.reclaim_after = end + (end - start + 1) * pause;
    }
    Ok(())
}
