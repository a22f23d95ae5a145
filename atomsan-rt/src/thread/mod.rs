//! Each thread's own state.
//!
//! The fields that the fast paths read are in [`Thread`], where a signal handler may find them at
//! any instant. The rest is the [`PrivateState`], which is reached only through a [`RuntimeGuard`].
//! While a thread has a guard, its signals are deferred and the hooks that the runtime itself
//! causes return at once. So the private state is never borrowed twice.

mod context;
pub mod evidence;
mod frames;
mod guard;
pub mod refine;
mod state;
pub mod task;
mod visibility;

use alloc::boxed::Box;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::cell::{Cell, UnsafeCell};
use core::ffi::c_void;
use core::ptr::NonNull;
use core::sync::atomic::{AtomicU32, Ordering};

use atomsan_shadow::{Failure, Hazard, Local};

use self::context::ContextCache;
pub use self::context::context_of;
pub use self::frames::{SavedFrames, ShadowFrame, ShadowStack, frame_flag};
pub use self::guard::RuntimeGuard;
pub use self::state::PrivateState;
pub use self::visibility::{hide_for_good, resume, suspend, unobserved};
use crate::scheduler::Scheduler;
use crate::session::{Process, Session, SharedState, StackCache};
use crate::sys::lock::{self, Mutex};
use crate::sys::signals::without_signals;
use crate::sys::{self, Linux};
use crate::{arch, enabled};

/// The `pthread_key_t` whose destructor ends a thread's state.
pub static EXIT_KEY: AtomicU32 = AtomicU32::new(0);

/// The states of finished threads, for new ones to reuse.
static SPARES: Mutex<Vec<Spare>> = Mutex::new(Vec::new());

