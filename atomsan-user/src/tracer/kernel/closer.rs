//! Removing probes without keeping anyone waiting. Each removal sleeps for a grace period.

use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;

use rustix::pipe::{PipeFlags, pipe_with};
use rustix::process::{Pid, WaitOptions, waitpid};

const MAX_THREADS: usize = 64;
/// How many descriptors to gather for one background process.
const BATCH: usize = 512;

pub struct Closer {
    sender: Option<Sender<OwnedFd>>,
    queue: Arc<Mutex<Receiver<OwnedFd>>>,
    threads: Vec<JoinHandle<()>>,
    serial: Vec<OwnedFd>,
}

impl Default for Closer {
    fn default() -> Self {
        let (sender, receiver) = mpsc::channel();
        Self {
            sender: Some(sender),
            queue: Arc::new(Mutex::new(receiver)),
            threads: Vec::new(),
            serial: Vec::new(),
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
                let _ = sender.send(link);
            }
        }
    }

    /// For single probes, which the kernel removes at about ten a second. That may outlast atomsan.
    pub fn close_eventually(&mut self, events: Vec<OwnedFd>) {
        self.serial.extend(events);
        if self.serial.len() >= BATCH {
            bequeath(std::mem::take(&mut self.serial));
        }
    }
}

impl Drop for Closer {
    fn drop(&mut self) {
        self.sender = None;
        for thread in self.threads.drain(..) {
            let _ = thread.join();
        }
        if !self.serial.is_empty() {
            bequeath(std::mem::take(&mut self.serial));
        }
    }
}

/// Leaves the last reference to each to a process that does nothing but exit.
fn bequeath(descriptors: Vec<OwnedFd>) {
    let Ok((wait, release)) = pipe_with(PipeFlags::CLOEXEC) else {
        return;
    };
    let mut kept: Vec<_> = descriptors
        .iter()
        .chain([&wait])
        .map(|it| it.as_raw_fd() as u32)
        .collect();
    kept.sort_unstable();
    // SAFETY: both children make only system calls, and never return to code that owns a descriptor.
    let child = unsafe {
        let child = libc::fork();
        if child == 0 {
            // The heir must not hold the user's pipes open, nor be a child that we have to wait for.
            let mut first = 0;
            for &next in kept.iter().chain(&[u32::MAX]) {
                if first < next {
                    libc::syscall(libc::SYS_close_range, first, next - 1, 0);
                }
                first = next.saturating_add(1);
            }
            if libc::fork() == 0 {
                let _ = rustix::io::read(&wait, &mut [0]);
            }
            libc::_exit(0);
        }
        child
    };
    if let Some(child) = Pid::from_raw(child.max(0)) {
        let _ = waitpid(Some(child), WaitOptions::empty());
    }
    drop((descriptors, release));
}
