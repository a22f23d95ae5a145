//! A target, and atomsan attached to it.

use std::io::{BufRead, BufReader, Read};
use std::path::Path;
use std::process::{Child, ChildStderr, Command, Stdio};

use anyhow::{Context, Result, ensure};

/// Killed when dropped.
pub struct Running(Child);

impl Running {
    pub fn start(command: &mut Command) -> Result<Self> {
        Ok(Self(
            command
                .spawn()
                .with_context(|| format!("cannot start {command:?}"))?,
        ))
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

pub struct Attachment {
    atomsan: Running,
    stderr: BufReader<ChildStderr>,
}

impl Attachment {
    /// Returns once the probes are live. With no `atomic` pattern, atomsan hunts.
    pub fn new(
        atomsan: &Path,
        target: &Running,
        atomic: Option<&str>,
        report: &Path,
    ) -> Result<Self> {
        let mut command = Command::new(atomsan);
        command.args(["attach", "--pid", &target.0.id().to_string()]);
        command.args(atomic.into_iter().flat_map(|pattern| ["--atomic", pattern]));
        let mut atomsan =
            Running::start(command.arg("--output").arg(report).stderr(Stdio::piped()))?;
        let mut stderr = BufReader::new(atomsan.0.stderr.take().context("no pipe")?);
        let mut said = String::new();
        while !said.lines().any(|line| line.starts_with("attached")) {
            ensure!(
                stderr.read_line(&mut said)? > 0,
                "atomsan did not attach:\n{said}"
            );
        }
        Ok(Self { atomsan, stderr })
    }

    pub fn detach(mut self) -> Result<()> {
        // SAFETY: the pid is our own child's, and it has not been reaped.
        unsafe { libc::kill(self.atomsan.0.id().cast_signed(), libc::SIGINT) };
        let mut said = String::new();
        self.stderr.read_to_string(&mut said)?;
        let status = self.atomsan.0.wait()?;
        ensure!(
            matches!(status.code(), Some(0 | 66 | 67)),
            "atomsan ended with {status}:\n{said}"
        );
        Ok(())
    }
}
