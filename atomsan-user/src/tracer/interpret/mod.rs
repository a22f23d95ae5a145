//! From the probe hits of one process to the engine's events.

mod calls;
mod candidates;
mod code;
mod frames;
mod library;
mod lifetimes;
mod locks;
mod naming;
mod private;
mod steps;
mod sync;
mod thread;
mod thread_names;
mod watch;

use std::sync::Arc;

use atomsan_common::model::Policy;
use atomsan_common::probe::kind;
use atomsan_engine::{Event, Label, Location, Op, ThreadId};
use hashbrown::HashMap;

use super::image::{Hit, Image};
use super::plan::Plan;
use super::refine::Refinement;
use super::stack::{Call, StackId};

use crate::config::Resolver;
use crate::sink::Stream;
pub use candidates::Finder;
use code::Code;
use library::Contexts;
use lifetimes::Touched;
use locks::Holders;
use naming::Naming;
use thread::{CurrentThread, Thread};

/// What was seen, over all processes.
#[derive(Clone, Copy, Debug, Default)]
pub struct Counts {
    pub hits: u64,
    pub transactions: u64,
    /// Whether any transaction touched a lock or a variable.
    pub touched: bool,
    /// Whether anything touched an object that is no global.
    pub touched_unnamed: bool,
    /// Whether a thread was on a fiber, or went to one, inside a transaction.
    pub switched_stacks: bool,
}

impl std::ops::AddAssign for Counts {
    fn add_assign(&mut self, other: Self) {
        self.hits += other.hits;
        self.transactions += other.transactions;
        self.touched |= other.touched;
        self.switched_stacks |= other.switched_stacks;
        self.touched_unnamed |= other.touched_unnamed;
    }
}

/// A gate's plan, with this process's ids for its labels.
struct Gate {
    id: u32,
    plan: Arc<Plan>,
    labels: Vec<Label>,
}

/// Turns the hits of one process into events.
pub struct Interpreter {
    /// By the probes' id. They are few and searched on every hit.
    gates: Vec<Gate>,
    /// By the probes' id. The thread whose hit is being interpreted is taken out meanwhile.
    threads: HashMap<u64, Option<Box<Thread>>>,
    shared: ProcessState,
}

/// All of a process but its threads.
struct ProcessState {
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
    policy: Policy,
    resolver: Resolver,
    contexts: Contexts,
    refinement: Option<Refinement>,
    finder: Option<Finder>,
    counts: Counts,
}

impl ProcessState {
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
        let id = ThreadId(self.threads_seen);
        self.naming.threads.add(id, key, Location::default());
        self.threads_seen += 1;
        Box::new(Thread::new(key, id))
    }
}

impl Interpreter {
    pub fn new(
        resolver: &Resolver,
        stream: Stream,
        refinement: Option<Refinement>,
        finder: Option<Finder>,
    ) -> Self {
        Self {
            gates: Vec::new(),
            threads: HashMap::new(),
            shared: ProcessState {
                image: Arc::default(),
                stream,
                naming: Naming::default(),
                holders: Holders::default(),
                touched: Touched::default(),
                allocating: HashMap::new(),
                handles: HashMap::new(),
                threads_seen: 0,
                policy: resolver.config().policy(),
                resolver: resolver.clone(),
                contexts: Contexts::default(),
                refinement,
                finder,
                counts: Counts::default(),
            },
        }
    }

    pub fn change(&mut self, image: Arc<Image>) {
        if image.restarts != self.shared.image.restarts {
            self.restart();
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
        self.shared.contexts = Contexts::default();
        self.shared.image = image;
    }

    pub fn add_stack(&mut self, stack: Box<[Call]>) {
        self.shared.naming.stacks.push(stack);
    }

    pub fn hit(&mut self, hit: &Hit) {
        let header = &hit.header;
        self.shared.stream.set_time(header.time);
        match header.kind {
            kind::EXIT => self.exit(header.thread),
            kind::FREE => self.free(hit),
            kind::NAME => self.shared.naming.threads.rename(header),
            kind::SPAWN => self.spawn(hit),
            kind::RECHECK => self.with_thread(hit, |current, _| current.recheck(hit)),
            kind::WATCH => self.with_thread(hit, |current, _| current.watch(hit)),
            _ => self.with_thread(hit, |current, gates| {
                if let Some(gate) = gates.iter().find(|gate| gate.id == header.gate) {
                    current.probe(hit, &gate.plan.probes[header.site as usize], &gate.labels);
                }
            }),
        }
    }

    fn with_thread(&mut self, hit: &Hit, action: impl FnOnce(&mut CurrentThread, &[Gate])) {
        let (key, shared) = (hit.header.thread, &mut self.shared);
        let known = self.threads.entry(key).or_default().take();
        let mut thread = known.unwrap_or_else(|| shared.new_thread(key));
        if thread.handle != hit.header.handle {
            thread.handle = hit.header.handle;
            shared.handles.insert(thread.handle, thread.id);
        }
        shared.counts.hits += 1;
        thread.was_seen = true;
        let mut current = CurrentThread {
            thread: &mut thread,
            others: &mut self.threads,
            process: shared,
        };
        action(&mut current, &self.gates);
        self.threads.insert(key, Some(thread));
    }

    fn spawn(&mut self, hit: &Hit) {
        self.with_thread(hit, |current, _| {
            let mut child = current.process.new_thread(hit.header.value);
            child.handle = hit.header.detail;
            current.process.handles.insert(child.handle, child.id);
            let threads = &mut current.process.naming.threads;
            threads.add(child.id, child.key, current.thread.creating);
            current.fork(child.id);
            current.others.insert(child.key, Some(child));
        });
    }

    fn exit(&mut self, key: u64) {
        thread::exit(key, &mut self.threads, &mut self.shared);
    }

    /// The probes were off. A thread that exited meanwhile would stay for ever, so those that have
    /// done nothing since the restart before this one are ended. One that lives on gets a new name.
    fn restart(&mut self) {
        let threads = self
            .threads
            .extract_if(|_, it| it.as_ref().is_some_and(|it| !it.was_seen));
        let idle: Vec<_> = threads.filter_map(|(_, thread)| thread).collect();
        self.gap(0);
        for thread in idle {
            self.shared.emit(thread.id, Op::Exit, Location::default());
        }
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
    pub fn publish(&mut self) -> Counts {
        self.shared.stream.publish();
        if let Some(finder) = &mut self.shared.finder {
            finder.publish(&mut self.shared.naming);
        }
        std::mem::take(&mut self.shared.counts)
    }

    /// A thread that took a lock and then hung, or that atomsan is leaving, has it by now.
    pub fn finish(mut self) -> Counts {
        let mut keys: Vec<_> = self.threads.keys().copied().collect();
        keys.sort_unstable();
        for key in keys {
            if let Some(mut thread) = self.threads.remove(&key).flatten() {
                let (others, process) = (&mut self.threads, &mut self.shared);
                CurrentThread {
                    thread: &mut thread,
                    others,
                    process,
                }
                .grant_last_requests();
            }
        }
        let counts = self.publish();
        self.shared.stream.finish(&mut self.shared.naming);
        counts
    }
}
