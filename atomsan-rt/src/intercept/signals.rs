//! Signal handlers run behind a wrapper that holds a signal back while the runtime is at work.
//! A handler that blocked or jumped away there would leave a lock held for ever.

use core::ffi::{c_int, c_void};
use core::mem::{transmute, zeroed};
use core::sync::atomic::{AtomicBool, AtomicI32, AtomicUsize, Ordering};

use libc::{
    SA_NODEFER, SA_RESETHAND, SA_RESTART, SA_SIGINFO, SIG_DFL, SIG_ERR, SIG_IGN, sighandler_t,
    siginfo_t,
};

use crate::sys::signals;
use crate::thread::Thread;

const SIGNALS: usize = 65;
const FAULTS: [c_int; 6] = [
    libc::SIGSEGV,
    libc::SIGBUS,
    libc::SIGILL,
    libc::SIGFPE,
    libc::SIGTRAP,
    libc::SIGSYS,
];
const CRASHES: [c_int; 5] = [
    libc::SIGSEGV,
    libc::SIGBUS,
    libc::SIGILL,
    libc::SIGFPE,
    libc::SIGABRT,
];

/// A one-argument handler ignores the other two registers, which the kernel sets for it too.
pub type Handler = unsafe extern "C" fn(c_int, *mut siginfo_t, *mut c_void);

static HANDLERS: [AtomicUsize; SIGNALS] = [const { AtomicUsize::new(0) }; SIGNALS];
static FLAGS: [AtomicI32; SIGNALS] = [const { AtomicI32::new(0) }; SIGNALS];
static WRAPS_CRASHES: AtomicBool = AtomicBool::new(false);

fn real_sigaction(signal: c_int, new: *const libc::sigaction, old: *mut libc::sigaction) -> c_int {
    let next = real!(
        sigaction,
        fn(c_int, *const libc::sigaction, *mut libc::sigaction) -> c_int
    );
    // SAFETY: every caller passes null or whole structures.
    unsafe { next(signal, new, old) }
}

unsafe extern "C" fn wrapper(signal: c_int, info: *mut siginfo_t, context: *mut c_void) {
    let handler = HANDLERS[signal as usize].load(Ordering::Acquire);
    if handler == SIG_DFL {
        // The wrapper was for one use, so the signal comes back with its default action.
        crate::delay::let_victims_finish();
        // SAFETY: the wrapper is installed with SA_SIGINFO, so the kernel passes the details.
        signals::resend(signal, unsafe { &*info });
        return;
    }
    // SAFETY: the wrapper is installed with SA_SIGINFO, so these are the kernel's arguments.
    if unsafe { defer_if_inside(signal, info, context) } {
        return;
    }
    // SAFETY: what the program installed for this signal, with the kernel's arguments.
    let run = || unsafe { transmute::<usize, Handler>(handler)(signal, info, context) };
    let Some(thread) = Thread::existing().filter(|thread| thread.hazard().is_idle()) else {
        return run();
    };
    let sp = &raw const handler as u64;
    thread.frames.push_signal(sp);
    // The interrupted code is about to unblock these. Done in here, returning would undo it.
    let deferred = thread.deferred.take();
    run();
    // The handler may have forked, so the state is looked up again.
    if let Some(thread) = Thread::existing() {
        thread.frames.pop_signal(sp);
        thread.deferred.set(thread.deferred.get() | deferred);
    }
}

/// Whether the program may survive a bad access.
#[inline]
pub fn handles_faults() -> bool {
    HANDLERS[libc::SIGSEGV as usize].load(Ordering::Relaxed) != SIG_DFL
}

/// Puts the wrapper before the default action of the signals that a program crashes by, so
/// that a paused victim can still close its cycle.
pub fn wrap_crashes() {
    WRAPS_CRASHES.store(true, Ordering::Relaxed);
    CRASHES.into_iter().for_each(wrap_default_action);
}

fn wrap_default_action(signal: c_int) {
    // SAFETY: zeroes are a valid `sigaction`.
    let mut action: libc::sigaction = unsafe { zeroed() };
    if real_sigaction(signal, core::ptr::null(), &raw mut action) == 0
        && action.sa_sigaction == SIG_DFL
    {
        HANDLERS[signal as usize].store(SIG_DFL, Ordering::Release);
        action.sa_sigaction = wrapper as Handler as usize;
        action.sa_flags = SA_SIGINFO | SA_RESETHAND;
        real_sigaction(signal, &raw const action, core::ptr::null_mut());
    }
}

