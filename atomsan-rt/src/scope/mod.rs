//! Atomic scopes: functions and regions. They nest, and the outermost is the transaction.

pub mod fibers;
mod functions;
mod suspended;
pub mod tasks;
mod unwind;

use core::sync::atomic::Ordering;

use atomsan_common::channel::{MAX_LABELS, note};
use atomsan_engine::Kind;

pub use self::functions::{enter_function, enter_ignored, enter_on, exit_function};
pub use self::suspended::forget_tasks;
pub use self::unwind::{leave_stack, unwind_all, unwind_to};
use crate::access;
use crate::session::Context;
use crate::thread::RuntimeGuard;

/// Provoking watches a thread's first so many transactions, and then one in so many.
const SCOPES_WATCHED: u32 = 128;

#[inline(always)]
fn open_scope(guard: &mut RuntimeGuard<'_>, label: u32, context: Context, pc: u64) {
    if guard.state.scopes == 0 {
        access::library::leave(guard);
        if !guard.thread.frames.is_at_bottom()
            && !guard.is_on_known_stack(guard.thread.frames.top().sp.get())
        {
            guard.session().process.note(note::STACK_SWITCH);
        }
    }
    guard.state.scopes += 1;
    if guard.state.scopes == 1 {
        guard.begin(label, context);
    }
    guard.log_scope(Kind::Begin, label, pc);
}

#[inline(always)]
fn close_scope(guard: &mut RuntimeGuard<'_>, pc: u64) {
    if guard.state.scopes == 1 {
        access::settle(guard);
    }
    // Settling may have reported a violation, for which refining ends the scope.
    guard.state.scopes = guard.state.scopes.saturating_sub(1);
    guard.log_scope(Kind::End, 0, pc);
    if guard.state.scopes == 0 {
        guard.end();
    }
}

/// Lets provoking see the scope's first plain accesses. `is_new` if the thread has hardly run it before.
fn watch_scope(guard: &mut RuntimeGuard<'_>, is_new: bool) {
    let scopes = guard.state.delay.scopes.wrapping_add(1);
    guard.state.delay.scopes = scopes;
    let is_due = is_new || scopes < SCOPES_WATCHED || scopes.is_multiple_of(SCOPES_WATCHED);
    if guard.session().scheduler.is_some() && is_due {
        guard.state.delay.watch_accesses();
        guard.reroute();
    }
}

/// Opens a scope that is named after the code at `pc`, as a begin mark does.
pub fn open_marked_region(guard: &mut RuntimeGuard<'_>, pc: u64) {
    open_region(
        guard,
        guard.roles().function(pc).label % MAX_LABELS as u32,
        pc,
    );
}

fn open_region(guard: &mut RuntimeGuard<'_>, label: u32, pc: u64) {
    let session = guard.session();
    session.channel().labels[label as usize]
        .runs
        .fetch_add(1, Ordering::Relaxed);
    guard.state.regions += 1;
    open_scope(
        guard,
        label,
        session.process.locations.context(Some(label), 0),
        pc,
    );
    watch_scope(guard, false);
}

pub fn close_region(guard: &mut RuntimeGuard<'_>, pc: u64) {
    if guard.state.regions > 0 {
        guard.state.regions -= 1;
        close_scope(guard, pc);
    }
}
