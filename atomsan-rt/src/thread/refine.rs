//! The paper's refinement of a specification (section 6.2), done while the program runs.
//!
//! Each blamed function stops being atomic at once and the functions inside it take over, so one
//! run gets through many layers of the call tree instead of one.

use alloc::vec::Vec;
use core::sync::atomic::Ordering;

use atomsan_common::channel::{LabelCounters, dropped, flag};

use super::{RuntimeGuard, ShadowFrame, frame_flag};
use crate::session::Function;

fn counters(guard: &RuntimeGuard<'_>, label: u32) -> &'static LabelCounters {
    &guard.session().channel().labels[label as usize]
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
    if counters.dropped.load(Ordering::Relaxed) != 0 {
        return false;
    }
    // An epoch of its own tells the function's accesses from those before it.
    guard.advance();
    frame.epoch.set(guard.state.epoch);
    true
}

/// Drops the functions that were running at `epoch` and still are. Outermost first.
pub fn drop_functions_spanning(guard: &mut RuntimeGuard<'_>, epoch: u64) -> Vec<u64> {
    drop_functions(guard, epoch, dropped::BLAMED)
}

/// A function that waits for another thread is not atomic by design.
pub fn drop_waiting_functions(guard: &mut RuntimeGuard<'_>) {
    if guard.session().has(flag::REFINE) {
        drop_functions(guard, u64::MAX, dropped::WAITS);
    }
}

fn drop_functions(guard: &mut RuntimeGuard<'_>, epoch: u64, reason: u64) -> Vec<u64> {
    let mut labels = Vec::new();
    let mut outermost_left = None;
    for frame in guard
        .thread
        .frames
        .iter()
        .filter(|frame| frame.has(frame_flag::SCOPE))
    {
        if frame.epoch.get() > epoch {
            outermost_left = Some(frame.label.get());
            continue;
        }
        counters(guard, frame.label.get())
            .dropped
            .fetch_max(reason, Ordering::Relaxed);
        frame.flags.set(frame.flags.get() & !frame_flag::SCOPE);
        guard.state.scopes -= 1;
        labels.push(u64::from(frame.label.get()));
    }
    if !labels.is_empty() && guard.state.regions == 0 {
        guard.end();
        if let Some(label) = outermost_left {
            guard.begin(
                label,
                guard.session().process.locations.context(Some(label), 0),
            );
        }
    }
    labels.reverse();
    labels
}
