//! A thread that ends atomsan when SIGINT or SIGTERM has asked for that and nothing else does.
//!
//! Quitting at any moment is safe for the same reasons that SIGKILL is: the kernel removes the
//! probes and resumes the program, and an instrumented program goes on unchecked. Only the summary
//! is lost, so an orderly end gets its chance first.

use std::ffi::c_int;
use std::io;
use std::os::fd::OwnedFd;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use procfs::process::{Process, Status};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::pipe::{PipeFlags, pipe_with};

use super::{CAUGHT, LEFT_TO_PROGRAM, RECIPIENT, forward, was_ignored};

/// How long an orderly end may take, not counting the time that the program takes to end.
const GRACE: Duration = Duration::from_secs(10);
/// When to say that atomsan is still ending. An earlier signal is a duplicate of the first:
/// `timeout`, for one, signals both its child and the process group.
const NOTICE: Duration = Duration::from_secs(1);
/// How long a program gets to act on a repeated signal, which many take as "hurry".
const LAST_CHANCE: Duration = Duration::from_secs(2);
const TICK: Duration = Duration::from_millis(100);

/// The reading and writing ends of the pipe from the signal handler.
static PIPE: OnceLock<(OwnedFd, OwnedFd)> = OnceLock::new();
static BEFORE_QUITTING: OnceLock<fn()> = OnceLock::new();

#[derive(Clone, Copy)]
struct Request {
    signal: c_int,
    from_terminal: bool,
}

pub(super) fn start() -> io::Result<()> {
    let ends = pipe_with(PipeFlags::CLOEXEC | PipeFlags::NONBLOCK)?;
    let (requests, _) = PIPE.get_or_init(|| ends);
    let thread = std::thread::Builder::new().name("watchdog".into());
    thread.spawn(|| watch(requests)).map(drop)
}

/// Has `hook` run if atomsan quits without running its destructors. There is room for one.
pub fn before_quitting(hook: fn()) {
    BEFORE_QUITTING.get_or_init(|| hook);
}

/// Called by the signal handler, so it must be async-signal-safe.
pub(super) fn notify(signal: c_int, from_terminal: bool) {
    if let Some((_, pipe)) = PIPE.get() {
        let _ = rustix::io::write(pipe, &[signal as u8, from_terminal.into()]);
    }
}

/// Called by the signal handler. It does not return unless there is a hook, which cannot run in a
/// handler.
pub(super) fn quit_now(signal: c_int) {
    match BEFORE_QUITTING.get() {
        Some(_) => notify(signal, false),
        None => quit(signal),
    }
}

fn watch(requests: &OwnedFd) -> ! {
    // When `kill` first asked. Ctrl-C does not count: a shell or a debugger takes any number.
    let mut first_kill: Option<Instant> = None;
    loop {
        if let Some(request) = next(requests, None) {
            if !CAUGHT.load(SeqCst) {
                quit(request.signal);
            }
            supervise_end(requests, request, &mut first_kill);
        }
    }
}

/// Returns if the program has evidently chosen to go on.
fn supervise_end(requests: &OwnedFd, first: Request, first_kill: &mut Option<Instant>) {
    let (mut signal, mut request) = (first.signal, Some(first));
    // These count ticks and not the clock, which also runs while atomsan is stopped or starved.
    let (mut program_time, mut own_time) = (Duration::ZERO, Duration::ZERO);
    while program_time < GRACE {
        if let Some(request) = request {
            (signal, program_time) = (request.signal, Duration::ZERO);
            if own_time >= NOTICE {
                quit(signal);
            }
            if !request.from_terminal {
                replace_ignored_interrupt(signal);
                if first_kill.get_or_insert_with(Instant::now).elapsed() >= NOTICE {
                    quit_unless_program_ends(signal);
                }
            }
        } else if waits_for_program() {
            (program_time, own_time) = (program_time + TICK, Duration::ZERO);
        } else {
            own_time += TICK;
            if own_time == NOTICE {
                say("finishing; press Ctrl-C or send the signal again to quit without the reports");
            } else if own_time == GRACE {
                say("could not finish in time, so reports may be missing");
                quit(signal);
            }
        }
        request = next(requests, Some(TICK));
    }
}

fn next(requests: &OwnedFd, timeout: Option<Duration>) -> Option<Request> {
    let timeout = timeout.and_then(|it| Timespec::try_from(it).ok());
    let _ = poll(
        &mut [PollFd::new(requests, PollFlags::IN)],
        timeout.as_ref(),
    );
    let mut bytes = [0; 2];
    rustix::io::read(requests, &mut bytes).ok()?;
    Some(Request {
        signal: bytes[0].into(),
        from_terminal: bytes[1] != 0,
    })
}

/// The status of the program that signals are forwarded to.
fn program() -> Option<Status> {
    let pidfd = std::fs::read_to_string(format!("/proc/self/fdinfo/{}", RECIPIENT.load(SeqCst)));
    let pid = pidfd
        .ok()?
        .split_once("Pid:")?
        .1
        .split_whitespace()
        .next()?
        .parse();
    Process::new(pid.ok()?).ok()?.status().ok()
}

/// Whether there is a program that can act on the signal: it has not ended, and is not in a ptrace
/// stop, where it waits for atomsan.
fn waits_for_program() -> bool {
    LEFT_TO_PROGRAM.load(SeqCst)
        || program().is_some_and(|it| {
            let ended = it.state.starts_with('Z') && it.threads == 1;
            !ended && !it.state.starts_with('t')
        })
}

fn quit_unless_program_ends(signal: c_int) {
    std::thread::sleep(LAST_CHANCE);
    if waits_for_program() {
        say("the program has not ended, and goes on unchecked");
        quit(signal);
    }
}

/// A program that inherited an ignored SIGINT through atomsan would never see `kill -INT`.
fn replace_ignored_interrupt(signal: c_int) {
    let is_ignoring = |program: Status| program.sigign & 1 << (signal - 1) != 0;
    if signal == libc::SIGINT && was_ignored(signal) && program().is_some_and(is_ignoring) {
        forward(libc::SIGTERM);
    }
}

/// Takes no lock and skips a full pipe, since that may be what the rest of atomsan is waiting for.
fn say(text: &str) {
    let stderr = io::stderr();
    let mut ready = [PollFd::new(&stderr, PollFlags::OUT)];
    if poll(&mut ready, Some(&Timespec::default())) == Ok(1) {
        let _ = rustix::io::write(&stderr, format!("atomsan: {text}\n").as_bytes());
    }
}

/// Dies of the signal, so that a shell sees the interrupt and ends its loop or script.
fn quit(signal: c_int) -> ! {
    if let Some(hook) = BEFORE_QUITTING.get() {
        hook();
    }
    // SAFETY: `sigset_t` is plain data, and every call is async-signal-safe.
    unsafe {
        let none: libc::sigset_t = std::mem::zeroed();
        libc::signal(signal, libc::SIG_DFL);
        libc::pthread_sigmask(libc::SIG_SETMASK, &none, std::ptr::null_mut());
        libc::raise(signal);
        // The first process of a pid namespace survives that.
        libc::_exit(128 + signal)
    }
}
