//! What the tracer needs of the machine. Each error says how to get it.

use std::path::Path;

use anyhow::{Result, ensure};
use rustix::thread::{CapabilitySet, capabilities};

const OLDEST_KERNEL: (u32, u32) = (5, 15);
const WITHOUT_TRACER: &str = "rebuild the program with `atomsan cc`, which needs no privileges";

pub(super) const REFUSED: &str = "the kernel refused atomsan's eBPF probes. In a container, start \
    it with --privileged or run atomsan on the host; `atomsan doctor` checks the rest";

pub(super) fn version() -> (u32, u32) {
    parse_release(&rustix::system::uname().release().to_string_lossy())
}

fn parse_release(release: &str) -> (u32, u32) {
    let mut numbers = release
        .split(|c: char| !c.is_ascii_digit())
        .map(|n| n.parse().unwrap_or(0));
    (numbers.next().unwrap_or(0), numbers.next().unwrap_or(0))
}

/// Returns the kernel's version.
pub fn check_kernel() -> Result<(u32, u32)> {
    let ((major, minor), (oldest_major, oldest_minor)) = (version(), OLDEST_KERNEL);
    ensure!(
        (major, minor) >= OLDEST_KERNEL,
        "the tracer needs Linux {oldest_major}.{oldest_minor} or later, and this kernel is {major}.{minor}\n\
         Upgrade it (on Debian: sudo apt-get install linux-image-amd64), or {WITHOUT_TRACER}"
    );
    ensure!(
        Path::new("/sys/bus/event_source/devices/uprobe").exists(),
        "this kernel shows no uprobes: it lacks CONFIG_UPROBE_EVENTS, or /sys is not mounted\n\
         Try `sudo mount -t sysfs sysfs /sys` or a distribution's kernel, or {WITHOUT_TRACER}"
    );
    Ok((major, minor))
}

pub fn check_privileges() -> Result<()> {
    let held = capabilities(None)?.effective;
    let enough = held.contains(CapabilitySet::SYS_ADMIN)
        || held.contains(CapabilitySet::BPF | CapabilitySet::PERFMON);
    let fix = match rustix::process::geteuid().is_root() {
        true => "This root lacks them: start the container with --privileged".into(),
        false => format!("Run: {}", rerun_with_sudo()),
    };
    ensure!(
        enough,
        "tracing a program that is not instrumented needs root privileges (CAP_SYS_ADMIN, or \
         CAP_BPF and CAP_PERFMON)\n{fix}\nOr {WITHOUT_TRACER}"
    );
    Ok(())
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

/// This command line under sudo, whose `PATH` seldom has atomsan.
pub fn rerun_with_sudo() -> String {
    let executable = std::env::current_exe().map_or("atomsan".into(), Into::into);
    let words = std::iter::once(executable).chain(std::env::args_os().skip(1));
    let words: Vec<_> = words
        .map(|word| word.to_string_lossy().into_owned())
        .collect();
    format!(
        "sudo {}",
        shlex::try_join(words.iter().map(String::as_str)).unwrap_or_default()
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn versions_compare_as_numbers() {
        assert!(parse_release("5.4.0-200-generic") < OLDEST_KERNEL);
        assert_eq!(parse_release("5.15.0"), OLDEST_KERNEL);
        assert_eq!(parse_release("6.12-rc1+"), (6, 12));
    }
}
