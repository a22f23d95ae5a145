//! Futures and coroutines. Each is a logical thread from its first step to its last, unless it is
//! awaited by one that is.
//!
//! A future is known by the address of its state, which is the first byte that a poll reads, and
//! that byte says at the end of the poll whether it has finished. A coroutine is known by its frame.
//! The first word of that holds the function that resumes it, and is cleared when it finishes.

use alloc::boxed::Box;
use core::sync::atomic::Ordering;

use atomsan_common::channel::{flag, note, role};
use atomsan_engine::Kind;

use super::suspended::{self, Frame, end_task, retire};
use super::{open_scope, watch_scope};
use crate::access::{self, Event, memory};
use crate::arch::PAGE;
use crate::session::Function;
use crate::sys;
use crate::thread::task::{self, Step};
use crate::thread::{PrivateState, RuntimeGuard, ShadowFrame, frame_flag, refine};

/// The states of a Rust future: not polled yet, and the two ways of being finished.
const UNRESUMED: u8 = 0;
const FINISHED: [u8; 2] = [1, 2];
/// What a coroutine's frame surely has: the functions that resume and destroy it.
const FRAME_HEADER: u64 = 16;
/// A coroutine may be resumed before its last step has returned. That is waited for this long.
const HAND_OVER_MICROS: u64 = 200_000;

fn number(guard: &RuntimeGuard<'_>) -> u32 {
    guard.state.member.number()
}

fn step<'a>(guard: &'a mut RuntimeGuard<'_>) -> &'a mut Step {
    let last = guard.state.stack.steps.len() - 1;
    &mut guard.state.stack.steps[last]
}

pub fn enter_step(guard: &mut RuntimeGuard<'_>, function: &Function, frame: &ShadowFrame) {
    let roles = function.roles();
    let is_awaited = task::is_task(guard.state) || guard.state.scopes != 0;
    if roles & (role::POLL | role::DROP | role::ATOMIC_TASK) == role::POLL && is_awaited {
        return;
    }
    frame.flags.set(frame.flags.get() | frame_flag::TASK);
    let caller = guard
        .thread
        .frames
        .iter()
        .nth(1)
        .filter(|it| !it.has(frame_flag::BOUNDARY));
    guard.state.stack.steps.push(Step {
        roles,
        label: function.label(),
        context: function.context(),
        frame: 0..0,
        sp: frame.sp.get(),
        locals_end: caller.map_or(frame.sp.get() + PAGE as u64, |it| it.sp.get()),
        displaced: None,
        written: 0,
        has_escaped: false,
        has_pending_child: false,
        suspends_at: 0,
    });
    if roles & role::RAMP != 0 {
        count_run(guard);
        if roles & role::ATOMIC_TASK != 0 && may_start(guard) {
            start(guard);
        }
    } else if roles & role::RESUME != 0 {
        let address = core::mem::take(&mut guard.state.stack.resuming);
        resume_coroutine(guard, address);
    }
    guard.reroute();
}

fn count_run(guard: &mut RuntimeGuard<'_>) {
    let (labels, step) = (&guard.session().channel().labels, step(guard));
    if step.roles & role::ATOMIC_TASK != 0 {
        labels[step.label as usize]
            .runs
            .fetch_add(1, Ordering::Relaxed);
    }
}

/// Whether a first step makes a task of its own, and is no part of an open transaction. Refining
/// drops the functions that run tasks, as `main` does, or each would hide all of its tasks' violations.
fn may_start(guard: &mut RuntimeGuard<'_>) -> bool {
    if !task::is_task(guard.state) {
        refine::drop_waiting_functions(guard);
    }
    guard.state.scopes == 0
}

/// Refining ends the scopes of frames on the shadow stack, which must then be the current task's.
fn may_switch(guard: &RuntimeGuard<'_>) -> bool {
    !guard.session().has(flag::REFINE)
        || !guard
            .thread
            .frames
            .iter()
            .any(|it| it.has(frame_flag::SCOPE))
}

