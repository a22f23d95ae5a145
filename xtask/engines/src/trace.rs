//! A trace in memory, in the plain form that all the algorithms take.

use atomsan_engine::{Engine, Event, Label, Location, Mode, ObjectId, Op, ThreadId};
use hashbrown::{HashMap, HashSet};

/// Well-formed, with every transaction ended, only the operations of STD, and dense ids.
#[derive(Debug)]
pub struct Trace {
    pub events: Vec<Event>,
    pub threads: usize,
    pub objects: usize,
}

#[derive(Clone, Default)]
struct Thread {
    depth: u32,
    has_run: bool,
    is_forked: bool,
    is_joined: bool,
}

#[derive(Default)]
struct Normaliser {
    thread_ids: HashMap<ThreadId, ThreadId>,
    /// Keyed by whether it is a lock, too.
    object_ids: HashMap<(ObjectId, bool), ObjectId>,
    threads: Vec<Thread>,
    /// Who holds each lock, and how many times.
    holders: HashMap<ObjectId, (ThreadId, u32)>,
}

impl Trace {
    /// What is ill-formed becomes [`Op::Other`], and a range becomes its first byte.
    pub fn new(events: impl IntoIterator<Item = Event>) -> Self {
        let mut normaliser = Normaliser::default();
        let mut events: Vec<Event> = events
            .into_iter()
            .filter_map(|it| normaliser.event(it))
            .collect();
        for (id, thread) in (0..).map(ThreadId).zip(&normaliser.threads) {
            let end = Event {
                thread: id,
                op: Op::End,
                location: Location(0),
            };
            events.extend(std::iter::repeat_n(end, thread.depth as usize));
        }
        Self {
            events,
            threads: normaliser.threads.len(),
            objects: normaliser.object_ids.len(),
        }
    }

    /// Drops the scopes that are violated, until none is, so that every algorithm reads to the end.
    /// The scopes inside a dropped one become transactions.
    pub fn refine(&mut self) {
        loop {
            let mut engine = Engine::new(Mode::Serializability);
            let violations = self
                .events
                .iter()
                .filter_map(|&event| engine.process(event));
            let begins: HashSet<u64> = violations
                .filter_map(|it| Some(it.closing().transaction?.begin))
                .collect();
            if begins.is_empty() {
                return;
            }
            self.drop_scopes(&begins);
        }
    }

    fn drop_scopes(&mut self, begins: &HashSet<u64>) {
        let mut scopes = vec![Vec::new(); self.threads];
        let mut number = 0;
        self.events.retain(|event| {
            number += 1;
            let is_kept = &mut scopes[event.thread.0 as usize];
            match event.op {
                Op::Begin(_) => *is_kept.push_mut(!begins.contains(&number)),
                Op::End => is_kept.pop() == Some(true),
                _ => true,
            }
        });
    }
}

impl Normaliser {
    fn event(&mut self, event: Event) -> Option<Event> {
        let thread = self.thread_id(event.thread);
        let state = &mut self.threads[thread.0 as usize];
        if state.is_joined {
            return None;
        }
        state.has_run = true;
        Some(Event {
            thread,
            op: self.op(thread, event.op).unwrap_or(Op::Other),
            ..event
        })
    }

    fn op(&mut self, thread: ThreadId, op: Op) -> Option<Op> {
        let depth = &mut self.threads[thread.0 as usize].depth;
        match op {
            Op::Begin(_) => {
                *depth += 1;
                Some(Op::Begin(Label(0)))
            }
            Op::End => {
                *depth = depth.checked_sub(1)?;
                Some(Op::End)
            }
            Op::Read(id) | Op::ReadRange { first: id, .. } => {
                Some(Op::Read(self.object_id(id, false)))
            }
            Op::Write(id) | Op::WriteRange { first: id, .. } => {
                Some(Op::Write(self.object_id(id, false)))
            }
            Op::Acquire(lock) => {
                let (holder, count) = self.holders.entry(lock).or_default();
                (*count == 0 || *holder == thread)
                    .then(|| (*holder, *count) = (thread, *count + 1))?;
                Some(Op::Acquire(self.object_id(lock, true)))
            }
            Op::Release(lock) => {
                let (_, count) = self
                    .holders
                    .get_mut(&lock)
                    .filter(|(holder, _)| *holder == thread)?;
                *count = count.checked_sub(1)?;
                Some(Op::Release(self.object_id(lock, true)))
            }
            Op::Fork(child) => {
                let child = self.thread_id(child);
                let state = &mut self.threads[child.0 as usize];
                (!state.has_run && !std::mem::replace(&mut state.is_forked, true))
                    .then_some(Op::Fork(child))
            }
            Op::Join(child) => {
                let child = self.thread_id(child);
                let state = &mut self.threads[child.0 as usize];
                (child != thread && state.has_run && state.depth == 0)
                    .then(|| state.is_joined = true)?;
                Some(Op::Join(child))
            }
            _ => None,
        }
    }

    fn thread_id(&mut self, thread: ThreadId) -> ThreadId {
        *self.thread_ids.entry(thread).or_insert_with(|| {
            self.threads.push(Thread::default());
            ThreadId(self.threads.len() as u32 - 1)
        })
    }

    fn object_id(&mut self, object: ObjectId, is_lock: bool) -> ObjectId {
        let next = ObjectId(self.object_ids.len() as u64);
        *self.object_ids.entry((object, is_lock)).or_insert(next)
    }
}
