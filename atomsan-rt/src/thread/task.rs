//! Logical threads. An `async fn`, a coroutine or a fiber has a [`PrivateState`] of its own, which
//! takes the place of its thread's while it runs.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::ops::Range;

use atomsan_common::channel::{Message, TASK, flag};

use super::{PrivateState, RuntimeGuard};
use crate::session::Context;

/// The latest suspensions of a transaction are kept.
const MAX_SUSPENSIONS: usize = 16;

/// One poll of a future, or one run of a part of a coroutine.
pub struct Step {
    /// The bits from `role`, the label and the context of the function.
    pub roles: u32,
    pub label: u32,
    pub context: Context,
    /// The coroutine's frame, or the future's state. It starts at 0 until it is known.
    pub frame: Range<u64>,
    /// The stack pointer of the function.
    pub sp: u64,
    /// Where the function's locals end.
    pub locals_end: u64,

    /// The state that the task has displaced, if this step switched to it.
    pub displaced: Option<Box<PrivateState>>,
    /// In a ramp: the latest word that it wrote.
    pub written: u64,
    /// In a ramp: whether the coroutine has been handed to something that will resume it.
    pub has_escaped: bool,
    /// Whether a future that it has polled was not ready.
    pub has_pending_child: bool,
    /// The location of the latest write to `frame`.
    pub suspends_at: u32,
}

/// What belongs to a machine stack, and so stays with it when a task takes over.
#[derive(Default)]
pub struct StackState {
    /// Outermost first.
    pub steps: Vec<Step>,
    /// The frame of the coroutine that is about to call `__tsan_func_entry`.
    pub resuming: u64,
    /// The task whose step ended last, and the count of events then.
    pub just_left: (u32, u64),
    /// The addresses of the stack, which for a fiber are not known.
    pub bounds: Range<u64>,
    /// The program's handle for the fiber, or 0.
    pub fiber: u64,
}

impl StackState {
    /// Whether `address` is a local of the running task's step or of its callees, the innermost of
    /// which has `sp`. Every task that runs on this stack has its locals at the same addresses.
    pub fn is_local(&self, address: u64, sp: u64) -> bool {
        let mut switched = self.steps.iter().filter(|step| step.displaced.is_some());
        switched
            .next_back()
            .is_some_and(|step| (sp..step.locals_end).contains(&address))
    }
}

#[derive(Clone, Copy)]
pub struct Suspension {
    location: u32,
    /// The epoch at which the task went on, and whether another had conflicted with it by then.
    resumed: Option<(u64, bool)>,
}

/// A new logical thread, which is not running yet.
pub fn create(guard: &RuntimeGuard<'_>) -> Box<PrivateState> {
    let session = guard.session();
    let mut task = Box::new(PrivateState::new(
        session,
        session.process.next_task_number() | TASK,
    ));
    task.stack.bounds = 0..u64::MAX;
    session.graph.bound_clocks();
    task
}

pub fn is_task(state: &PrivateState) -> bool {
    state.member.number() & TASK != 0
}

/// Makes `other` the current logical thread, and leaves the previous one in its place.
pub fn switch(guard: &mut RuntimeGuard<'_>, other: &mut PrivateState) {
    core::mem::swap(guard.state, other);
    guard.state.roles.clone_from(&other.roles);
    guard.attach();
    guard.advance();
    guard.refresh();
    let resumed = (guard.state.epoch, guard.handle().is_overlapped());
    if let Some(latest) = guard.state.suspensions.last_mut() {
        latest.resumed.get_or_insert(resumed);
    }
    guard.publish_context();
}

/// The current task is about to be suspended at `location`.
pub fn note_suspension(guard: &mut RuntimeGuard<'_>, location: u32) {
    let (is_in_transaction, suspensions) =
        (guard.transaction().is_some(), &mut guard.state.suspensions);
    if !is_in_transaction {
        return suspensions.clear();
    }
    if suspensions.len() == MAX_SUSPENSIONS {
        suspensions.remove(0);
    }
    suspensions.push(Suspension {
        location,
        resumed: None,
    });
}

/// Tells the host at which suspension after the epoch `opening` the transaction was interrupted.
pub fn announce_suspension(guard: &RuntimeGuard<'_>, opening: u64) {
    let is_it = |it: &&Suspension| {
        it.resumed
            .is_some_and(|(epoch, overlapped)| overlapped && epoch > opening)
    };
    if let Some(suspension) = guard.state.suspensions.iter().find(is_it) {
        announce(guard, guard.state.member.number(), 0, suspension.location);
    }
}

/// Tells the host of a thread or a task. For the current thread, that includes its name.
pub fn announce(guard: &RuntimeGuard<'_>, number: u32, created_at: u32, suspended_at: u32) {
    let (mut tid, mut name) = (0, [0; 16]);
    if number == guard.state.member.number() && !is_task(guard.state) {
        (tid, name) = (guard.thread.tid.get() as u32, crate::sys::thread_name());
    }
    if guard.session().has(flag::CLASSIFIES) {
        guard.session().tell(&Message::Thread {
            number,
            tid,
            name,
            created_at,
            suspended_at,
        });
    }
}
