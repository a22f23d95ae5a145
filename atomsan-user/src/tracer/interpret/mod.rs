//! From the probe hits of one process to the engine's events.

mod backoff;
mod calls;
mod code;
mod frames;
mod lifetimes;
mod locks;
mod naming;
mod private;
mod steps;
mod thread;
mod watch;

use std::sync::Arc;

use atomsan_common::probe::kind;
use atomsan_engine::{Event, Label, Location, Op, ThreadId};
use hashbrown::HashMap;

use super::image::{Hit, Image};
use super::plan::Plan;
use super::refine::Refinement;
use super::stack::{Call, StackId};

use crate::config::{Config, Waits};
use crate::sink::Stream;
use code::Code;
use lifetimes::Touched;
use locks::Holders;
use naming::Naming;
use thread::{Acting, Thread};

/// What was seen, over all processes.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    pub hits: u64,
    pub transactions: u64,
    /// Whether any transaction touched a lock or a variable.
    pub touched: bool,
    /// Whether anything touched an object that is no global.
    pub touched_unnamed: bool,
}

impl std::ops::AddAssign for Tally {
    fn add_assign(&mut self, other: Self) {
        self.hits += other.hits;
        self.transactions += other.transactions;
        self.touched |= other.touched;
        self.touched_unnamed |= other.touched_unnamed;
    }
}

/// A gate's plan, with this process's ids for its labels.
struct Gate {
    id: u32,
    plan: Arc<Plan>,
    labels: Vec<Label>,
}

pub struct Process {
    /// By the probes' id. They are few and searched on every hit.
    gates: Vec<Gate>,
    /// By the probes' id. The one that is acting is taken out of its place.
    threads: HashMap<u64, Option<Box<Thread>>>,
    shared: Shared,
}

/// All of a process but its threads.
struct Shared {
    image: Arc<Image>,
    stream: Stream,
    naming: Naming,
    holders: Holders,
    touched: Touched,
    /// Whether each stack is inside an allocator.
    allocating: HashMap<StackId, bool>,
    /// The thread behind each `pthread_t`.
    handles: HashMap<u64, ThreadId>,
    threads_seen: u32,
    waits: Waits,
    lock_conflicts: bool,
    refinement: Option<Refinement>,
    tally: Tally,
}

impl Shared {
    #[inline]
    fn emit(&mut self, thread: ThreadId, op: Op, location: Location) {
        self.stream.event(
            Event {
                thread,
                op,
                location,
            },
            &mut self.naming,
        );
    }

    fn new_thread(&mut self, key: u64) -> Box<Thread> {
        self.threads_seen += 1;
        Box::new(Thread::new(key, ThreadId(self.threads_seen - 1)))
    }
}

impl Process {
    pub fn new(config: &Config, stream: Stream, refinement: Option<Refinement>) -> Self {
        Self {
            gates: Vec::new(),
            threads: HashMap::new(),
            shared: Shared {
                image: Arc::default(),
                stream,
                naming: Naming::default(),
                holders: Holders::default(),
                touched: Touched::default(),
                allocating: HashMap::new(),
                handles: HashMap::new(),
                threads_seen: 0,
                waits: config.waits,
                lock_conflicts: config.lock_conflicts,
                refinement,
                tally: Tally::default(),
            },
        }
    }

    pub fn change(&mut self, image: Arc<Image>) {
        if image.restarts != self.shared.image.restarts {
            self.gap(0);
        }
        let naming = &mut self.shared.naming;
        naming.code = Code::new(image.space.clone());
        let gates = image.gates.iter().map(|(id, plan)| Gate {
            id: *id,
            plan: plan.clone(),
            labels: plan.labels.iter().map(|name| naming.label(name)).collect(),
        });
        self.gates = gates.collect();
        self.shared.allocating.clear();
        self.shared.image = image;
    }

    pub fn add_stack(&mut self, stack: Box<[Call]>) {
        self.shared.naming.stacks.push(stack);
    }

    pub fn hit(&mut self, hit: &Hit) {
        let header = &hit.header;
        match header.kind {
            kind::EXIT => self.exit(header.thread),
            kind::FREE => self.free(hit),
            kind::SPAWN => self.spawn(hit),
            kind::RECHECK => self.act(hit, |acting, _| acting.recheck(hit)),
            kind::WATCH => self.act(hit, |acting, _| acting.watch(hit)),
            _ => self.act(hit, |acting, gates| {
                if let Some(gate) = gates.iter().find(|gate| gate.id == header.gate) {
                    acting.site(hit, &gate.plan.sites[header.site as usize], &gate.labels);
                }
            }),
        }
    }

    fn act(&mut self, hit: &Hit, action: impl FnOnce(&mut Acting, &[Gate])) {
        let (key, shared) = (hit.header.thread, &mut self.shared);
        let known = self.threads.entry(key).or_default().take();
        let mut thread = known.unwrap_or_else(|| shared.new_thread(key));
        if thread.handle != hit.header.handle {
            thread.handle = hit.header.handle;
            shared.handles.insert(thread.handle, thread.id);
        }
        shared.tally.hits += 1;
        let mut acting = Acting {
            thread: &mut thread,
            others: &mut self.threads,
            process: shared,
        };
        action(&mut acting, &self.gates);
        self.threads.insert(key, Some(thread));
    }

    fn spawn(&mut self, hit: &Hit) {
        self.act(hit, |acting, _| {
            let mut child = acting.process.new_thread(hit.header.value);
            child.handle = hit.header.detail;
            acting.process.handles.insert(child.handle, child.id);
            acting.fork(child.id);
            acting.others.insert(child.key, Some(child));
        });
    }

    fn exit(&mut self, key: u64) {
        thread::exit(key, &mut self.threads, &mut self.shared);
    }

    /// Forgets all that the missing events may have changed.
    pub fn gap(&mut self, lost: u64) {
        self.shared.stream.gap(lost);
        self.shared.holders = Holders::default();
        self.shared.handles.clear();
        for thread in self.threads.values_mut().flatten() {
            **thread = Thread::new(thread.key, thread.id);
        }
    }

    /// Updates the reporter's count, and returns what was seen since the last call.
    pub fn publish(&mut self) -> Tally {
        self.shared.stream.publish();
        std::mem::take(&mut self.shared.tally)
    }

    /// A thread that took a lock and then hung, or that atomsan is leaving, has it by now.
    pub fn finish(mut self) -> Tally {
        let mut keys: Vec<_> = self.threads.keys().copied().collect();
        keys.sort_unstable();
        for key in keys {
            if let Some(mut thread) = self.threads.remove(&key).flatten() {
                let (others, process) = (&mut self.threads, &mut self.shared);
                Acting {
                    thread: &mut thread,
                    others,
                    process,
                }
                .grant_last_requests();
            }
        }
        let Shared {
            stream,
            mut naming,
            tally,
            ..
        } = self.shared;
        stream.finish(&mut naming);
        tally
    }
}