/// Lets `other` run on this stack, and leaves the previous logical thread in its place.
fn switch(guard: &mut RuntimeGuard<'_>, other: &mut PrivateState) {
    access::library::leave(guard);
    core::mem::swap(&mut guard.state.stack, &mut other.stack);
    task::switch(guard, other);
    // It may go on in the middle of an executor, whose plain accesses are hidden too.
    guard.state.expects_lock = true;
}

/// Makes the current step the first of a new task.
fn start(guard: &mut RuntimeGuard<'_>) {
    let mut other = task::create(guard);
    let child = other.member.number();
    // A thread that polls tasks is an executor, and its past is no part of theirs.
    let fork = Event::new(Kind::Fork, child.into(), 0, None);
    let forked = task::is_task(guard.state).then(|| access::release_point(guard, &fork));
    suspended::lock(guard).states.insert(child, None);
    switch(guard, &mut other);
    step(guard).displaced = Some(other);
    if let Some(forked) = forked {
        access::follow(
            guard,
            forked,
            child.into(),
            &Event::new(Kind::Other, 0, 0, None),
        );
    }
    let Step {
        roles,
        label,
        context,
        ..
    } = *step(guard);
    if roles & role::ATOMIC_TASK != 0 && !refine::is_dropped(guard, label) {
        open_scope(guard, label, context, guard.thread.frames.top().pc.get());
        watch_scope(guard, true);
    }
}

/// Makes the current step one of the task `wanted`. False if that has ended or cannot be had.
fn continue_task(guard: &mut RuntimeGuard<'_>, wanted: u32) -> bool {
    let mut displaced = guard
        .state
        .stack
        .steps
        .iter()
        .filter_map(|it| it.displaced.as_ref());
    if wanted == number(guard)
        || displaced.any(|it| it.member.number() == wanted)
        || !may_switch(guard)
    {
        return true;
    }
    let mut deadline = None;
    for round in 0.. {
        let state = suspended::lock(guard)
            .states
            .get_mut(&wanted)
            .map(Option::take);
        match state {
            None => return false,
            Some(Some(mut other)) => {
                switch(guard, &mut other);
                step(guard).displaced = Some(other);
                return true;
            }
            Some(None)
                if sys::now_micros()
                    < *deadline.get_or_insert(sys::now_micros() + HAND_OVER_MICROS) =>
            {
                guard.session().while_not_recording(|| sys::pause(round));
            }
            Some(None) => break,
        }
    }
    guard.session().process.note(note::STACK_SWITCH);
    false
}

/// The frame at `address` is made anew, so whatever was there has been dropped unseen.
fn replace_frame(guard: &mut RuntimeGuard<'_>, address: u64, frame: Option<Frame>) {
    let mut tasks = suspended::lock(guard);
    let old = match frame {
        Some(frame) => tasks.frames.insert(address, frame),
        None => tasks.frames.remove(&address),
    };
    let state = old
        .filter(|old| old.is_root)
        .and_then(|old| tasks.states.remove(&old.task)?);
    drop(tasks);
    if let Some(state) = state {
        retire(*state);
    }
}

/// A poll or a drop has shown which future it is for.
fn identify_future(guard: &mut RuntimeGuard<'_>, address: u64) {
    step(guard).frame = address..address + 1;
    // SAFETY: the program is about to read this byte.
    let is_new = unsafe { (address as *const u8).read_volatile() } == UNRESUMED;
    if step(guard).roles & role::DROP == 0 && is_new {
        count_run(guard);
        drop_joining_tasks(guard);
        let frame = may_start(guard).then(|| {
            start(guard);
            Frame {
                len: 1,
                task: number(guard),
                is_root: true,
                creator: 0,
            }
        });
        replace_frame(guard, address, frame);
    } else if let Some(frame) = { suspended::lock(guard).frames.get(&address).copied() } {
        continue_task(guard, frame.task);
    }
    guard.reroute();
}

