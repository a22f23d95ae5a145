//! The thread that empties the kernel's ring: it unwinds, merges, and feeds the engine's thread.
//!
//! When the engine falls behind, this thread waits and the kernel's ring overflows, which is
//! counted. So memory stays bounded, and the target never waits.

use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{Receiver, TryRecvError};
use std::thread::Thread;
use std::time::Duration;

use anyhow::Result;
use atomsan_common::probe::{Header, kind};
use hashbrown::HashMap;
use ringbuf::HeapProd;
use ringbuf::traits::{Observer, Producer};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use super::image::{Hit, Hooks, Image, ImageId, Message};
use super::kernel::Output;
use super::merge::Merger;
use super::plan::Plan;
use super::stack::Unwinder;

/// The probes wake this thread only when the ring is filling.
const POLL: Duration = Duration::from_millis(5);
const ROUND: usize = 1024;

pub struct Drain {
    /// [`Message::Changed`] and [`Message::Ended`]. It closes when the probes have stopped.
    image_changes: Receiver<Message>,
    stopping: bool,
    /// Ends to pass on once all that came before them has been read.
    ends: Vec<Message>,
    images: HashMap<ImageId, (Arc<Image>, Unwinder)>,
    gates: HashMap<u32, Gate>,
    merger: Merger<Hit>,
    engine: Queue,
    hooks: Arc<Hooks>,
}

/// The probes in one module of one image.
struct Gate {
    image: ImageId,
    plan: Arc<Plan>,
    /// The bias of the latest hit, at which the image is known to have a module.
    bias: Option<u64>,
}

/// The queue to the engine's thread.
pub struct Queue {
    pub messages: HeapProd<Message>,
    pub reader: Thread,
}

impl Queue {
    fn send(&mut self, mut message: Message) {
        while let Err(refused) = self.messages.try_push(message)
            && self.messages.read_is_held()
        {
            message = refused;
            self.reader.unpark();
            std::thread::sleep(Duration::from_millis(1));
        }
    }
}

impl Drain {
    pub fn new(image_changes: Receiver<Message>, engine: Queue, hooks: Arc<Hooks>) -> Self {
        Self {
            image_changes,
            stopping: false,
            ends: Vec::new(),
            images: HashMap::new(),
            gates: HashMap::new(),
            merger: Merger::default(),
            engine,
            hooks,
        }
    }

    pub fn run(mut self, output: Output) -> Result<()> {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()?;
        let result = runtime.block_on(self.read_until_stopped(output));
        let reader = self.engine.reader.clone();
        drop(self);
        reader.unpark();
        result
    }

    async fn read_until_stopped(&mut self, Output { mut ring, mut log }: Output) -> Result<()> {
        // SAFETY: `ring` owns the descriptor, and is dropped after this.
        let readiness =
            unsafe { AsyncFd::register_with_interest(ring.as_raw_fd(), Interest::READABLE) }?;
        loop {
            self.take_image_changes();
            let (ends, stopping) = (self.ends.len(), self.stopping);
            let mut count = 0;
            while count < ROUND
                && let Some(record) = ring.next()
            {
                self.record(&record);
                count += 1;
            }
            self.merger
                .release(|hit| self.engine.send(Message::Hit(hit)));
            if count == ROUND {
                self.engine.reader.unpark();
                continue;
            }
            // Reading also stops at a record that is still being written.
            let empty = poll(
                &mut [PollFd::new(&ring, PollFlags::IN)],
                Some(&Timespec::default()),
            ) == Ok(0);
            if empty {
                self.merger
                    .release(|hit| self.engine.send(Message::Hit(hit)));
                self.pass_on_ends(ends);
            }
            self.engine.reader.unpark();
            log.flush();
            if empty && stopping {
                return Ok(());
            }
            if let Ok(ready) = tokio::time::timeout(POLL, readiness.readable()).await {
                ready?.clear_ready();
            }
        }
    }

    fn take_image_changes(&mut self) {
        loop {
            match self.image_changes.try_recv() {
                Ok(Message::Changed(image)) => self.change(image),
                Ok(end) => self.ends.push(end),
                Err(error) => return self.stopping = error == TryRecvError::Disconnected,
            }
        }
    }

