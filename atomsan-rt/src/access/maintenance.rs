//! Housekeeping that a thread does once in some hundreds of accesses. None of it affects a verdict.

use crate::thread::RuntimeGuard;

const ROUNDS_BEFORE_YIELDING: u32 = 32;

const ROUNDS_BETWEEN_REPORTS: u32 = 512;

pub fn run(guard: &mut RuntimeGuard<'_>) {
    let rounds = guard.state.maintenance.rounds.wrapping_add(1);
    guard.state.maintenance.rounds = rounds;
    if rounds.is_multiple_of(ROUNDS_BETWEEN_REPORTS) || rounds.is_power_of_two() {
        guard.report_progress();
    }
    guard.refresh();
    guard.trim_summaries();
    if guard.is_reached() {
        yield_to_preempted(guard);
    }
    if !guard.is_reached() {
        guard.state.maintenance.rounds_reached = 0;
    }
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
