//! Creating, ending and joining threads.

use alloc::boxed::Box;
use core::ffi::{c_int, c_void};

use libc::pthread_t;

use super::locks::Pointer;
use crate::arch::Caller;
use crate::provoke::{self, Wait};
use crate::thread::{self, Birth, Thread};

/// A C11 thread returns an `int`, which travels in the same register.
type Routine = unsafe extern "C" fn(*mut c_void) -> *mut c_void;

const CANCEL_ASYNCHRONOUS: c_int = 1;

struct Start {
    routine: Routine,
    argument: Pointer,
    birth: Birth,
}

unsafe extern "C" fn start_thread(start: Pointer) -> Pointer {
    // SAFETY: `create` made the box for this thread alone.
    let Start {
        routine,
        argument,
        birth,
    } = thread::unobserved(|| *unsafe { Box::from_raw(start.cast()) });
    Thread::adopt(Some(birth));
    // SAFETY: the program asked for this call.
    unsafe { routine(argument) }
}

fn create(
    routine: Routine,
    argument: Pointer,
    caller: Caller<'_>,
    real: impl FnOnce(Routine, Pointer) -> c_int,
) -> c_int {
    let start = thread::inside(|active| {
        let birth = active.announce_fork(caller);
        Box::into_raw(Box::new(Start {
            routine,
            argument,
            birth,
        }))
    });
    let Some(start) = start else {
        return real(routine, argument);
    };
    let result = real(start_thread, start.cast());
    if result != 0 {
        thread::inside(|active| {
            active.expect_no_thread();
            // SAFETY: no thread was started, so the box is still ours.
            drop(unsafe { Box::from_raw(start) });
        });
    }
    result
}

unsafe extern "C" fn pthread_create(
    handle: Pointer,
    attributes: Pointer,
    routine: Routine,
    argument: Pointer,
    caller: Caller<'_>,
) -> c_int {
    let next = real!(
        pthread_create,
        fn(Pointer, Pointer, Routine, Pointer) -> c_int
    );
    // SAFETY: the program's call, with a routine that goes on to call its own.
    create(routine, argument, caller, |routine, argument| unsafe {
        next(handle, attributes, routine, argument)
    })
}
export!("pthread_create" => pthread_create, caller after 4);

unsafe extern "C" fn thrd_create(
    handle: Pointer,
    routine: Routine,
    argument: Pointer,
    caller: Caller<'_>,
) -> c_int {
    let next = real!(thrd_create, fn(Pointer, Routine, Pointer) -> c_int);
    // SAFETY: as for `pthread_create`.
    create(routine, argument, caller, |routine, argument| unsafe {
        next(handle, routine, argument)
    })
}
export!("thrd_create" => thrd_create, caller after 3);

fn join(handle: pthread_t, caller: Caller<'_>, real: impl FnOnce() -> c_int) -> c_int {
    thread::observe(|active| active.drop_waiting_functions());
    let result = provoke::blocked(Wait::Join, real);
    if result == 0 {
        thread::observe(|active| active.joined(handle, caller));
    }
    result
}

intercept! {
    fn [pthread_join, pthread_tryjoin_np, thrd_join](handle: pthread_t, result: Pointer) -> c_int
        = |real, caller| join(handle, caller, real);
    fn [pthread_timedjoin_np](handle: pthread_t, result: Pointer, deadline: Pointer) -> c_int
        = |real, caller| join(handle, caller, real);
    fn [pthread_clockjoin_np](handle: pthread_t, result: Pointer, clock: c_int, deadline: Pointer) -> c_int
        = |real, caller| join(handle, caller, real);

    // Such a thread can be killed at any instruction, which inside the runtime would leave a lock
    // held. So it goes unchecked for as long as it asks for that.
    fn [pthread_setcanceltype](kind: c_int, old: Pointer) -> c_int = |real, _| {
        let was_exempt = thread::set_exempt(kind == CANCEL_ASYNCHRONOUS);
        let result = real();
        if result != 0 {
            thread::set_exempt(was_exempt);
        }
        result
    };

    // C functions are unwound without a word, and thread-local destructors are no part of them.
    fn [pthread_exit, thrd_exit](result: Pointer) -> () = |real, _| {
        thread::inside(|active| active.unwind_all());
        real();
    };
}