/// A future that starts another while one is pending runs them side by side, as `join!` does. As a
/// transaction it would hide their violations, and so would all that await it.
fn drop_joining_tasks(guard: &RuntimeGuard<'_>) {
    if let [outer @ .., _] = &guard.state.stack.steps[..]
        && outer.last().is_some_and(|it| it.has_pending_child)
    {
        let atomic = outer.iter().filter(|it| it.roles & role::ATOMIC_TASK != 0);
        refine::drop_later(guard, atomic.map(|it| it.label));
    }
}

/// A ramp has stored the function that resumes the coroutine, if that is what it last wrote.
fn identify_coroutine(guard: &mut RuntimeGuard<'_>) {
    let address = core::mem::take(&mut step(guard).written);
    // SAFETY: the program has just written this word, and has made no other access or call since.
    let function = (address != 0).then(|| unsafe { (address as *const u64).read_volatile() });
    let roles = function.map_or(0, |entry| {
        guard.roles().function(entry.wrapping_add(1)).roles
    });
    if roles & (role::RESUME | role::DROP) != role::RESUME {
        return;
    }
    let block = guard.session().heap.starting_at(address);
    let len = block.map_or(FRAME_HEADER, |block| block.len);
    memory::forget(guard, address, len);
    step(guard).frame = address..address + len;
    let (is_root, current) = (step(guard).displaced.is_some(), number(guard));
    let creator = if task::is_task(guard.state) && guard.state.scopes != 0 {
        current
    } else {
        0
    };
    let frame = Frame {
        len,
        task: if is_root { current } else { 0 },
        is_root,
        creator,
    };
    replace_frame(guard, address, Some(frame));
}

fn resume_coroutine(guard: &mut RuntimeGuard<'_>, address: u64) {
    // gcc's ramp calls the function that resumes, with no access in between.
    if let [.., ramp, _] = &guard.state.stack.steps[..]
        && ramp.written != 0
    {
        let own = guard.state.stack.steps.pop();
        identify_coroutine(guard);
        guard.state.stack.steps.extend(own);
    }
    let Some(mut frame) = ({ suspended::lock(guard).frames.get(&address).copied() }) else {
        return;
    };
    step(guard).frame = address..address + frame.len;
    let steps = &guard.state.stack.steps;
    if steps.iter().filter(|it| it.frame.start == address).count() > 1 {
        return;
    }
    // A coroutine that its creator resumes, at once or by returning its handle, is being awaited.
    let is_handed_over =
        guard.state.stack.just_left == (frame.creator, guard.thread.shared.events());
    if frame.task == 0 && (frame.creator == number(guard) || is_handed_over) {
        frame.task = frame.creator;
    }
    if frame.task == 0 || !continue_task(guard, frame.task) {
        // A thread that runs a coroutine inside a transaction of its own, as a generator, keeps it.
        let is_kept = guard.state.scopes != 0 && !task::is_task(guard.state);
        if is_kept || frame.is_root || step(guard).roles & role::DROP != 0 || !may_switch(guard) {
            return;
        }
        start(guard);
        (frame.task, frame.is_root) = (number(guard), true);
    }
    suspended::lock(guard).frames.insert(address, frame);
}

/// Follows a plain access inside a step. True if it is to a task's locals, or to its own frame, which
/// its executor reads and writes too.
pub fn hides_access(guard: &mut RuntimeGuard<'_>, event: &Event<'_>) -> bool {
    let (address, sp) = (event.target, guard.thread.frames.top().sp.get());
    let Some(current) = guard.state.stack.steps.last() else {
        return false;
    };
    let (roles, start, is_own) = (current.roles, current.frame.start, current.sp == sp);
    let writes_word = event.kind == Kind::Write && event.len >= 8 && address.is_multiple_of(8);
    if start == 0 && roles & role::RAMP != 0 {
        identify_coroutine(guard);
        if is_own && writes_word && step(guard).frame.start == 0 {
            step(guard).written = address;
        }
    } else if start == 0
        && roles & role::POLL != 0
        && is_own
        && event.kind == Kind::Read
        && event.len == 1
    {
        identify_future(guard, address);
    } else if is_own && event.kind == Kind::Write && current.frame.contains(&address) {
        step(guard).suspends_at = guard.locate(event.caller.map_or(0, |caller| caller.pc()));
        if address == start && roles & role::POLL == 0 {
            finish(guard, address);
            return true;
        }
    }
    let stack = &guard.state.stack;
    stack.is_local(address, sp) || stack.steps.iter().any(|step| step.frame.contains(&address))
}