struct Spare(&'static Thread);

// SAFETY: nobody uses a spare until one thread takes it out of the list.
unsafe impl Send for Spare {}

#[repr(C, align(64))]
pub struct Thread {
    /// Signals that arrived inside the runtime, and are blocked until it is left.
    pub deferred: Cell<u64>,
    pub scheduler: Cell<Option<&'static Scheduler>>,
    /// The kernel's id for the thread.
    pub tid: Cell<i32>,
    pub shared: SharedState,
    pub frames: ShadowStack,
    pub shadow: Local<Linux>,
    pub stacks: StackCache,
    contexts: ContextCache,
    private: UnsafeCell<Option<PrivateState>>,
}

impl Thread {
    #[inline(always)]
    pub fn existing() -> Option<&'static Self> {
        let word = arch::thread_word();
        if word.cast_signed() <= 0 {
            return None;
        }
        // SAFETY: a positive word is a leaked `Thread` that only this thread is using.
        Some(unsafe { NonNull::new_unchecked(word as *mut Self).as_ref() })
    }

    /// This thread's state, made on first use. `None` while the runtime is dormant.
    #[inline(always)]
    pub fn current() -> Option<&'static Self> {
        if !enabled::is_enabled() {
            return None;
        }
        Self::existing().or_else(|| Self::adopt(None))
    }

    /// Idle unless the thread is inside the runtime.
    #[inline(always)]
    pub fn hazard(&self) -> &Hazard {
        self.shadow.route.hazard()
    }

    /// Runs `work` inside the runtime, unless the thread is there already or nothing is checked.
    #[inline(always)]
    pub fn enter<T>(&'static self, work: impl FnOnce(&mut RuntimeGuard<'_>) -> T) -> Option<T> {
        if !self.hazard().is_idle() {
            return None;
        }
        self.hazard().set_busy();
        // SAFETY: the hazard was idle, so no other borrow of the private state is live on this thread.
        let state = unsafe { &mut *self.private.get() };
        if !self.shared.is_up_to_date() {
            self.catch_up(state, None);
        }
        let result = state.as_mut().map(|state| {
            let _recording = state.session.lock_if_recording();
            work(&mut RuntimeGuard {
                thread: self,
                state,
            })
        });
        self.leave();
        result
    }

    #[inline(always)]
    pub fn leave(&self) {
        self.hazard().set_idle();
        if self.deferred.get() != 0 {
            self.deliver_signals();
        }
    }

    #[cold]
    #[inline(never)]
    pub extern "C" fn deliver_signals(&self) {
        sys::signals::unblock(self.deferred.take());
    }

    /// Gives the calling thread its state, if there is a session to join. `announced` is the session
    /// in which its creator gave it a number, and that number.
    #[cold]
    #[inline(never)]
    pub fn adopt(announced: Option<(u32, u32)>) -> Option<&'static Self> {
        if arch::thread_word() != 0 {
            return Self::existing();
        }
        without_signals(|| {
            // A signal handler may have got here first.
            if let Some(thread) = Self::existing() {
                return Some(thread);
            }
            hide_for_good();
            let session = Process::get().and_then(Process::session);
            let thread = session.and_then(|session| Self::take(session, announced));
            arch::set_thread_word(thread.map_or(0, |thread| core::ptr::from_ref(thread) as usize));
            thread
        })
    }

    fn take(session: &'static Session, announced: Option<(u32, u32)>) -> Option<&'static Self> {
        let spare = SPARES.lock().pop();
        let Some(thread) = spare
            .map(|spare| spare.0)
            .or_else(|| Self::new(session.process))
        else {
            session.give_up(Failure::Exhausted);
            return None;
        };
        // SAFETY: no thread is using a spare or a new state, so nothing borrows its private part.
        thread.catch_up(unsafe { &mut *thread.private.get() }, announced);
        thread.hazard().set_idle();
        set_exit_round(1);
        Some(thread)
    }

    fn new(process: &'static Process) -> Option<&'static Self> {
        let thread = Box::leak(Box::new(Self {
            deferred: Cell::new(0),
            scheduler: Cell::new(None),
            tid: Cell::new(0),
            shared: SharedState::new()?,
            frames: ShadowStack::new()?,
            stacks: StackCache::new()?,
            contexts: ContextCache::new()?,
            shadow: Local::new(&process.routes)?,
            private: UnsafeCell::new(None),
        }));
        process.threads.push(&thread.shared);
        process.routes.add(&thread.shadow.route);
        Some(thread)
    }

    /// Follows the process into or out of a session, or to a new set of libraries.
    #[cold]
    #[inline(never)]
    fn catch_up(&'static self, state: &mut Option<PrivateState>, announced: Option<(u32, u32)>) {
        let Some(session) = Process::get().and_then(Process::session) else {
            *state = None;
            self.scheduler.set(None);
            self.shadow.route.mute();
            return self.shared.mark_stale();
        };
        // Before the roles are read: if they change after that, the thread is marked stale again.
        self.shared.caught_up_with(session.id);
        let Some(state) = state
            .as_mut()
            .filter(|state| state.session.id == session.id)
        else {
            let number = announced
                .filter(|(id, _)| *id == session.id)
                .map(|(_, number)| number);
            return self.join(state, session, number);
        };
        let roles = session.roles();
        if !Arc::ptr_eq(&roles, &state.roles) {
            state.roles = roles;
            self.shared.flush_all(session.channel());
            self.shared.functions.clear();
            self.contexts.clear();
        }
        RuntimeGuard {
            thread: self,
            state,
        }
        .reroute();
    }

    fn join(
        &'static self,
        state: &mut Option<PrivateState>,
        session: &'static Session,
        announced: Option<u32>,
    ) {
        self.tid.set(rustix::thread::gettid().as_raw_pid());
        let is_main = self.tid.get() == session.process.pid;
        let number = announced
            .or(is_main.then_some(0))
            .unwrap_or_else(|| session.process.next_thread_number());
        let state = state.insert(PrivateState::new(session, number));
        self.shared.discard_events();
        self.shared.functions.clear();
        self.contexts.clear();
        self.shadow.set_context(0);
        self.frames.clear();
        state.stack.bounds = sys::usual_stack(is_main);
        self.scheduler.set(session.scheduler.as_ref());
        if let Some(scheduler) = &session.scheduler {
            state.delay.watch_accesses();
            // An announced thread was counted by its creator.
            scheduler.count_threads(announced.is_none().into());
        }
        let mut guard = RuntimeGuard {
            thread: self,
            state,
        };
        guard.attach();
        guard.advance();
        guard.reroute();
        task::announce(&guard, number, 0, 0);
    }

    /// Gives the state up for another thread to use. Signals must be blocked.
    pub fn retire(&'static self) {
        hide_for_good();
        if let Some(scheduler) = self.scheduler.take() {
            scheduler.count_threads(-1);
        }
        // SAFETY: the caller has no guard, and no hook on this thread can find the state again.
        if let Some(state) = unsafe { (*self.private.get()).take() } {
            if !state.session.is_over() {
                self.shared.flush_all(state.session.channel());
            }
            state.session.shadow.detach(&self.shadow);
            self.shadow.route.park();
            state.member.leave(state.session);
        }
        SPARES.lock().push(Spare(self));
    }
}

/// Asks for the destructor of [`EXIT_KEY`] to be called with `round`.
pub fn set_exit_round(round: usize) {
    // SAFETY: the key exists, and its value is only ever used as a number.
    unsafe { libc::pthread_setspecific(EXIT_KEY.load(Ordering::Relaxed), round as *const c_void) };
}

/// Forgets every thread's state without touching it.
///
/// # Safety
/// This is the child of a `fork`.
pub unsafe fn forget_all() {
    arch::set_thread_word(0);
    // SAFETY: a forked child has one thread.
    unsafe { lock::reset(&SPARES, Vec::new()) };
}

/// Runs `work` for the calling thread, if it is being checked.
#[inline(always)]
pub fn enter<T>(work: impl FnOnce(&mut RuntimeGuard<'_>) -> T) -> Option<T> {
    Thread::current()?.enter(work)
}

/// Like [`enter`], unless the thread's events are being ignored.
#[inline(always)]
pub fn observe<T>(work: impl FnOnce(&mut RuntimeGuard<'_>) -> T) -> Option<T> {
    enter(|guard| (!guard.is_ignoring()).then(|| work(guard)))?
}
