//! An interceptor for each function in the model's table of synchronisation.

use alloc::boxed::Box;
use core::ffi::c_int;

use atomsan_common::model::LockKind::*;
use atomsan_common::model::Meaning::{self, *};
use atomsan_common::model::{LibraryRules, Rules, has_acquired};
use atomsan_engine::Kind;

use super::Pointer;
use crate::access::{Event, SyncCall, library, memory};
use crate::arch::{self, Caller};
use crate::delay::{self, Point, blocked};
use crate::enabled;
use crate::lifecycle::threads::{self, Birth};
use crate::scheduler::Wait;
use crate::thread::{self, Thread, refine};

/// A function that has fewer arguments ignores the other registers.
type Arguments = [u64; 4];

macro_rules! interceptors {
    ($($meaning:expr => $($own:ident)* | $($wrapper:ident)*;)+) => {$(
        $(interceptors!(@one $own $meaning);)*
        $(interceptors!(@one $wrapper $meaning);)*
    )+};
    (@one $name:ident $meaning:expr) => {
        unsafe extern "C" fn $name(a: u64, b: u64, c: u64, d: u64, caller: Caller<'_>) -> c_int {
            let next = real!($name, fn(u64, u64, u64, u64) -> c_int);
            // SAFETY: the program's own call, or for a new thread one with a routine that calls its own.
            let real = |[a, b, c, d]: Arguments| unsafe { next(a, b, c, d) };
            call($meaning, [a, b, c, d], caller, real)
        }
        export!(stringify!($name) => $name, caller after 4);
    };
}
atomsan_common::with_calls!(interceptors);

#[inline(always)]
fn call(
    meaning: Meaning,
    arguments: Arguments,
    caller: Caller<'_>,
    real: impl FnOnce(Arguments) -> c_int,
) -> c_int {
    if !enabled::is_enabled() {
        return real(arguments);
    }
    let object = arguments[0];
    if meaning.is_wait() {
        apply(caller, |call| refine::drop_waiting_functions(call.guard));
    }
    match meaning {
        Lock(kind) | TryLock(kind) => pause_before_lock(kind.acquire(), object, caller),
        SemaphoreWait => pause_before_lock(Kind::Acquire, object, caller),
        // SAFETY: the program passes a mutex.
        Unlock(Mutex) if is_another_thread(unsafe { arch::mutex_owner(object as Pointer) }) => {}
        Unlock(_) => release(Kind::Release, object, caller),
        // SAFETY: the program passes a rwlock.
        ReadWriteUnlock if unsafe { arch::is_write_locked(object as Pointer) } => {
            release(Kind::Release, object, caller)
        }
        ReadWriteUnlock => release(Kind::ReleaseShared, object, caller),
        SemaphorePost => apply(caller, |call| {
            call.guard.state.delay.history.has_acted = true;
            call.post_semaphore(object);
        }),
        ConditionWait => apply(caller, |call| call.wait(arguments[1])),
        BarrierWait => apply(caller, |call| call.arrive(object)),
        Renew => renew(object),
        Spawn(routine) => return spawn(arguments, routine, caller, real),
        Once => return super::once::unchecked(caller, || blocked(Wait::Lock, || real(arguments))),
        Join => {}
    }
    if may_block(meaning, object) {
        park();
    }
    let result = match meaning {
        Unlock(_) | ReadWriteUnlock | SemaphorePost | Renew => return real(arguments),
        Join => blocked(Wait::Join, || real(arguments)),
        _ => blocked(Wait::Lock, || real(arguments)),
    };
    match meaning {
        Lock(kind) | TryLock(kind) if has_acquired(result) => {
            acquire::<false>(kind.acquire(), object, caller)
        }
        SemaphoreWait if has_acquired(result) => apply(caller, |call| call.take_semaphore(object)),
        TryLock(_) | SemaphoreWait => fail_to_acquire(caller),
        // The mutex is held again whether the wait was signalled or timed out.
        ConditionWait => apply(caller, |call| {
            if !call.state().library.is_waiting() {
                call.guard.resume_transaction(caller.pc());
            }
            call.acquire(Kind::Acquire, arguments[1]);
        }),
        BarrierWait => apply(caller, |call| call.depart(object)),
        Join if result == 0 => _ = thread::enter(|guard| threads::joined(guard, object, caller)),
        _ => {}
    }
    result
}

/// A guess, which only decides how quickly other threads can take this one's lines.
#[inline(always)]
fn may_block(meaning: Meaning, object: u64) -> bool {
    match meaning {
        // SAFETY: the program passes a mutex.
        Lock(Mutex) => (unsafe { arch::mutex_state(object as Pointer) }) != 0,
        // SAFETY: the same. Waking a waiter takes a system call, and may cost the thread its core.
        Unlock(Mutex) => (unsafe { arch::mutex_state(object as Pointer) }) > 1,
        TryLock(_) | Unlock(_) | ReadWriteUnlock | SemaphorePost | Renew => false,
        _ => true,
    }
}