/// A library's operation or an awaiter has written to `address`.
pub fn note_hidden_write(guard: &mut RuntimeGuard<'_>, address: u64) {
    if !guard.state.stack.bounds.contains(&address) {
        guard
            .state
            .stack
            .steps
            .iter_mut()
            .for_each(|step| step.has_escaped = true);
    }
}

/// The block at `address` is about to be freed, which ends a coroutine that has no final suspension.
#[inline(always)]
pub fn freeing(guard: &mut RuntimeGuard<'_>, address: u64) {
    let is_frame = |step: &Step| step.frame.start == address && step.roles & role::POLL == 0;
    if guard.state.stack.steps.iter().any(is_frame) {
        finish(guard, address);
    }
}

/// The future or coroutine at `address` has finished, and with it the task that it started.
#[inline(never)]
fn finish(guard: &mut RuntimeGuard<'_>, address: u64) {
    let current = number(guard);
    let frame = suspended::lock(guard).frames.remove(&address);
    if !frame.is_some_and(|frame| frame.is_root && frame.task == current) {
        return;
    }
    end_current(guard);
}

fn end_current(guard: &mut RuntimeGuard<'_>) {
    let (current, mut steps) = (number(guard), guard.state.stack.steps.iter_mut().rev());
    let Some(mut other) = steps.find_map(|step| step.displaced.take()) else {
        return;
    };
    let exit = end_task(guard);
    suspended::lock(guard).states.remove(&current);
    switch(guard, &mut other);
    retire(*other);
    if task::is_task(guard.state) {
        access::follow(
            guard,
            exit,
            0,
            &Event::new(Kind::Join, current.into(), 0, None),
        );
    }
    guard.reroute();
}

pub fn leave_step(guard: &mut RuntimeGuard<'_>) {
    if guard.state.stack.steps.is_empty() {
        return;
    }
    identify_coroutine(guard);
    let (roles, address) = (step(guard).roles, step(guard).frame.start);
    // SAFETY: the future that is being polled is pinned, and outlives its poll.
    let has_returned = || FINISHED.contains(&unsafe { (address as *const u8).read_volatile() });
    if address == 0 && step(guard).displaced.is_some() {
        // The ramp ran the coroutine to its end, and the compiler did without a frame.
        end_current(guard);
    } else if address != 0
        && (roles & role::DROP != 0 || (roles & role::POLL != 0 && has_returned()))
    {
        finish(guard, address);
    } else if roles & role::RAMP != 0 && step(guard).has_escaped {
        // It has started, and now waits. That makes it part of its creator, which will await it.
        let mut tasks = suspended::lock(guard);
        if let Some(frame) = tasks.frames.get_mut(&address).filter(|it| it.task == 0) {
            frame.task = frame.creator;
        }
    }
    let is_pending =
        address != 0 && roles & (role::POLL | role::DROP) == role::POLL && !has_returned();
    let left = guard.state.stack.steps.pop();
    if let Some(outer) = guard.state.stack.steps.last_mut() {
        outer.has_pending_child |= is_pending;
    }
    if let Some(Step {
        displaced,
        suspends_at,
        ..
    }) = left
    {
        match (displaced, guard.state.stack.steps.last_mut()) {
            (Some(other), _) => suspend(guard, other, suspends_at),
            (None, Some(outer)) if outer.frame.start == address => outer.suspends_at = suspends_at,
            _ => {}
        }
    }
    guard.reroute();
}

fn suspend(guard: &mut RuntimeGuard<'_>, mut other: Box<PrivateState>, location: u32) {
    let current = number(guard);
    task::note_suspension(guard, location);
    switch(guard, &mut other);
    guard.state.stack.just_left = (current, guard.thread.shared.events());
    suspended::lock(guard).states.insert(current, Some(other));
}
