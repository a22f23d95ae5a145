//! The engine's thread: it checks each process's hits, and keeps the status line.

use std::time::{Duration, Instant};

use hashbrown::HashMap;
use ringbuf::HeapCons;
use ringbuf::traits::{Consumer as _, Observer};

use super::hunt::Hunt;
use super::image::{ImageId, Message};
use super::interpret::{Counts, Finder, Interpreter};
use super::refine::Refinement;
use crate::config::Resolver;
use crate::sink::Sink;

const STATUS_INTERVAL: Duration = Duration::from_millis(250);
/// How many messages to take before making their room free.
const BATCH: usize = 4096;

pub struct Consumer {
    resolver: Resolver,
    sink: Sink,
    refinement: Option<Refinement>,
    hunt: Option<Hunt>,
    processes: HashMap<ImageId, Interpreter>,
    /// How many of the lost records have been accounted for.
    lost: u64,
    total: Counts,
    /// When the status line was last drawn, and the hits by then.
    shown: (Instant, u64),
}

impl Consumer {
    pub fn new(
        resolver: Resolver,
        sink: Sink,
        refinement: Option<Refinement>,
        hunt: Option<Hunt>,
    ) -> Self {
        Self {
            resolver,
            sink,
            refinement,
            hunt,
            processes: HashMap::new(),
            lost: 0,
            total: Counts::default(),
            shown: (Instant::now(), 0),
        }
    }

    /// Runs until the sender is gone, who must unpark this thread when there is work.
    pub fn run(mut self, mut messages: HeapCons<Message>) -> Counts {
        loop {
            let open = messages.write_is_held();
            let taken = messages
                .pop_iter()
                .take(BATCH)
                .map(|it| self.take(it))
                .count();
            if self.shown.0.elapsed() >= STATUS_INTERVAL {
                self.show_status();
            }
            match taken {
                0 if open => std::thread::park_timeout(STATUS_INTERVAL),
                0 => return self.total,
                _ => {}
            }
        }
    }

    #[inline]
    fn take(&mut self, message: Message) {
        match message {
            Message::Hit(_) if self.sink.reporter().should_halt() => {}
            Message::Hit(hit) => {
                self.account_for(hit.header.lost);
                if let Some(process) = self.processes.get_mut(&hit.image) {
                    process.hit(&hit);
                }
            }
            Message::Stack(image, stack) => {
                if let Some(process) = self.processes.get_mut(&image) {
                    process.add_stack(stack);
                }
            }
            Message::Changed(image) => {
                let new = || {
                    Interpreter::new(
                        &self.resolver,
                        self.sink.open(),
                        self.refinement.clone(),
                        self.hunt
                            .clone()
                            .map(|hunt| Finder::new(hunt, self.resolver.clone())),
                    )
                };
                self.processes
                    .entry(image.id)
                    .or_insert_with(new)
                    .change(image);
            }
            Message::Ended { image, lost } => {
                self.account_for(lost);
                if let Some(process) = self.processes.remove(&image) {
                    self.total += process.finish();
                }
            }
        }
    }

    /// Nothing says whose records were lost, so every process has a gap. The first counts them.
    #[inline]
    fn account_for(&mut self, lost: u64) {
        if lost > self.lost {
            let mut new = lost - std::mem::replace(&mut self.lost, lost);
            for process in self.processes.values_mut() {
                process.gap(std::mem::take(&mut new));
            }
        }
    }

    fn show_status(&mut self) {
        for process in self.processes.values_mut() {
            self.total += process.publish();
        }
        let (then, before) = std::mem::replace(&mut self.shown, (Instant::now(), self.total.hits));
        let rate = (self.total.hits - before) as f64 / then.elapsed().as_secs_f64();
        let (transactions, violations) =
            (self.total.transactions, self.sink.reporter().violations());
        let lost = if self.lost > 0 {
            format!(", {} lost", self.lost)
        } else {
            String::new()
        };
        self.sink.reporter().status(format!(
            "{rate:.0} events/s, {transactions} transactions, {violations} violations{lost}"
        ));
    }
}
