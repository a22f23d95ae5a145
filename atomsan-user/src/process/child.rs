//! The running program.

use std::os::fd::{AsFd, OwnedFd};
use std::process::ExitStatus;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use rustix::process::{PidfdFlags, Signal, pidfd_open, pidfd_send_signal};

use super::follower::Follower;
use super::launch::Suspended;
use super::signals::{self, Forwarding};
use super::{Launch, Observer};

/// How long to go on following descendants that outlive the program.
const LINGER: Duration = Duration::from_secs(2);

/// How long the follower gets to pass Ctrl-Z on before atomsan stops too.
const TIME_TO_STOP: Duration = Duration::from_millis(50);

/// A program that atomsan started. Signals sent to atomsan are passed on to it.
pub struct Child {
    // Declared first so that it is dropped before the pidfd that it uses.
    _forwarding: Forwarding,
    pidfd: OwnedFd,
    /// Disconnects when the program has ended.
    running: Receiver<OwnedFd>,
    parent: Option<JoinHandle<Result<ExitStatus>>>,
}

impl Child {
    /// Starts the program. An `observer` sees it before its first instruction, and its descendants.
    pub fn spawn(launch: Launch, observer: Option<Box<dyn Observer>>) -> Result<Self> {
        signals::catch();
        let (started, running) = mpsc::channel();
        // ptrace belongs to one thread, so the program gets a thread of its own for a parent.
        let parent = std::thread::Builder::new()
            .name("follower".into())
            .spawn(move || {
                let cannot_run = || format!("cannot run {}", launch.describe());
                let child = launch.suspend().with_context(cannot_run)?;
                let mut follower = follow(&child, observer)?;
                started.send(pidfd_open(child.pid, PidfdFlags::empty())?)?;
                child.resume();
                let status = follower.wait()?;
                let deadline = Instant::now() + LINGER;
                follower.follow_until(|| Instant::now() >= deadline || signals::interrupted());
                follower.leave();
                child
                    .failure()
                    .map_or(Ok(status), Err)
                    .with_context(cannot_run)
            })?;
        let Ok(pidfd) = running.recv() else {
            return Err(join(parent).err().context("the program did not start")?);
        };
        Ok(Self {
            _forwarding: Forwarding::to(pidfd.as_fd()),
            pidfd,
            running,
            parent: Some(parent),
        })
    }

    /// Returns how the program ended, or `None` if it still runs after `timeout`.
    pub fn wait_timeout(&mut self, timeout: Duration) -> Result<Option<ExitStatus>> {
        signals::take_suspension(TIME_TO_STOP);
        match self.running.recv_timeout(timeout) {
            Err(RecvTimeoutError::Disconnected) => self.parent.take().map(join).transpose(),
            _ => Ok(None),
        }
    }

    pub fn kill(&self) {
        // It fails only if the program has ended already.
        let _ = pidfd_send_signal(&self.pidfd, Signal::KILL);
    }
}

fn follow(child: &Suspended, observer: Option<Box<dyn Observer>>) -> Result<Follower> {
    Follower::of_child(child.pid.as_raw_pid(), observer).context(
        "cannot follow the program: ptrace is forbidden here, or atomsan runs under a debugger\n\
         Start the program yourself and use `atomsan attach`",
    )
}

fn join(parent: JoinHandle<Result<ExitStatus>>) -> Result<ExitStatus> {
    parent
        .join()
        .map_err(|_| anyhow!("the thread that follows the program panicked"))?
}
