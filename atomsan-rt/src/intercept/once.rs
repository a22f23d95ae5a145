//! One-time initialisation, which is no part of the transaction of whoever comes first.

use core::sync::atomic::{AtomicU32, Ordering};

use rustix::thread::futex;

use crate::arch::Caller;
use crate::delay::blocked;
use crate::scheduler::Wait;
use crate::{scope, thread};

/// The Itanium C++ ABI fixes only the first byte of a guard, which says that it is done.
const DONE: u32 = 1;
const RUNNING: u32 = 1 << 8;
const AWAITED: u32 = 1 << 16;

/// Runs `initialise` in a frame of its own, so that an exception ends the ignoring too.
#[inline(always)]
pub fn unchecked<T>(caller: Caller<'_>, initialise: impl FnOnce() -> T) -> T {
    let has_frame = thread::enter(|guard| scope::enter_ignored(guard, caller));
    let result = initialise();
    if has_frame == Some(true) {
        scope::exit_function();
    }
    result
}

/// These take the place of the C++ library's, which may be linked statically and then cannot be called.
extern "C" fn acquire(guard: &AtomicU32) -> i32 {
    loop {
        match guard.compare_exchange(0, RUNNING, Ordering::Acquire, Ordering::Acquire) {
            Ok(_) => break,
            Err(state) if state & DONE != 0 => return 0,
            Err(state) => {
                let marked = guard.compare_exchange(
                    state,
                    state | AWAITED,
                    Ordering::Relaxed,
                    Ordering::Relaxed,
                );
                if marked.is_ok() {
                    _ = blocked(Wait::Lock, || {
                        futex::wait(guard, futex::Flags::PRIVATE, state | AWAITED, None)
                    });
                }
            }
        }
    }
    thread::enter(|guard| guard.start_ignoring());
    1
}
export!("__cxa_guard_acquire" => acquire);

extern "C" fn finish<const STATE: u32>(guard: &AtomicU32) {
    thread::enter(|guard| guard.stop_ignoring());
    if guard.swap(STATE, Ordering::Release) & AWAITED != 0 {
        _ = futex::wake(guard, futex::Flags::PRIVATE, i32::MAX as u32);
    }
}
export!("__cxa_guard_release" => finish::<DONE>);
export!("__cxa_guard_abort" => finish::<0>);
