//! Mutexes, read-write locks, spinlocks and semaphores.
//!
//! An acquire is recorded after the call and a release before it, so both fall inside the
//! critical section and the lock itself orders them.

use core::ffi::{c_int, c_void};

use atomsan_engine::Kind::{self, Acquire, AcquireShared, Release, ReleaseShared};

use crate::arch::{self, Caller};
use crate::check::Event;
use crate::process;
use crate::provoke::{self, Point, Wait};
use crate::thread::{self, Thread};

pub type Pointer = *mut c_void;

#[inline(always)]
pub fn before_acquire(operation: Kind, lock: u64, caller: Caller<'_>) {
    if let Some(thread) = Thread::existing() {
        provoke::before(thread, Point::Lock, &Event::at(operation, lock, 1, caller));
    }
}

#[inline(always)]
pub fn note(operation: Kind, lock: u64, caller: Caller<'_>) {
    if process::is_stirring() {
        note_awake(operation, lock, caller);
    }
}

#[inline(never)]
fn note_awake(operation: Kind, lock: u64, caller: Caller<'_>) {
    thread::observe(|active| active.lock_event(operation, lock, caller));
}

/// A robust mutex whose owner died is acquired all the same. C11's `thrd_success` is 0 too.
#[inline(always)]
fn lock(operation: Kind, lock: Pointer, caller: Caller<'_>, real: impl FnOnce() -> c_int) -> c_int {
    before_acquire(operation, lock as u64, caller);
    let result = provoke::blocked(Wait::Lock, real);
    if result == 0 || result == libc::EOWNERDEAD {
        note(operation, lock as u64, caller);
    } else if result == libc::EBUSY {
        thread::observe(|active| active.failed_to_lock());
    }
    result
}

#[inline(always)]
fn unlock(
    operation: Kind,
    lock: Pointer,
    caller: Caller<'_>,
    real: impl FnOnce() -> c_int,
) -> c_int {
    note(operation, lock as u64, caller);
    real()
}

/// Whatever lock comes to be at this address next is another one.
fn renew(lock: Pointer, result: c_int) -> c_int {
    if result == 0 {
        thread::inside(|active| active.forget(lock as u64, 1));
    }
    result
}

intercept! {
    fn [pthread_mutex_lock, pthread_mutex_trylock, pthread_spin_lock, pthread_spin_trylock, pthread_rwlock_wrlock,
        pthread_rwlock_trywrlock, mtx_lock, mtx_trylock, sem_wait, sem_trywait](object: Pointer) -> c_int
        = |real, caller| lock(Acquire, object, caller, real);
    fn [pthread_mutex_timedlock, pthread_rwlock_timedwrlock, mtx_timedlock, sem_timedwait]
        (object: Pointer, deadline: Pointer) -> c_int
        = |real, caller| lock(Acquire, object, caller, real);
    fn [pthread_mutex_clocklock, pthread_rwlock_clockwrlock, sem_clockwait]
        (object: Pointer, clock: c_int, deadline: Pointer) -> c_int
        = |real, caller| lock(Acquire, object, caller, real);

    fn [pthread_rwlock_rdlock, pthread_rwlock_tryrdlock](object: Pointer) -> c_int
        = |real, caller| lock(AcquireShared, object, caller, real);
    fn [pthread_rwlock_timedrdlock](object: Pointer, deadline: Pointer) -> c_int
        = |real, caller| lock(AcquireShared, object, caller, real);
    fn [pthread_rwlock_clockrdlock](object: Pointer, clock: c_int, deadline: Pointer) -> c_int
        = |real, caller| lock(AcquireShared, object, caller, real);

    fn [pthread_mutex_unlock, pthread_spin_unlock, mtx_unlock, sem_post](object: Pointer) -> c_int
        = |real, caller| unlock(Release, object, caller, real);
    fn [pthread_rwlock_unlock](object: Pointer) -> c_int = |real, caller| {
        // SAFETY: the program passes a rwlock.
        let operation = if unsafe { arch::is_write_locked(object) } { Release } else { ReleaseShared };
        unlock(operation, object, caller, real)
    };

    fn [pthread_mutex_destroy, pthread_rwlock_destroy, pthread_spin_destroy, pthread_barrier_destroy, sem_destroy]
        (object: Pointer) -> c_int
        = |real, _| renew(object, real());
    fn [pthread_mutex_init, pthread_rwlock_init](object: Pointer, attributes: Pointer) -> c_int
        = |real, _| renew(object, real());
    fn [pthread_spin_init, mtx_init](object: Pointer, kind: c_int) -> c_int = |real, _| renew(object, real());
    fn [sem_init](object: Pointer, shared: c_int, value: u32) -> c_int = |real, _| renew(object, real());
}
