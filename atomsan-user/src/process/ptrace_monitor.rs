//! Following a process that atomsan did not start with ptrace, on a thread of its own.

use std::io;
use std::sync::mpsc::{self, Sender, TryRecvError};
use std::thread::JoinHandle;

use super::Observer;
use super::follower::Follower;

/// Reports one running process's `exec` calls and library loads to an observer, until dropped.
pub struct PtraceMonitor {
    /// The thread ends when this is dropped.
    keep: Option<Sender<()>>,
    thread: Option<JoinHandle<()>>,
}

impl PtraceMonitor {
    pub fn start(pid: i32, observer: Box<dyn Observer>) -> io::Result<Self> {
        let ((keep, kept), (report, started)) = (mpsc::channel(), mpsc::channel());
        let follow = move || match Follower::of_running(pid, observer) {
            Ok(mut follower) => {
                let _ = report.send(Ok(()));
                follower.follow_until(|| kept.try_recv() == Err(TryRecvError::Disconnected));
                follower.leave();
            }
            Err(error) => _ = report.send(Err(error)),
        };
        let thread = std::thread::Builder::new()
            .name("follower".into())
            .spawn(follow)?;
        started.recv().map_err(io::Error::other)??;
        Ok(Self {
            keep: Some(keep),
            thread: Some(thread),
        })
    }
}

impl Drop for PtraceMonitor {
    fn drop(&mut self) {
        self.keep = None;
        let _ = self.thread.take().map(JoinHandle::join);
    }
}
