//! Removing probes without keeping anyone waiting.
//!
//! Closing a probe's last descriptor sleeps for an RCU grace period. Multi links and watchpoints
//! can wait for theirs together, so threads close them in parallel. The kernel removes single
//! probes one after another, so their close is deferred to a background process.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;

use procfs::process::{FDTarget, Process};
use rustix::pipe::{PipeFlags, pipe_with};
use rustix::process::{Pid, WaitOptions, waitpid};

use crate::process::signals;

const MAX_THREADS: usize = 64;
/// How many descriptors to gather for one background process.
const BATCH: usize = 512;

type Pending = (OwnedFd, Arc<()>);

pub struct Closer {
    sender: Option<Sender<Pending>>,
    queue: Arc<Mutex<Receiver<Pending>>>,
    /// Each link that is not closed yet holds a clone.
    pending: Arc<()>,
    threads: Vec<JoinHandle<()>>,
    deferred: Vec<OwnedFd>,
}

impl Default for Closer {
    fn default() -> Self {
        let (sender, receiver) = mpsc::channel();
        Self {
            sender: Some(sender),
            queue: Arc::new(Mutex::new(receiver)),
            pending: Arc::default(),
            threads: Vec::new(),
            deferred: Vec::new(),
        }
    }
}

impl Closer {
    /// For links that can share a grace period. They are gone once this is dropped.
    pub fn close(&mut self, links: impl IntoIterator<Item = OwnedFd>) {
        for link in links {
            if self.threads.len() < MAX_THREADS {
                let queue = self.queue.clone();
                let next = move || queue.lock().ok()?.recv().ok();
                let thread = std::thread::Builder::new().name("closer".into());
                // Without a thread, the queue closes what is left when it is dropped.
                self.threads
                    .extend(thread.spawn(move || std::iter::from_fn(next).for_each(drop)));
            }
            if let Some(sender) = &self.sender {
                let _ = sender.send((link, self.pending.clone()));
            }
        }
    }

    /// Whether all that [`Self::close`] was given is gone.
    pub fn is_idle(&self) -> bool {
        Arc::strong_count(&self.pending) == 1
    }

    /// For single probes, which the kernel removes at about ten a second. That may outlast atomsan.
    pub fn close_eventually(&mut self, events: Vec<OwnedFd>) {
        self.deferred.extend(events);
        if self.deferred.len() >= BATCH {
            defer_close(std::mem::take(&mut self.deferred));
        }
    }
}

impl Drop for Closer {
    fn drop(&mut self) {
        self.sender = None;
        for thread in self.threads.drain(..) {
            let _ = thread.join();
        }
        defer_close(std::mem::take(&mut self.deferred));
    }
}

/// Collects single probes. If one fails, the close of those before it is deferred.
pub fn open_all(probes: impl Iterator<Item = io::Result<OwnedFd>>) -> io::Result<Vec<OwnedFd>> {
    signals::before_quitting(defer_close_until_exit);
    let mut opened = Vec::new();
    for probe in probes {
        match probe {
            Ok(probe) => opened.push(probe),
            Err(error) => {
                defer_close(opened);
                return Err(error);
            }
        }
    }
    Ok(opened)
}

fn defer_close(descriptors: Vec<OwnedFd>) {
    if !descriptors.is_empty() {
        let release = hold_in_background(descriptors.iter().map(AsRawFd::as_raw_fd));
        drop((descriptors, release));
    }
}

/// Spares an exit that runs no destructors the wait for every probe. The links to tracepoints are
/// held too, since one of them stops probes from pausing threads once atomsan is gone.
fn defer_close_until_exit() {
    let is_probe = |kind: &str| ["bpf_link", "bpf-link", "[perf_event]"].contains(&kind);
    let open = Process::myself().and_then(|it| it.fd());
    let probes = (open.into_iter().flatten().flatten())
        .filter(|it| matches!(&it.target, FDTarget::AnonInode(kind) if is_probe(kind)));
    std::mem::forget(hold_in_background(probes.map(|it| it.fd)));
}

/// Starts a process that holds copies of `descriptors`, and exits when the result is closed. If
/// ours are closed by then, it is the one that waits for the kernel.
fn hold_in_background(descriptors: impl Iterator<Item = RawFd>) -> Option<OwnedFd> {
    let (wait, release) = pipe_with(PipeFlags::CLOEXEC).ok()?;
    let kept = descriptors.chain([wait.as_raw_fd()]);
    let mut kept: Vec<_> = kept.map(|it| it as u32).collect();
    kept.sort_unstable();
    // SAFETY: both children make only system calls, and never return to code that owns a descriptor.
    let child = unsafe {
        let child = libc::fork();
        if child == 0 {
            // It must not hold the user's pipes open.
            let mut first = 0;
            for &next in kept.iter().chain(&[u32::MAX]) {
                if first < next {
                    libc::syscall(libc::SYS_close_range, first, next - 1, 0);
                }
                first = next.saturating_add(1);
            }
            // Forking again leaves a process that atomsan need not wait for.
            if libc::fork() == 0 {
                let _ = rustix::io::read(&wait, &mut [0]);
            }
            libc::_exit(0);
        }
        child
    };
    let _ = waitpid(Some(Pid::from_raw(child.max(0))?), WaitOptions::empty());
    Some(release)
}
