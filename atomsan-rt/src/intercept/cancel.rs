//! Asynchronous cancellation, which OpenMP's workers allow for all their lives.
//!
//! glibc cancels such a thread with a signal of its own, whose handler unwinds the stack. Inside the
//! runtime that would leave a lock held for ever. So the handler is wrapped like the program's, and
//! the signal is deferred until the thread has left the runtime.

use core::ffi::{c_int, c_void};
use core::ptr;
use core::sync::atomic::{AtomicUsize, Ordering};

use libc::{pthread_t, siginfo_t};

use super::Pointer;
use super::signals::{Handler, defer_if_inside};
use crate::sys::lock::Mutex;
use crate::{arch, enabled, thread};

const SIGCANCEL: usize = 32;
const CANCEL_DISABLE: c_int = 1;

/// glibc's handler, once ours has taken its place.
static ORIGINAL: AtomicUsize = AtomicUsize::new(0);

unsafe extern "C" fn wrapper(signal: c_int, info: *mut siginfo_t, context: *mut c_void) {
    // SAFETY: these are the kernel's arguments, and `ORIGINAL` was set before this was installed.
    unsafe {
        if !defer_if_inside(signal, info, context) {
            core::mem::transmute::<usize, Handler>(ORIGINAL.load(Ordering::Acquire))(
                signal, info, context,
            );
        }
    }
}

/// The kernel's `struct sigaction`, which starts with the handler. glibc's refuses this signal.
fn swap_action(new: Option<&[usize; 4]>) -> [usize; 4] {
    let mut old = [0; 4];
    let new = new.map_or(0, |new| new.as_ptr() as usize);
    // SAFETY: both pointers are null or to whole structures.
    unsafe {
        arch::syscall(
            libc::SYS_rt_sigaction,
            [SIGCANCEL, new, old.as_mut_ptr() as usize, size_of::<u64>()],
        )
    };
    old
}

extern "C" fn wait_to_be_cancelled(_: Pointer) -> Pointer {
    thread::hide_for_good();
    loop {
        // SAFETY: always safe. This frame has nothing to drop when it is unwound.
        unsafe { libc::pause() };
    }
}

/// glibc 2.34 and later install their handler in the first `pthread_cancel`, just before they send
/// the signal. So the first thread to be cancelled is one of our own.
fn wrap_handler(cancel: unsafe extern "C" fn(pthread_t) -> c_int) {
    static WRAPPING: Mutex<()> = Mutex::new(());
    let _wrapping = WRAPPING.lock();
    if swap_action(None)[0] <= libc::SIG_IGN {
        let mut spare: pthread_t = 0;
        // SAFETY: the thread is cancelled and joined only if it was created.
        unsafe {
            if libc::pthread_create(
                &raw mut spare,
                ptr::null(),
                wait_to_be_cancelled,
                ptr::null_mut(),
            ) == 0
            {
                cancel(spare);
                libc::pthread_join(spare, ptr::null_mut());
            }
        }
    }
    let mut action = swap_action(None);
    if action[0] > libc::SIG_IGN && ORIGINAL.load(Ordering::Relaxed) == 0 {
        ORIGINAL.store(action[0], Ordering::Release);
        action[0] = wrapper as Handler as usize;
        swap_action(Some(&action));
    }
}

unsafe extern "C" fn pthread_cancel(handle: pthread_t) -> c_int {
    let next = real!(pthread_cancel, fn(pthread_t) -> c_int);
    if enabled::is_enabled() && ORIGINAL.load(Ordering::Acquire) == 0 {
        let set_state = real!(pthread_setcancelstate, fn(c_int, *mut c_int) -> c_int);
        let mut state = 0;
        // SAFETY: `state` is writable. The join must not act on a cancellation of this thread.
        unsafe {
            set_state(CANCEL_DISABLE, &raw mut state);
            thread::unobserved(|| wrap_handler(next));
            set_state(state, ptr::null_mut());
        }
    }
    // SAFETY: the program's own call.
    unsafe { next(handle) }
}
export!("pthread_cancel" => pthread_cancel);
