//! A guarantee that a process is not left stopped if atomsan dies, even by SIGKILL.

use std::ffi::c_int;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};

use rustix::pipe::{PipeFlags, pipe_with};

const F_SETSIG: c_int = 10;

/// Has the kernel send SIGCONT to a process when this is dropped or atomsan ends.
///
/// It is a pipe in signal-driven mode: whichever end closes first, the other's owner is signalled.
pub(super) struct ResumeGuard([OwnedFd; 2]);

impl ResumeGuard {
    pub fn new(pid: i32) -> io::Result<Self> {
        let guard = Self(pipe_with(PipeFlags::CLOEXEC)?.into());
        guard.set(libc::F_SETOWN, pid)?;
        guard.set(F_SETSIG, libc::SIGCONT)?;
        guard.set(libc::F_SETFL, libc::O_ASYNC)?;
        Ok(guard)
    }

    /// Closes it without a signal.
    pub fn disarm(self) {
        // At worst the process gets a SIGCONT while running, which does nothing.
        let _ = self.set(libc::F_SETFL, 0);
    }

    fn set(&self, command: c_int, value: c_int) -> io::Result<()> {
        for end in &self.0 {
            // SAFETY: each command used here takes an integer.
            if unsafe { libc::fcntl(end.as_raw_fd(), command, value) } < 0 {
                return Err(io::Error::last_os_error());
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::process::{Command, Stdio};

    use rustix::process::{Pid, Signal, WaitOptions, kill_process, waitpid};

    use super::*;

    #[test]
    fn closing_it_continues_a_stopped_process() {
        let mut cat = Command::new("cat").stdin(Stdio::piped()).spawn().unwrap();
        let pid = Pid::from_child(&cat);
        let guard = ResumeGuard::new(pid.as_raw_pid()).unwrap();
        kill_process(pid, Signal::STOP).unwrap();
        waitpid(Some(pid), WaitOptions::UNTRACED).unwrap();
        drop(guard);
        assert!(cat.wait().unwrap().success());
    }
}
