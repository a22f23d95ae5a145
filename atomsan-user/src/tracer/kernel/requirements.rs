//! What the tracer needs of the machine. Each error gives what is there, what is needed, and a
//! command that gets it.

use std::io;
use std::path::Path;

use anyhow::{Result, ensure};
use rustix::process::{Resource, getrlimit};
use rustix::thread::{CapabilitySet, capabilities};

use super::features;

const WITHOUT_TRACER: &str = "rebuild the program with `atomsan cc`, which needs no privileges";
const IN_A_CONTAINER: &str =
    "In a container, start it with --privileged or run atomsan on the host";

/// Descriptors that probes must leave free, for reading symbols and writing reports.
const SPARE_DESCRIPTORS: u64 = 32;

/// The highest `kernel.perf_event_paranoid` at which Debian's kernels honour `CAP_PERFMON`.
const MAX_PARANOIA: i32 = 2;

/// For messages only. No decision depends on it.
pub fn release() -> String {
    rustix::system::uname().release().to_string_lossy().into()
}

pub fn check_uprobes() -> Result<()> {
    ensure!(
        Path::new("/sys/bus/event_source/devices/uprobe").exists(),
        "this kernel shows no uprobes: it lacks CONFIG_UPROBE_EVENTS, or /sys is not mounted\n\
         Try `sudo mount -t sysfs sysfs /sys` or a distribution's kernel, or {WITHOUT_TRACER}"
    );
    Ok(())
}

/// Why the kernel may have refused to load the probes.
pub(super) fn why_refused() -> String {
    if features::lacks_cookies() {
        return format!(
            "the tracer needs eBPF cookies, which came with Linux 5.15, and this kernel ({}) has none\n\
             Upgrade it (on Debian: sudo apt-get install linux-image-amd64), or {WITHOUT_TRACER}",
            release()
        );
    }
    format!(
        "the kernel refused atomsan's eBPF probes. {IN_A_CONTAINER}; `atomsan doctor` checks the rest"
    )
}

/// Checks for the capabilities that loading the probes takes. Placing them may take more.
pub fn check_privileges() -> Result<()> {
    ensure!(
        holds(CapabilitySet::SYS_ADMIN) || holds(CapabilitySet::BPF | CapabilitySet::PERFMON),
        "tracing a program that is not instrumented needs root privileges: CAP_SYS_ADMIN or, on a \
         kernel with uprobe_multi, CAP_BPF and CAP_PERFMON. atomsan has {}\n{}\nOr {WITHOUT_TRACER}",
        held_capabilities(),
        how_to_get_root()
    );
    Ok(())
}

/// Checks that probes can be placed one by one, as perf events. `reason` says why they must be.
pub(super) fn check_uprobe_events(reason: &str) -> io::Result<()> {
    if !features::forbids_uprobe_events() {
        return Ok(());
    }
    let problem = perf_events_forbidden(format!("{reason}, so each probe is a perf event, which"));
    Err(io::Error::other(format!("{problem}\nOr {WITHOUT_TRACER}")))
}

/// Replaces an error from setting a watchpoint if a privilege or a limit caused it.
pub(super) fn explain_watch_error(error: io::Error) -> io::Error {
    if error.raw_os_error() == Some(libc::EMFILE) {
        let limit = descriptor_limit();
        return io::Error::other(format!(
            "each watchpoint takes a file descriptor in each thread, and the limit of {limit} is used up\n{}",
            how_to_raise_descriptor_limit(4 * limit)
        ));
    }
    if error.kind() != io::ErrorKind::PermissionDenied {
        return error;
    }
    let paranoia = std::fs::read_to_string("/proc/sys/kernel/perf_event_paranoid");
    io::Error::other(
        match paranoia.ok().and_then(|it| it.trim().parse::<i32>().ok()) {
            Some(level) if level > MAX_PARANOIA && !holds(CapabilitySet::SYS_ADMIN) => format!(
                "kernel.perf_event_paranoid is {level}, and without CAP_SYS_ADMIN --watch needs {MAX_PARANOIA} or less\n\
             Run: sudo sysctl kernel.perf_event_paranoid={MAX_PARANOIA}"
            ),
            _ => perf_events_forbidden("a watchpoint is a perf event, which".into()),
        },
    )
}

/// Completes the sentence that `subject` starts.
fn perf_events_forbidden(subject: String) -> String {
    if holds(CapabilitySet::SYS_ADMIN) {
        return format!(
            "{subject} a seccomp filter or a security module forbids here\n{IN_A_CONTAINER}"
        );
    }
    let (held, fix) = (held_capabilities(), how_to_get_root());
    format!("{subject} needs CAP_SYS_ADMIN. atomsan has {held}\n{fix}")
}

/// Checks that a descriptor is free for each of `probes`. Running out halfway would leave the
/// kernel to remove those that were placed, which can take minutes.
pub(super) fn check_descriptors(probes: usize) -> io::Result<()> {
    let open = std::fs::read_dir("/proc/self/fd")?.count();
    let (needed, limit) = (
        (open + probes) as u64 + SPARE_DESCRIPTORS,
        descriptor_limit(),
    );
    if needed <= limit {
        return Ok(());
    }
    // More modules or processes may follow this one.
    let ample = (4 * needed).next_power_of_two().max(4096);
    Err(io::Error::other(format!(
        "each of {probes} probes takes a file descriptor here, so atomsan needs at least {needed}, \
         and its limit is {limit}\n{}\nOr name fewer atomic functions",
        how_to_raise_descriptor_limit(ample)
    )))
}

/// Pids are read from `/proc` and handed to the kernel, so both must number them alike.
pub fn check_proc() -> Result<()> {
    let own = std::process::id().to_string();
    ensure!(
        std::fs::read_link("/proc/self").is_ok_and(|link| link == Path::new(&own)),
        "/proc does not belong to atomsan's pid namespace\n\
         Add --mount-proc to `unshare`, or run: sudo mount -t proc proc /proc"
    );
    Ok(())
}

fn holds(wanted: CapabilitySet) -> bool {
    capabilities(None).is_ok_and(|held| held.effective.contains(wanted))
}

/// Names those of atomsan's capabilities that bear on tracing.
pub fn held_capabilities() -> &'static str {
    let wanted = [
        CapabilitySet::SYS_ADMIN,
        CapabilitySet::BPF,
        CapabilitySet::PERFMON,
    ];
    match wanted.map(holds) {
        [true, _, _] => "CAP_SYS_ADMIN",
        [_, true, true] => "CAP_BPF and CAP_PERFMON",
        [_, true, _] => "only CAP_BPF",
        [_, _, true] => "only CAP_PERFMON",
        _ => "none of them",
    }
}

fn descriptor_limit() -> u64 {
    getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX)
}

fn how_to_raise_descriptor_limit(limit: u64) -> String {
    format!("Run: sudo prlimit --nofile={limit} {}", command_line())
}

fn how_to_get_root() -> String {
    match rustix::process::geteuid().is_root() {
        true => "This root lacks capabilities: start the container with --privileged".into(),
        false => format!("Run: sudo {}", command_line()),
    }
}

/// This command line with atomsan's full path, since sudo's `PATH` seldom has it.
fn command_line() -> String {
    let executable = std::env::current_exe().map_or("atomsan".into(), Into::into);
    let words = std::iter::once(executable).chain(std::env::args_os().skip(1));
    let words: Vec<_> = words
        .map(|word| word.to_string_lossy().into_owned())
        .collect();
    shlex::try_join(words.iter().map(String::as_str)).unwrap_or_default()
}
