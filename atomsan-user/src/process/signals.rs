//! Signals sent to atomsan: they go to the program, and atomsan lives to write its summary.

use std::ffi::{c_int, c_void};
use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

/// These ask for an end.
const INTERRUPTS: [c_int; 4] = [libc::SIGINT, libc::SIGTERM, libc::SIGHUP, libc::SIGQUIT];
/// These mean something only to the program.
const MESSAGES: [c_int; 3] = [libc::SIGUSR1, libc::SIGUSR2, libc::SIGALRM];

/// The pidfd that signals are forwarded to, or -1.
static RECIPIENT: AtomicI32 = AtomicI32::new(-1);
/// The latest interrupt, or 0.
static INTERRUPT: AtomicI32 = AtomicI32::new(0);
/// One bit for each signal that was ignored when atomsan started, as under `nohup`.
static IGNORED: AtomicU64 = AtomicU64::new(0);

/// Whether Ctrl-Z was pressed and atomsan has yet to stop.
static SUSPENDING: AtomicBool = AtomicBool::new(false);

/// From now on, a signal that would end atomsan only sets [`interrupted`] and is forwarded.
pub fn catch() {
    for signal in INTERRUPTS.into_iter().chain(MESSAGES) {
        // SAFETY: `sigaction` is plain data, and the handler is async-signal-safe.
        unsafe {
            let (mut action, mut old): (libc::sigaction, libc::sigaction) = std::mem::zeroed();
            libc::sigaction(signal, std::ptr::null(), &mut old);
            if old.sa_sigaction == libc::SIG_IGN {
                IGNORED.fetch_or(1 << signal, SeqCst);
                // Shells ignore SIGINT in background jobs, yet `kill -INT` should still end one.
                if signal != libc::SIGINT {
                    continue;
                }
            }
            action.sa_sigaction = on_signal as *const () as usize;
            action.sa_flags = libc::SA_SIGINFO | libc::SA_RESTART;
            libc::sigaction(signal, &action, std::ptr::null_mut());
        }
    }
}

/// Whether the user has asked atomsan to end.
pub fn interrupted() -> bool {
    INTERRUPT.load(SeqCst) != 0
}

/// Puts Ctrl-Z off until [`take_suspension`], since a followed program can stop only through us.
fn defer_suspension(defer: bool) {
    extern "C" fn on_suspend(_: c_int) {
        SUSPENDING.store(true, SeqCst);
    }
    let handler = if defer {
        on_suspend as *const () as usize
    } else {
        libc::SIG_DFL
    };
    // SAFETY: the handler is async-signal-safe.
    unsafe {
        if libc::signal(libc::SIGTSTP, handler) == libc::SIG_IGN {
            libc::signal(libc::SIGTSTP, libc::SIG_IGN);
        }
    }
}

/// Stops atomsan after `delay`, if Ctrl-Z was pressed, and returns when it is continued.
pub(super) fn take_suspension(delay: Duration) {
    if SUSPENDING.swap(false, SeqCst) {
        std::thread::sleep(delay);
        defer_suspension(false);
        // SAFETY: `raise` has no preconditions.
        unsafe { libc::raise(libc::SIGTSTP) };
        defer_suspension(true);
    }
}

/// Forwards signals to a process until dropped.
pub(super) struct Forwarding(());

impl Forwarding {
    /// `pidfd` must stay open until the result is dropped.
    pub fn to(pidfd: BorrowedFd) -> Self {
        RECIPIENT.store(pidfd.as_raw_fd(), SeqCst);
        defer_suspension(true);
        if interrupted() {
            forward(INTERRUPT.load(SeqCst));
        }
        Self(())
    }
}

impl Drop for Forwarding {
    fn drop(&mut self) {
        RECIPIENT.store(-1, SeqCst);
        defer_suspension(false);
    }
}

/// Gives a forked child the dispositions that atomsan itself started with.
pub(super) fn restore_defaults() {
    let ignored = IGNORED.load(SeqCst);
    // Rust's runtime ignores SIGPIPE.
    for signal in INTERRUPTS
        .into_iter()
        .chain(MESSAGES)
        .chain([libc::SIGPIPE])
    {
        let disposition = match ignored & (1 << signal) {
            0 => libc::SIG_DFL,
            _ => libc::SIG_IGN,
        };
        // SAFETY: neither disposition runs any code.
        unsafe { libc::signal(signal, disposition) };
    }
}

extern "C" fn on_signal(signal: c_int, info: *mut libc::siginfo_t, _: *mut c_void) {
    if INTERRUPTS.contains(&signal) {
        INTERRUPT.store(signal, SeqCst);
    }
    // SAFETY: the kernel passes a valid `siginfo_t` to an SA_SIGINFO handler.
    let from_terminal = unsafe { (*info).si_code } == libc::SI_KERNEL;
    // A terminal's keys signal the whole process group, so the program has its own copy.
    if !(from_terminal && matches!(signal, libc::SIGINT | libc::SIGQUIT)) {
        forward(signal);
    }
}

fn forward(signal: c_int) {
    // SAFETY: the call takes no pointer and fails on -1. The interrupted code keeps its errno.
    unsafe {
        let errno = *libc::__errno_location();
        let pidfd = RECIPIENT.load(SeqCst);
        libc::syscall(libc::SYS_pidfd_send_signal, pidfd, signal, 0_usize, 0);
        *libc::__errno_location() = errno;
    }
}