/// If the thread is inside the runtime, queues the signal again and keeps it blocked until the thread
/// leaves. False if the handler must run now.
///
/// # Safety
/// The arguments are those that the kernel gave a handler with `SA_SIGINFO`.
pub unsafe fn defer_if_inside(signal: c_int, info: *mut siginfo_t, context: *mut c_void) -> bool {
    let Some(thread) = Thread::existing().filter(|thread| !thread.hazard().is_idle()) else {
        return false;
    };
    // SAFETY: by the caller's promise.
    let (info, context) = unsafe { (&*info, &mut *context.cast::<libc::ucontext_t>()) };
    if FAULTS.contains(&signal) && info.si_code > 0 {
        return false;
    }
    signals::block(signals::bit(signal));
    if !signals::resend(signal, info) {
        return false;
    }
    thread
        .deferred
        .set(thread.deferred.get() | signals::bit(signal));
    // SAFETY: a signal set starts with the kernel's 64 bits, and zeroes are a valid `sigaction`.
    unsafe {
        *(&raw mut context.uc_sigmask).cast::<u64>() |= signals::bit(signal);
        if FLAGS[signal as usize].load(Ordering::Relaxed) & SA_RESETHAND != 0 {
            // This delivery used up a one-shot handler that has not run yet.
            let mut action: libc::sigaction = zeroed();
            real_sigaction(signal, core::ptr::null(), &raw mut action);
            action.sa_sigaction = wrapper as Handler as usize;
            action.sa_flags |= SA_SIGINFO;
            real_sigaction(signal, &raw const action, core::ptr::null_mut());
        }
    }
    true
}

/// The program sees its own handler and flags, never the wrapper.
unsafe extern "C" fn sigaction(
    signal: c_int,
    new: *const libc::sigaction,
    old: *mut libc::sigaction,
) -> c_int {
    let Some((handler, flags)) = HANDLERS
        .get(signal as usize)
        .zip(FLAGS.get(signal as usize))
    else {
        return real_sigaction(signal, new, old);
    };
    let wrapper = wrapper as Handler as usize;
    let before = (
        handler.load(Ordering::Relaxed),
        flags.load(Ordering::Relaxed),
    );
    // SAFETY: the program passes null or a whole structure.
    let mut wrapped = unsafe { new.as_ref() }.copied();
    if let Some(action) = wrapped
        .as_mut()
        .filter(|action| ![SIG_DFL, SIG_IGN, wrapper].contains(&action.sa_sigaction))
    {
        flags.store(action.sa_flags, Ordering::Relaxed);
        handler.store(action.sa_sigaction, Ordering::Release);
        action.sa_sigaction = wrapper;
        action.sa_flags |= SA_SIGINFO;
    }
    let result = real_sigaction(
        signal,
        wrapped
            .as_ref()
            .map_or(core::ptr::null(), core::ptr::from_ref),
        old,
    );
    // SAFETY: as above.
    let old = unsafe { old.as_mut() };
    if let Some(old) = old.filter(|old| result == 0 && old.sa_sigaction == wrapper) {
        old.sa_sigaction = before.0;
        old.sa_flags = old.sa_flags & !SA_SIGINFO | before.1 & SA_SIGINFO;
    }
    // A crash handler, such as Rust's, ends by putting the default action back.
    if wrapped.is_some() && WRAPS_CRASHES.load(Ordering::Relaxed) && CRASHES.contains(&signal) {
        wrap_default_action(signal);
    }
    result
}
export!("sigaction" => sigaction);

/// `signal`, whose flags depend on the standard that the program was compiled for.
extern "C" fn install<const FLAGS: c_int>(signal: c_int, handler: sighandler_t) -> sighandler_t {
    // SAFETY: zeroes are a valid `sigaction`, with an empty mask.
    unsafe {
        let mut old: libc::sigaction = zeroed();
        let new = libc::sigaction {
            sa_sigaction: handler,
            sa_flags: FLAGS,
            ..zeroed()
        };
        let number = if handler == SIG_ERR { -1 } else { signal };
        if sigaction(number, &raw const new, &raw mut old) == 0 {
            old.sa_sigaction
        } else {
            SIG_ERR
        }
    }
}
export!("signal", "bsd_signal" => install::<SA_RESTART>);
export!("sysv_signal", "__sysv_signal" => install::<{ SA_RESETHAND | SA_NODEFER }>);
