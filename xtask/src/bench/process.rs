//! Runs a command once, for its time and its memory.

use std::fs::{self, File};
use std::io::{Read, Seek};
use std::os::unix::fs::FileExt;
use std::process::{Command, Stdio};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

const POLL_INTERVAL: Duration = Duration::from_millis(4);
const TIME_LIMIT: Duration = Duration::from_secs(120);

pub struct Finished {
    pub seconds: f64,
    /// User and system time, with that of the children that the command waited for.
    pub cpu_seconds: f64,
    /// The peak resident memory of the command's own process, without its children.
    pub megabytes: f64,
    pub stdout: String,
    pub stderr: String,
}

/// The seconds until the command writes a line that `is_last` accepts to its standard error, and
/// all that it wrote there. `None` if that takes longer than `limit`.
/// It is killed then, with its descendants.
pub fn time_until(
    command: &mut Command,
    is_last: fn(&str) -> bool,
    limit: Duration,
) -> Result<Option<(f64, String)>> {
    let stderr = tempfile::tempfile()?;
    command.stdout(Stdio::null()).stderr(stderr.try_clone()?);
    let start = Instant::now();
    let mut child = command
        .spawn()
        .with_context(|| format!("cannot start {command:?}"))?;
    let mut written = Vec::new();
    loop {
        thread::sleep(POLL_INTERVAL);
        let (status, mut chunk) = (child.try_wait()?, [0; 4096]);
        while let len @ 1.. = stderr.read_at(&mut chunk, written.len() as u64)? {
            written.extend_from_slice(&chunk[..len]);
        }
        let (written, took) = (String::from_utf8_lossy(&written), start.elapsed());
        let seconds = written
            .split_inclusive('\n')
            .any(|line| line.ends_with('\n') && is_last(line))
            .then_some(took.as_secs_f64());
        match status {
            Some(status) => ensure!(
                seconds.is_some(),
                "{command:?} ended with {status} too early\n{written}"
            ),
            None if seconds.is_some() || took > limit => {
                kill_tree(child.id());
                child.wait()?;
            }
            None => continue,
        }
        return Ok(seconds.map(|seconds| (seconds, written.into_owned())));
    }
}

/// Fails unless the exit status is one of `codes`.
pub fn measure(command: &mut Command, codes: &[i32]) -> Result<Finished> {
    let (stdout, stderr) = (tempfile::tempfile()?, tempfile::tempfile()?);
    command
        .stdout(stdout.try_clone()?)
        .stderr(stderr.try_clone()?);
    let (start, cpu_before) = (Instant::now(), cpu_seconds_of_children());
    let mut child = command
        .spawn()
        .with_context(|| format!("cannot start {command:?}"))?;
    let (running, ended) = mpsc::channel();
    let pid = child.id();
    let watcher = thread::spawn(move || watch(pid, &ended));
    let status = child.wait()?;
    let seconds = start.elapsed().as_secs_f64();
    drop(running);
    let megabytes = watcher.join().expect("the watcher does not panic");
    let (stdout, stderr) = (contents(stdout)?, contents(stderr)?);
    ensure!(
        status.code().is_some_and(|code| codes.contains(&code)),
        "{command:?} ended with {status} after {seconds:.1} s\n{stderr}"
    );
    Ok(Finished {
        seconds,
        cpu_seconds: cpu_seconds_of_children() - cpu_before,
        megabytes,
        stdout,
        stderr,
    })
}

fn cpu_seconds_of_children() -> f64 {
    // SAFETY: `rusage` is plain integers, so zero is valid, and getrusage only writes to it.
    let usage = unsafe {
        let mut usage = std::mem::zeroed();
        libc::getrusage(libc::RUSAGE_CHILDREN, &mut usage);
        usage
    };
    let seconds = |time: libc::timeval| time.tv_sec as f64 + time.tv_usec as f64 / 1e6;
    seconds(usage.ru_utime) + seconds(usage.ru_stime)
}

/// Polls, because the kernel's own total mixes in the process's parent and children.
fn watch(pid: u32, ended: &Receiver<()>) -> f64 {
    let (deadline, mut peak) = (Instant::now() + TIME_LIMIT, 0.0);
    while ended.recv_timeout(POLL_INTERVAL) == Err(RecvTimeoutError::Timeout) {
        let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap_or_default();
        peak = peak_megabytes(&status).unwrap_or(peak);
        if Instant::now() > deadline {
            kill_tree(pid);
        }
    }
    peak
}

/// Kills a child that has not been waited for, and all that it started.
pub fn kill_tree(pid: u32) {
    // SAFETY: kill has no preconditions.
    let send = |signal| unsafe { libc::kill(pid.cast_signed(), signal) };
    // Otherwise it could start another process in place of one that is killed.
    send(libc::SIGSTOP);
    let threads = fs::read_dir(format!("/proc/{pid}/task"))
        .into_iter()
        .flatten()
        .flatten();
    let lists: String = threads
        .flat_map(|it| fs::read_to_string(it.path().join("children")))
        .collect();
    lists
        .split_whitespace()
        .flat_map(str::parse)
        .for_each(kill_tree);
    send(libc::SIGKILL);
}

/// Reads the `VmHWM` line of `/proc/PID/status`.
pub fn peak_megabytes(status: &str) -> Option<f64> {
    let line = status
        .lines()
        .find_map(|line| line.strip_prefix("VmHWM:"))?;
    Some(line.split_whitespace().next()?.parse::<f64>().ok()? / 1024.0)
}

fn contents(mut file: File) -> Result<String> {
    let mut bytes = Vec::new();
    file.rewind()?;
    file.read_to_end(&mut bytes)?;
    Ok(String::from_utf8_lossy(&bytes).into_owned())
}
