//! Condition variables, barriers and one-time initialisation.

use core::ffi::c_int;

use atomsan_engine::Kind::{Acquire, Read, Release, Write};

use super::locks::Pointer;
use crate::arch::Caller;
use crate::provoke::{self, Wait};
use crate::thread;

/// The mutex is held again afterwards, whether the wait was signalled or timed out.
fn wait(mutex: Pointer, caller: Caller<'_>, real: impl FnOnce() -> c_int) -> c_int {
    thread::observe(|active| {
        active.drop_waiting_functions();
        active.lock_event(Release, mutex as u64, caller);
        active.start_waiting();
    });
    let result = provoke::blocked(Wait::Lock, real);
    thread::observe(|active| {
        active.resume_transaction(caller.pc());
        active.lock_event(Acquire, mutex as u64, caller);
    });
    result
}

/// Every arrival comes before every departure.
fn meet(barrier: Pointer, caller: Caller<'_>, real: impl FnOnce() -> c_int) -> c_int {
    thread::observe(|active| {
        active.drop_waiting_functions();
        active.lock_event(Write, barrier as u64, caller);
    });
    let result = provoke::blocked(Wait::Lock, real);
    thread::observe(|active| active.lock_event(Read, barrier as u64, caller));
    result
}

intercept! {
    fn [pthread_cond_wait, cnd_wait](condition: Pointer, mutex: Pointer) -> c_int
        = |real, caller| wait(mutex, caller, real);
    fn [pthread_cond_timedwait, cnd_timedwait](condition: Pointer, mutex: Pointer, deadline: Pointer) -> c_int
        = |real, caller| wait(mutex, caller, real);
    fn [pthread_cond_clockwait](condition: Pointer, mutex: Pointer, clock: c_int, deadline: Pointer) -> c_int
        = |real, caller| wait(mutex, caller, real);
    fn [pthread_barrier_wait](barrier: Pointer) -> c_int = |real, caller| meet(barrier, caller, real);

    // The initialiser's own accesses order it before its users. The flag is no conflict: whoever
    // comes first does the same work.
    fn [pthread_once, call_once](flag: Pointer, initialiser: Pointer) -> c_int = |real, _| provoke::blocked(Wait::Lock, real);
}
