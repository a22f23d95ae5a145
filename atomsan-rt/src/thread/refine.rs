//! The paper's refinement of a specification (section 6.2), done while the program runs.
//!
//! A blamed function soon stops being atomic and the functions inside it take over, so one run gets
//! through many layers of the call tree instead of one. It does not stop at once, because its first
//! cycle is seldom its most harmful.

use alloc::vec::Vec;
use core::sync::atomic::Ordering;

use atomsan_common::channel::{LabelCounters, dropped, flag};

use super::{RuntimeGuard, ShadowFrame, frame_flag, task};
use crate::session::Function;

/// A transaction with more violations than this is mostly a loop, which hides the functions in it.
const VIOLATIONS_PER_CALL: u32 = 6;
/// Tasks of one thread have no lock to order them, so each stale word closes a cycle of its own.
const VIOLATIONS_PER_TASK: u32 = 64;
const VIOLATIONS_PER_FUNCTION: u64 = 64;
/// [`LabelCounters::dropped`] counts the function's violations in this unit, above its reasons.
const ONE_VIOLATION: u64 = 1 << 8;

fn counters(guard: &RuntimeGuard<'_>, label: u32) -> &'static LabelCounters {
    &guard.session().channel().labels[label as usize]
}

/// Whether refining has made a function stop being atomic in this run.
pub fn is_dropped(guard: &RuntimeGuard<'_>, label: u32) -> bool {
    let dropped = &counters(guard, label).dropped;
    guard.session().has(flag::REFINE)
        && !dropped
            .load(Ordering::Relaxed)
            .is_multiple_of(ONE_VIOLATION)
}

/// Notes the entry of an atomic function, and tells whether it is still one.
pub fn is_candidate(
    guard: &mut RuntimeGuard<'_>,
    function: &Function,
    frame: &ShadowFrame,
) -> bool {
    let counters = counters(guard, function.label());
    let is_root = || {
        !guard
            .thread
            .frames
            .iter()
            .any(|outer| outer.has(frame_flag::CANDIDATE))
    };
    if counters.root_caller.load(Ordering::Relaxed) == 0 && is_root() {
        counters
            .root_caller
            .store(frame.returns_to.get(), Ordering::Relaxed);
    }
    frame.flags.set(frame.flags.get() | frame_flag::CANDIDATE);
    frame.label.set(function.label());
    if is_dropped(guard, function.label()) {
        return false;
    }
    // An epoch of its own tells the function's accesses from those before it.
    guard.mark_entry();
    frame.epoch.set(guard.state.epoch);
    true
}

/// Innermost first.
fn scope_frames<'a>(
    guard: &RuntimeGuard<'a>,
) -> impl Iterator<Item = &'static ShadowFrame> + use<'a> {
    guard
        .thread
        .frames
        .iter()
        .filter(|frame| frame.has(frame_flag::SCOPE))
}

/// The first epoch and the label of the atomic task that is running. It has no frame, since it
/// outlives each of its steps.
fn task_scope(guard: &RuntimeGuard<'_>) -> Option<[u64; 2]> {
    let state = &guard.state;
    let is_open =
        task::is_task(state) && state.scopes > state.regions + scope_frames(guard).count() as u32;
    let (label, since) = guard.transaction().filter(|_| is_open)?;
    Some([since, label.into()])
}

/// The first epoch of the innermost open scope that was running at `epoch`, or 0 if none was.
pub fn innermost_entry(guard: &RuntimeGuard<'_>, epoch: u64) -> u64 {
    let Some((_, since)) = guard.transaction().filter(|(_, since)| *since <= epoch) else {
        return 0;
    };
    if !guard.session().has(flag::REFINE) {
        return since;
    }
    let mut entries = scope_frames(guard).map(|frame| frame.epoch.get());
    entries
        .find(|entry| *entry <= epoch)
        .unwrap_or(0)
        .max(since)
}

/// While refining, the first epoch and the label of each function that is atomic, innermost first.
pub fn scopes(guard: &RuntimeGuard<'_>) -> Vec<[u64; 2]> {
    if !guard.session().has(flag::REFINE) {
        return Vec::new();
    }
    scope_frames(guard)
        .map(|frame| [frame.epoch.get(), frame.label.get().into()])
        .chain(task_scope(guard))
        .collect()
}

/// Blames the functions that were running at `epoch` and still are. Outermost first.
pub fn blame_functions_spanning(guard: &RuntimeGuard<'_>, epoch: u64) -> Vec<u64> {
    let mut labels = Vec::new();
    for [_, label] in scopes(guard)
        .into_iter()
        .filter(|[first, _]| *first <= epoch)
    {
        let counter = &counters(guard, label as u32).dropped;
        if counter.fetch_add(ONE_VIOLATION, Ordering::Relaxed) / ONE_VIOLATION
            >= VIOLATIONS_PER_FUNCTION
        {
            counter.fetch_or(dropped::BLAMED, Ordering::Relaxed);
        }
        labels.push(label);
    }
    labels.reverse();
    labels
}

/// Hands the transaction on to inner functions once it has had too many `violations`, the latest
/// of which opened at `epoch`. It goes on while it can, to gather that violation's evidence.
pub fn narrow(guard: &mut RuntimeGuard<'_>, epoch: u64, violations: u32) {
    let limit = match task_scope(guard) {
        Some(_) => VIOLATIONS_PER_TASK,
        None => VIOLATIONS_PER_CALL,
    };
    if violations <= limit {
        return;
    }
    let spanning = || scope_frames(guard).filter(|frame| frame.epoch.get() <= epoch);
    let outer = spanning().nth(1).or(spanning().next());
    if let Some(frame) = outer {
        drop_functions(guard, frame.epoch.get(), dropped::BLAMED);
    }
    if outer.is_none() || guard.state.scopes == 0 {
        restart(guard);
    }
}

/// A function that waits for another thread is not atomic by design.
pub fn drop_waiting_functions(guard: &mut RuntimeGuard<'_>) {
    if guard.session().has(flag::REFINE) && scope_frames(guard).next().is_some() {
        drop_functions(guard, u64::MAX, dropped::WAITS);
        restart(guard);
    }
}

/// Like [`drop_waiting_functions`], for the open functions and for the `tasks` around them. Their
/// transaction goes on, since a task that has started stays atomic.
pub fn drop_later(guard: &RuntimeGuard<'_>, tasks: impl Iterator<Item = u32>) {
    if guard.session().has(flag::REFINE) {
        for label in tasks.chain(scope_frames(guard).map(|frame| frame.label.get())) {
            counters(guard, label)
                .dropped
                .fetch_or(dropped::WAITS, Ordering::Relaxed);
        }
    }
}

/// Drops the functions that were running at `epoch` and still are.
fn drop_functions(guard: &mut RuntimeGuard<'_>, epoch: u64, reason: u64) {
    for frame in scope_frames(guard).filter(|frame| frame.epoch.get() <= epoch) {
        counters(guard, frame.label.get())
            .dropped
            .fetch_or(reason, Ordering::Relaxed);
        frame.flags.set(frame.flags.get() & !frame_flag::SCOPE);
        guard.state.scopes -= 1;
    }
}

/// Ends the transaction, and begins one for the outermost function that is still atomic.
fn restart(guard: &mut RuntimeGuard<'_>) {
    if guard.state.regions != 0 {
        return;
    }
    guard.end();
    if let Some(label) = scope_frames(guard).last().map(|frame| frame.label.get()) {
        guard.begin(
            label,
            guard.session().process.locations.context(Some(label), 0),
        );
    }
}
