//! A child process that never outlives its test.

use std::io::Write;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use tempfile::TempDir;

use crate::Outcome;
use crate::descendants::Descendants;

/// Only a hang takes this long, even on a loaded machine.
const TIMEOUT: Duration = Duration::from_secs(180);
const POLL: Duration = Duration::from_millis(5);

/// Runs in a process group of its own, with every signal at its default. It and all that it has
/// started are killed on drop.
pub struct Process {
    child: Child,
    descendants: Descendants,
    description: String,
    scratch: TempDir,
    timeout: Duration,
}

impl Process {
    /// Starts `command` with a pipe for its input and its output captured.
    pub fn spawn(command: &mut Command) -> Self {
        Self::spawn_in(command, TempDir::new().unwrap())
    }

    /// A `report.json` in `scratch` becomes part of the outcome.
    pub(crate) fn spawn_in(command: &mut Command, scratch: TempDir) -> Self {
        let capture = |name| std::fs::File::create(scratch.path().join(name)).unwrap();
        command
            .stdin(Stdio::piped())
            .stdout(capture("stdout"))
            .stderr(capture("stderr"));
        // Neither atomsan nor gdb may ask a debuginfod server that the test has not named.
        if !command
            .get_envs()
            .any(|(name, _)| name == "DEBUGINFOD_URLS")
        {
            command.env("DEBUGINFOD_URLS", "");
        }
        let description = format!("{command:?}");
        let descendants = Descendants::of(command);
        // SAFETY: the function makes only system calls.
        unsafe { command.pre_exec(reset_signals) };
        let child = command.process_group(0).spawn();
        let child = child.unwrap_or_else(|error| panic!("cannot start {description}: {error}"));
        Self {
            child,
            descendants,
            description,
            scratch,
            timeout: TIMEOUT,
        }
    }

    /// Changes how long each wait may take.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self
    }

    pub fn pid(&self) -> i32 {
        self.child.id() as i32
    }

    pub fn stdout(&self) -> String {
        self.captured("stdout")
    }

    pub fn stderr(&self) -> String {
        self.captured("stderr")
    }

    pub fn send(&mut self, input: impl AsRef<[u8]>) {
        let stdin = self.child.stdin.as_mut().expect("the input is open");
        // A child may stop reading, and its outcome shows whether that was right.
        let _ = stdin.write_all(input.as_ref());
    }

    pub fn signal(&mut self, signal: i32) {
        assert!(self.is_running(), "{} has ended", self.state());
        // SAFETY: the pid is our own child's, and it has not been reaped.
        assert_eq!(unsafe { libc::kill(self.pid(), signal) }, 0);
    }

    pub fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    pub fn wait_for_stdout(&mut self, text: &str) {
        self.wait_until(text, |process| process.stdout().contains(text));
    }

    pub fn wait_for_stderr(&mut self, text: &str) {
        self.wait_until(text, |process| process.stderr().contains(text));
    }

    /// Fails the test if the process ends or the time runs out first.
    pub fn wait_until(&mut self, what: &str, mut done: impl FnMut(&mut Self) -> bool) {
        let deadline = Instant::now() + self.timeout;
        loop {
            let running = self.is_running();
            if done(self) {
                return;
            }
            assert!(running, "ended before {what:?}: {}", self.state());
            assert!(
                Instant::now() < deadline,
                "timed out before {what:?}: {}",
                self.state()
            );
            std::thread::sleep(POLL);
        }
    }

    /// Closes the input and waits for the end.
    pub fn finish(mut self) -> Outcome {
        self.child.stdin = None;
        self.wait_until("its exit", |process| !process.is_running());
        let json = std::fs::read(self.file("report.json")).ok();
        Outcome {
            command: self.description.clone(),
            status: self.child.wait().unwrap(),
            stdout: self.stdout(),
            stderr: self.stderr(),
            json: json.map(|bytes| serde_json::from_slice(&bytes).expect("the report is JSON")),
        }
    }

    fn file(&self, name: &str) -> PathBuf {
        self.scratch.path().join(name)
    }

    fn captured(&self, name: &str) -> String {
        String::from_utf8_lossy(&std::fs::read(self.file(name)).unwrap()).into_owned()
    }

    fn state(&self) -> String {
        let (stdout, stderr) = (self.stdout(), self.stderr());
        format!(
            "{}\n--- stdout\n{stdout}--- stderr\n{stderr}",
            self.description
        )
    }
}

/// Fails the test unless `condition` comes true in time.
#[track_caller]
pub fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + TIMEOUT;
    while !condition() {
        assert!(Instant::now() < deadline, "timed out before {what:?}");
        std::thread::sleep(10 * POLL);
    }
}

/// A background job starts with SIGINT and SIGQUIT ignored, and `nohup` ignores SIGHUP. A child
/// would inherit that, and outlast the signal that its test sends it.
fn reset_signals() -> std::io::Result<()> {
    for signal in 1..libc::SIGRTMIN() {
        // SAFETY: the default runs none of our code. The call fails for SIGKILL and its like.
        unsafe { libc::signal(signal, libc::SIG_DFL) };
    }
    // SAFETY: a zeroed `sigset_t` is the empty set.
    unsafe { libc::sigprocmask(libc::SIG_SETMASK, &std::mem::zeroed(), std::ptr::null_mut()) };
    Ok(())
}

impl Drop for Process {
    fn drop(&mut self) {
        // SAFETY: kill has no preconditions; the group is the one made for this child.
        unsafe { libc::kill(-self.pid(), libc::SIGKILL) };
        self.descendants.kill();
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
