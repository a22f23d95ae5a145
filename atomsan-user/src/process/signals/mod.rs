//! Signals sent to atomsan.
//!
//! Until a command has something to report, SIGINT and SIGTERM end it at once. After [`catch`] they
//! ask for an orderly end with a summary, and go to the program if atomsan started one. The
//! [`watchdog`] sees to it that they work even if the rest of atomsan is busy or blocked.

mod watchdog;

use std::ffi::{c_int, c_void};
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

pub use watchdog::before_quitting;

/// These must work in every command and at every moment.
const TERMINATING: [c_int; 2] = [libc::SIGINT, libc::SIGTERM];
/// These ask for an orderly end.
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

/// Whether [`catch`] was called.
static CAUGHT: AtomicBool = AtomicBool::new(false);
/// Whether [`leave_to_program`] was called.
static LEFT_TO_PROGRAM: AtomicBool = AtomicBool::new(false);
/// Tells atomsan from a forked child, which has its handlers for a moment.
static OWN_PID: AtomicI32 = AtomicI32::new(0);

/// Makes SIGINT and SIGTERM work, whatever atomsan inherited. Call it before starting any thread.
///
/// A shell starts background jobs with SIGINT ignored, yet `kill -INT` should still end one. The
/// first process of a container gets only the signals that it has a handler for.
pub fn init() -> io::Result<()> {
    OWN_PID.store(std::process::id() as i32, SeqCst);
    for signal in INTERRUPTS.into_iter().chain(MESSAGES) {
        // SAFETY: `sigaction` is plain data, and this call only reads the disposition into it.
        let inherited = unsafe {
            let mut action: libc::sigaction = std::mem::zeroed();
            libc::sigaction(signal, std::ptr::null(), &mut action);
            action.sa_sigaction
        };
        IGNORED.fetch_or(u64::from(inherited == libc::SIG_IGN) << signal, SeqCst);
    }
    watchdog::start()?;
    TERMINATING.into_iter().for_each(handle);
    Ok(())
}

/// From now on, a signal that would end atomsan sets [`interrupted`] and is forwarded.
pub fn catch() {
    CAUGHT.store(true, SeqCst);
    let signals = INTERRUPTS.into_iter().chain(MESSAGES);
    signals.filter(|&it| !was_ignored(it)).for_each(handle);
}

/// [`catch`] for an atomsan that the program started, and that ends when the program does.
pub fn leave_to_program() {
    LEFT_TO_PROGRAM.store(true, SeqCst);
    catch();
}

fn was_ignored(signal: c_int) -> bool {
    IGNORED.load(SeqCst) & (1 << signal) != 0
}

/// Installs [`on_signal`] and unblocks the signal.
fn handle(signal: c_int) {
    // SAFETY: both structs are plain data, and the handler is async-signal-safe.
    unsafe {
        let (mut action, mut set): (libc::sigaction, libc::sigset_t) = std::mem::zeroed();
        action.sa_sigaction = on_signal as *const () as usize;
        action.sa_flags = libc::SA_SIGINFO | libc::SA_RESTART;
        libc::sigaction(signal, &action, std::ptr::null_mut());
        libc::sigaddset(&mut set, signal);
        libc::pthread_sigmask(libc::SIG_UNBLOCK, &set, std::ptr::null_mut());
    }
}

/// Whether the user has asked atomsan to end.
pub fn interrupted() -> bool {
    INTERRUPT.load(SeqCst) != 0
}

/// Defers Ctrl-Z until [`take_suspension`]. A program under ptrace gets its own copy of the signal
/// only if atomsan is still running to pass it on.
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
    // Rust's runtime ignores SIGPIPE.
    let signals = INTERRUPTS.into_iter().chain(MESSAGES);
    signals.chain([libc::SIGPIPE]).for_each(restore);
}

fn restore(signal: c_int) {
    let disposition = match was_ignored(signal) {
        true => libc::SIG_IGN,
        false => libc::SIG_DFL,
    };
    // SAFETY: neither disposition runs any code.
    unsafe { libc::signal(signal, disposition) };
}

/// It may only make system calls, and must leave `errno` as it was.
extern "C" fn on_signal(signal: c_int, info: *mut libc::siginfo_t, _: *mut c_void) {
    let pid = rustix::process::getpid();
    if pid.as_raw_pid() != OWN_PID.load(SeqCst) {
        restore(signal);
        // SAFETY: `kill` is async-signal-safe, and cannot fail on our own pid.
        unsafe { libc::kill(pid.as_raw_pid(), signal) };
        return;
    }
    // SAFETY: the kernel passes a valid `siginfo_t` to an SA_SIGINFO handler.
    let from_terminal = unsafe { (*info).si_code } == libc::SI_KERNEL;
    if !CAUGHT.load(SeqCst) {
        // Ctrl-C is not meant for a background job.
        if !(from_terminal && was_ignored(signal)) {
            watchdog::quit_now(signal);
        }
        return;
    }
    if INTERRUPTS.contains(&signal) {
        INTERRUPT.store(signal, SeqCst);
    }
    // A terminal's keys signal the whole process group, so the program has its own copy.
    if !(from_terminal && matches!(signal, libc::SIGINT | libc::SIGQUIT)) {
        forward(signal);
    }
    if TERMINATING.contains(&signal) {
        watchdog::notify(signal, from_terminal);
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