    fn change(&mut self, image: Arc<Image>) {
        let gates = image.gates.iter().map(|(gate, plan)| {
            (
                *gate,
                Gate {
                    image: image.id,
                    plan: plan.clone(),
                    bias: None,
                },
            )
        });
        self.gates.extend(gates);
        let (known, unwinder) = self.images.entry(image.id).or_default();
        *known = image.clone();
        unwinder.forget_code();
        self.engine.send(Message::Changed(image));
    }

    fn pass_on_ends(&mut self, count: usize) {
        for end in self.ends.drain(..count) {
            if let Message::Ended { image, .. } = end {
                self.images.remove(&image);
                self.gates.retain(|_, gate| gate.image != image);
            }
            self.engine.send(end);
        }
    }

    /// Whether a probe's hit is to be interpreted.
    ///
    /// Probes belong to a file, so they go on firing when `exec` or `dlopen` maps that file at a
    /// new address. Until the supervisor has caught up, such a hit cannot be unwound or named.
    fn is_event(&mut self, header: &Header, stack: &[u8]) -> Option<bool> {
        let gate = self.gates.get(&header.gate)?;
        let bias = header
            .ip
            .wrapping_sub(gate.plan.probes.get(header.site as usize)?.vaddr);
        let caller = stack
            .first_chunk()
            .map(|&it| u64::from_le_bytes(it).wrapping_sub(bias));
        if caller.is_some_and(|caller| gate.plan.nesting.iter().any(|it| it.contains(&caller))) {
            return Some(false);
        }
        if gate.bias != Some(bias) {
            let gate = self.gates.get_mut(&header.gate)?;
            let (image, _) = self.images.get(&gate.image)?;
            if !image.space.modules().iter().any(|it| it.bias == bias) {
                image.usage.moved.store(true, Relaxed);
                return Some(false);
            }
            gate.bias = Some(bias);
        }
        Some(true)
    }

    fn count(&self, header: &Header) {
        let probe = self
            .gates
            .get(&header.gate)
            .and_then(|it| it.plan.probes.get(header.site as usize));
        let counter = match header.kind {
            kind::SITE if probe.is_some_and(|it| it.is_stepped) => &self.hooks.stepped_hits,
            kind::WATCH => &self.hooks.stepped_hits,
            kind::RECHECK | kind::NAME => return,
            _ => &self.hooks.emulated_hits,
        };
        counter.fetch_add(1, Relaxed);
    }

    fn record(&mut self, record: &[u8]) -> Option<()> {
        let (header, memory) = record.split_at_checked(size_of::<Header>())?;
        // SAFETY: the slice has a header's size, and any bytes make a valid one.
        let header = unsafe { header.as_ptr().cast::<Header>().read_unaligned() };
        if header.kind == kind::LOADER {
            if header.gate == self.hooks.exit_gate.load(Relaxed) {
                self.hooks.called_exit.store(true, Relaxed);
            } else {
                self.hooks.loader_hits.fetch_add(1, Relaxed);
            }
            return None;
        }
        // A change must take effect before any record that was written after it.
        self.take_image_changes();
        self.count(&header);
        if header.kind == kind::SITE && !self.is_event(&header, memory)? {
            return None;
        }
        let Gate { image, plan, .. } = self.gates.get(&header.gate)?;
        let mut hit = Hit {
            header,
            image: *image,
            stack: 0,
        };
        if header.kind == kind::FREE {
            let (image, _) = self.images.get(image)?;
            image.usage.frees.fetch_add(1, Relaxed);
        }
        if !memory.is_empty() {
            let frameless = match header.kind {
                kind::SITE => plan.probes.get(header.site as usize)?.frameless,
                other => other == kind::RECHECK,
            };
            let (image, unwinder) = self.images.get_mut(image)?;
            let memory = memory.get(..header.stack_len.into())?;
            let (id, new) = unwinder.unwind(&image.space, &header, memory, frameless);
            if let Some(stack) = new {
                self.engine.send(Message::Stack(image.id, stack));
            }
            hit.stack = id;
        }
        self.merger.push(header.cpu as usize, header.time, hit);
        Some(())
    }
}
