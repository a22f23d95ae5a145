//! Removing probes side by side. Each removal sleeps for a grace period, which they can share.

use std::os::fd::OwnedFd;
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;

const MAX_THREADS: usize = 64;

/// Closes descriptors in the background. Dropping it waits for all of them.
pub struct Closer {
    sender: Option<Sender<OwnedFd>>,
    queue: Arc<Mutex<Receiver<OwnedFd>>>,
    threads: Vec<JoinHandle<()>>,
}

impl Default for Closer {
    fn default() -> Self {
        let (sender, receiver) = mpsc::channel();
        Self {
            sender: Some(sender),
            queue: Arc::new(Mutex::new(receiver)),
            threads: Vec::new(),
        }
    }
}

impl Closer {
    pub fn close(&mut self, links: Vec<OwnedFd>) {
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
}

impl Drop for Closer {
    fn drop(&mut self) {
        self.sender = None;
        for thread in self.threads.drain(..) {
            let _ = thread.join();
        }
    }
}
