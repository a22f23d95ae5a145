//! What entering and leaving a function means: opening and closing atomic scopes, mostly.

use core::sync::atomic::Ordering;

use atomsan_common::channel::{MAX_LABELS, flag, note, role};
use atomsan_engine::Kind;

use super::frames::{Frame, duty};
use super::functions::Function;
use super::{Active, Thread};
use crate::arch::Caller;
use crate::locations::Context;
use crate::sys;

/// Under these, each atomic function needs more than opening a scope.
const UNUSUAL: u32 = flag::RECORD | flag::REFINE | flag::PROVOKE;

pub extern "C" fn enter_function(returns_to: u64, caller: Caller<'_>) {
    let Some(thread) = Thread::existing().filter(|thread| thread.presence.is_up_to_date()) else {
        return enter_slowly(returns_to, caller);
    };
    let frames = &thread.frames;
    if frames.top().sp.get() < caller.sp() || frames.is_full() {
        return enter_slowly(returns_to, caller);
    }
    let Some(function) = thread.presence.functions.cached(caller.pc()) else {
        return enter_slowly(returns_to, caller);
    };
    let frame = frames.push(returns_to, caller);
    if frames.changes_nothing(function.roles()) {
        return;
    }
    if !frames.only_nests(function.roles()) {
        return take_up_roles(thread, function, frame);
    }
    if function.count_run() {
        report_runs(thread, function);
    }
}

#[cold]
#[inline(never)]
extern "C" fn report_runs(thread: &Thread, function: &Function) {
    thread.enter(|active| active.report_runs(function));
}

#[inline(never)]
extern "C" fn take_up_roles(thread: &Thread, function: &Function, frame: &Frame) {
    thread.enter(|active| active.take_up_roles(function, frame));
}

#[cold]
#[inline(never)]
extern "C" fn enter_slowly(returns_to: u64, caller: Caller<'_>) {
    let Some(thread) = Thread::current() else {
        return;
    };
    let entered = thread.enter(|active| {
        if thread.frames.is_full() {
            active.leave_stack();
        }
        // Frames deeper than this one were left by a jump that no hook saw.
        active.unwind_while(|frame| frame.sp.get() < caller.sp());
        let function = thread.presence.functions.look_up(
            active.session(),
            caller.pc(),
            thread.presence.events(),
        );
        active.take_up_roles(function, thread.frames.push(returns_to, caller));
    });
    if entered.is_none() && !thread.presence.window.is_idle() && !thread.frames.is_full() {
        // The runtime was interrupted or called the program. The exit will still pop a frame.
        thread.frames.push(returns_to, caller);
    }
}

pub extern "C" fn exit_function() {
    let Some(thread) = Thread::existing() else {
        return;
    };
    if thread.frames.top().duties.get() == 0 {
        thread.frames.pop();
    } else {
        exit_with_duties(thread);
    }
}

/// A barrier on top means that the function was entered before the session began.
#[inline(never)]
extern "C" fn exit_with_duties(thread: &Thread) {
    thread.enter(|active| {
        if !thread.frames.top().has(duty::BARRIER) {
            active.pop_frame();
        }
    });
}

