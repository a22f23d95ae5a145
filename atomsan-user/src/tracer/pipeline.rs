//! The two threads between the kernel's ring and the report.

use std::sync::Arc;
use std::sync::mpsc::Receiver;
use std::thread::{Builder, JoinHandle};

use anyhow::{Result, anyhow};
use ringbuf::HeapRb;
use ringbuf::traits::Split;

use super::consumer::Consumer;
use super::drain::{Drain, Queue};
use super::image::{Hooks, Message};
use super::interpret::Counts;
use super::kernel::Output;

/// Lets the engine pause to name a violation, for about a tenth of a second at full rate.
const QUEUE_MESSAGES: usize = 1 << 17;
/// A target with more busy threads than there are cores must not starve its own consumer.
const NICENESS: i32 = -10;

pub struct Pipeline {
    drain: JoinHandle<Result<()>>,
    engine: JoinHandle<Counts>,
}

impl Pipeline {
    /// It runs until the sender of `image_changes` is dropped.
    pub fn start(
        output: Output,
        image_changes: Receiver<Message>,
        consumer: Consumer,
        hooks: Arc<Hooks>,
    ) -> Result<Self> {
        let (messages, receiver) = HeapRb::new(QUEUE_MESSAGES).split();
        let engine = spawn("engine", move || consumer.run(receiver))?;
        let queue = Queue {
            messages,
            reader: engine.thread().clone(),
        };
        let drain = Drain::new(image_changes, queue, hooks);
        Ok(Self {
            drain: spawn("drain", move || drain.run(output))?,
            engine,
        })
    }

    pub fn has_failed(&self) -> bool {
        self.drain.is_finished() || self.engine.is_finished()
    }

    pub fn join(self) -> Result<Counts> {
        let failed = |_| anyhow!("a thread of the tracer panicked");
        self.drain.join().map_err(failed)??;
        self.engine.join().map_err(failed)
    }
}

fn spawn<T: Send + 'static>(
    name: &str,
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<JoinHandle<T>> {
    Ok(Builder::new().name(name.into()).spawn(move || {
        // Without the right to, it runs at the usual priority.
        let _ = rustix::process::setpriority_process(Some(rustix::thread::gettid()), NICENESS);
        work()
    })?)
}