#[inline(always)]
fn park() {
    if let Some(thread) = Thread::existing().filter(|thread| thread.hazard().is_idle()) {
        thread.shadow.route.park();
    }
}

#[inline(always)]
fn is_another_thread(tid: i32) -> bool {
    // glibc marks a robust mutex whose owner died with the two highest numbers.
    (1..i32::MAX - 1).contains(&tid)
        && Thread::current().is_some_and(|thread| thread.tid.get() != tid)
}

/// Applies a rule, unless the call is inside a library's operation that hides it.
#[inline(always)]
fn apply(caller: Caller<'_>, rule: impl FnOnce(&mut SyncCall<'_, '_>)) {
    thread::observe(|guard| {
        library::move_to(guard, caller, 0, true);
        if !guard.state.sync.library.hides() {
            rule(&mut SyncCall::new(guard, Some(caller)));
        }
    });
}

/// Lets provoking know whether the next event is inside a library's operation.
#[inline(always)]
pub fn prepare_to_pause(thread: &Thread, caller: Caller<'_>) {
    if thread.scheduler.get().is_some() {
        thread::observe(|guard| library::move_to(guard, caller, 0, true));
    }
}

#[inline(always)]
pub fn pause_before_lock(kind: Kind, lock: u64, caller: Caller<'_>) {
    if let Some(thread) = Thread::existing() {
        prepare_to_pause(thread, caller);
    }
    pause(kind, lock, caller);
}

#[inline(always)]
pub fn pause(kind: Kind, lock: u64, caller: Caller<'_>) {
    if let Some(thread) = Thread::existing() {
        delay::before(
            thread,
            Point::Lock,
            &Event::new(kind, lock, 1, Some(caller)),
        );
    }
}

/// See [`SyncCall::is_annotated`].
#[inline(never)]
pub fn acquire<const IS_ANNOTATED: bool>(kind: Kind, lock: u64, caller: Caller<'_>) {
    thread::observe(|guard| {
        let context = library::move_to(guard, caller, 0, true);
        let mut call = SyncCall::new(guard, Some(caller));
        call.is_annotated = IS_ANNOTATED;
        if !call.hides_acquire(context, kind, lock) {
            call.acquire(kind, lock);
        }
    });
}

#[inline(never)]
pub fn fail_to_acquire(caller: Caller<'_>) {
    thread::observe(|guard| {
        library::move_to(guard, caller, 0, true);
        SyncCall::new(guard, Some(caller)).fail_to_acquire();
    });
}

#[inline(never)]
pub fn release(kind: Kind, lock: u64, caller: Caller<'_>) {
    thread::observe(|guard| {
        library::move_to(guard, caller, 0, true);
        let mut call = SyncCall::new(guard, Some(caller));
        if !call.hides_release(lock) {
            call.guard.state.delay.history.has_acted = true;
            call.release(kind, lock);
        }
    });
}

#[inline(never)]
pub fn renew(lock: u64) {
    thread::enter(|guard| memory::forget(guard, lock, 1));
}

/// What a new thread needs before it runs the program's routine.
struct Start {
    /// A C11 thread returns an `int`, which travels in the same register.
    routine: unsafe extern "C" fn(u64) -> Pointer,
    argument: u64,
    birth: Birth,
}

unsafe extern "C" fn start_thread(start: *mut Start) -> Pointer {
    // SAFETY: `spawn` made the box for this thread alone.
    let start = thread::unobserved(|| *unsafe { Box::from_raw(start) });
    threads::start(start.birth);
    // SAFETY: the program asked for this call.
    unsafe { (start.routine)(start.argument) }
}

fn spawn(
    mut arguments: Arguments,
    index: usize,
    caller: Caller<'_>,
    real: impl FnOnce(Arguments) -> c_int,
) -> c_int {
    // SAFETY: the program passes a routine there, or null.
    let routine = unsafe {
        core::mem::transmute::<u64, Option<unsafe extern "C" fn(u64) -> Pointer>>(arguments[index])
    };
    let start = routine.and_then(|routine| {
        thread::enter(|guard| {
            let birth = threads::announce_fork(guard, caller);
            Box::into_raw(Box::new(Start {
                routine,
                argument: arguments[index + 1],
                birth,
            }))
        })
    });
    let Some(start) = start else {
        return real(arguments);
    };
    (arguments[index], arguments[index + 1]) = (start_thread as *const () as u64, start as u64);
    let result = real(arguments);
    if result != 0 {
        thread::enter(|guard| {
            delay::count_new_thread(guard, -1);
            // SAFETY: no thread was started, so the box is still ours.
            drop(unsafe { Box::from_raw(start) });
        });
    }
    result
}