impl Active<'_> {
    #[inline(always)]
    fn take_up_roles(&mut self, function: &Function, frame: &Frame) {
        let roles = function.roles();
        let frames = &self.thread.frames;
        if (roles & role::LIBRARY != 0) != (frames.library_call() != 0) {
            frame.duties.set(duty::LIBRARY);
            frame.saved.set(frames.library_call());
            self.set_library_call(if roles & role::LIBRARY != 0 {
                frame.returns_to.get()
            } else {
                0
            });
        }
        if roles & !(role::ATOMIC | role::LIBRARY) != 0
            || self.session().has(UNUSUAL)
            || self.is_ignoring()
        {
            self.take_up_unusual_roles(function, frame);
        } else if roles & role::ATOMIC != 0 {
            self.open_atomic(function, frame);
            frames.allow_nesting(true);
        }
    }

    #[inline(never)]
    fn take_up_unusual_roles(&mut self, function: &Function, frame: &Frame) {
        let roles = function.roles();
        let add = |duty: u32| frame.duties.set(frame.duties.get() | duty);
        if roles & role::IGNORED != 0 {
            add(duty::IGNORE);
            self.start_ignoring();
        }
        if self.is_ignoring() {
            return;
        }
        if roles & role::LOCK != 0 && self.seat.own_lock.is_none() {
            add(duty::OWN_LOCK);
            self.seat.own_lock = Some(if roles & role::UNLOCK != 0 {
                Kind::Release
            } else {
                Kind::Acquire
            });
            self.reroute();
        }
        if roles & role::REGION_END != 0 {
            add(duty::REGION_END);
        }
        if roles & role::REGION_BEGIN != 0 {
            self.open_region(function.label(), frame.pc.get());
        }
        if roles & role::ATOMIC != 0
            && (!self.session().has(flag::REFINE) || self.is_candidate(function, frame))
        {
            self.open_atomic(function, frame);
            self.prod_scope(function.is_new());
            self.thread
                .frames
                .allow_nesting(!self.session().has(flag::RECORD | flag::REFINE));
        }
    }

    #[inline(always)]
    fn open_atomic(&mut self, function: &Function, frame: &Frame) {
        frame.duties.set(frame.duties.get() | duty::SCOPE);
        self.open_scope(function.label(), function.context(), frame.pc.get());
        if function.count_run() {
            self.report_runs(function);
        }
    }

    #[cold]
    fn report_runs(&self, function: &Function) {
        function.flush(self.session().channel());
        self.report_progress();
    }

    #[inline(always)]
    fn set_library_call(&self, call: u64) {
        self.thread.frames.set_library_call(call);
        self.thread.context.set(if call == 0 {
            self.seat.scope_context
        } else {
            Context::PENDING
        });
    }

    #[inline(always)]
    fn pop_frame(&mut self) {
        let frame = self.thread.frames.top();
        if frame.has(duty::SCOPE) {
            self.close_scope(frame.pc.get());
            self.thread.frames.allow_nesting(false);
        }
        if frame.has(duty::LIBRARY) {
            self.set_library_call(frame.saved.get());
        }
        if frame.has(duty::REGION_END | duty::OWN_LOCK | duty::IGNORE) {
            self.do_unusual_duties(frame);
        }
        self.thread.frames.pop();
    }

    #[inline(never)]
    fn do_unusual_duties(&mut self, frame: &Frame) {
        if frame.has(duty::REGION_END) {
            self.close_region(frame.pc.get());
        }
        if frame.has(duty::OWN_LOCK) {
            self.seat.own_lock = None;
            self.reroute();
        }
        if frame.has(duty::IGNORE) {
            self.stop_ignoring();
        }
    }

    /// Opens a scope that is named after the code at `pc`, as a begin mark does.
    pub fn open_marked_region(&mut self, pc: u64) {
        self.open_region(
            self.session().roles().function(pc).label % MAX_LABELS as u32,
            pc,
        );
    }

    fn open_region(&mut self, label: u32, pc: u64) {
        let session = self.session();
        session.channel().labels[label as usize]
            .runs
            .fetch_add(1, Ordering::Relaxed);
        self.seat.regions += 1;
        self.open_scope(label, session.process.locations.context(Some(label), 0), pc);
        self.prod_scope(false);
    }

    pub fn close_region(&mut self, pc: u64) {
        if self.seat.regions > 0 {
            self.seat.regions -= 1;
            self.close_scope(pc);
        }
    }

    fn unwind_while(&mut self, is_gone: impl Fn(&Frame) -> bool) {
        while !self.thread.frames.is_at_bottom() && is_gone(self.thread.frames.top()) {
            self.pop_frame();
        }
    }

    pub fn unwind_all(&mut self) {
        self.unwind_while(|_| true);
    }

    /// Ends the frames that a jump or an exception skips on its way to the stack pointer `target`.
    pub fn unwind_to(&mut self, target: u64) {
        let in_handler = self
            .thread
            .frames
            .iter()
            .any(|frame| frame.has(duty::BARRIER));
        let alternate = in_handler
            .then(sys::signals::alternate_stack)
            .flatten()
            .unwrap_or(0..0);
        self.unwind_while(|frame| {
            let sp = if frame.has(duty::BARRIER) {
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

    /// The thread moves to another stack, whose events are no part of this one's transaction.
    pub fn leave_stack(&mut self) {
        if self.transaction().is_some() {
            self.session()
                .channel()
                .header
                .notes
                .fetch_or(note::STACK_SWITCH, Ordering::Relaxed);
        }
        self.unwind_all();
        while self.seat.regions > 0 {
            self.close_region(0);
        }
    }
}
