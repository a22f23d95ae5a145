//! Learning how a process ended, without being its parent and without ptrace.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::time::Duration;

use procfs::process::Process;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::process::{Pid, PidfdFlags, pidfd_open};

/// `PIDFD_GET_INFO`, for the first 64 bytes of `struct pidfd_info`, and its `PIDFD_INFO_EXIT`.
const GET_INFO: libc::Ioctl = 0xc040_ff0b;
const INFO_EXIT: u64 = 1 << 3;
/// How long a process that has begun to exit may take to give its memory back.
const EXIT_TIMEOUT: Duration = Duration::from_secs(5);

#[repr(C)]
#[derive(Default)]
struct PidfdInfo {
    mask: u64,
    ids: [u32; 13],
    exit_code: i32,
}

pub struct ExitWatch {
    pidfd: OwnedFd,
    process: Process,
}

impl ExitWatch {
    pub fn new(pid: i32) -> io::Result<Self> {
        let id = Pid::from_raw(pid).ok_or(io::ErrorKind::InvalidInput)?;
        Ok(Self {
            pidfd: pidfd_open(id, PidfdFlags::empty())?,
            process: Process::new(pid).map_err(io::Error::other)?,
        })
    }

    /// Sleeps until the process has ended, a signal arrives, or `timeout` has passed.
    pub fn wait(&self, timeout: Duration) {
        let timeout = Timespec::try_from(timeout).unwrap_or_default();
        let _ = poll(
            &mut [PollFd::new(&self.pidfd, PollFlags::IN)],
            Some(&timeout),
        );
    }

    /// The status of a process that is ending. Before Linux 6.15 that is lost once its parent has
    /// waited for it, so ask at once.
    pub fn status(&self) -> Option<ExitStatus> {
        self.wait(EXIT_TIMEOUT);
        let unreaped = self.process.stat().ok().and_then(|stat| stat.exit_code);
        unreaped.or_else(|| self.reaped()).map(ExitStatus::from_raw)
    }

    fn reaped(&self) -> Option<i32> {
        let mut info = PidfdInfo {
            mask: INFO_EXIT,
            ..PidfdInfo::default()
        };
        // SAFETY: the request names the size of `info`, which is all that the kernel touches.
        let result = unsafe { libc::ioctl(self.pidfd.as_raw_fd(), GET_INFO, &raw mut info) };
        (result == 0 && info.mask & INFO_EXIT != 0).then_some(info.exit_code)
    }
}
