//! One thread: its state, its transactions, and its start and end.

use atomsan_common::model::{Context, Rules, SyncState};
use atomsan_engine::{Kind, Label, Location, ObjectId, Op, ThreadId};
use hashbrown::HashMap;

use super::ProcessState;

use super::candidates::LockCall;
use super::frames::ProbedFrames;
use super::locks::Request;
use crate::tracer::image::Hit;

use crate::tracer::stack::StackId;

pub(super) type Threads = HashMap<u64, Option<Box<Thread>>>;

pub(super) struct Thread {
    /// The probes' id for it.
    pub key: u64,
    pub id: ThreadId,
    pub handle: u64,
    pub frames: ProbedFrames,
    /// Open scopes that are tied to no frame.
    pub regions: u32,
    /// Open scopes of both kinds.
    pub depth: u32,
    pub requests: Vec<Request>,
    pub sync: SyncState<Location>,
    /// That of its latest synchronisation.
    pub context: Context,
    /// Whether its latest call into a library has ended a critical section.
    pub has_released_in_call: bool,
    /// Where it last called `pthread_create`.
    pub creating: Location,
    /// A lock of the program's own whose release was seen too late, and has been counted.
    pub released_early: Option<u64>,
    /// The stack and stack pointer of its latest attempt on a lock.
    pub last_lock: (StackId, u64),
    pub previous: Option<Hit>,
    /// Its latest releases, latest first. Kept only in a hunt.
    pub released: Vec<LockCall>,
    /// Whether it has had a hit since events were last missed.
    pub was_seen: bool,
    /// The locks that it has asked for inside an allocator, latest first.
    pub allocator_locks: Vec<u64>,
}

impl Thread {
    pub fn new(key: u64, id: ThreadId) -> Self {
        Self {
            key,
            id,
            handle: 0,
            frames: ProbedFrames::default(),
            regions: 0,
            depth: 0,
            requests: Vec::new(),
            sync: SyncState::default(),
            context: Context::default(),
            has_released_in_call: false,
            creating: Location::default(),
            released_early: None,
            last_lock: (0, 0),
            previous: None,
            released: Vec::new(),
            was_seen: false,
            allocator_locks: Vec::new(),
        }
    }
}

/// A thread, while one of its hits is interpreted.
pub(super) struct CurrentThread<'a> {
    pub thread: &'a mut Thread,
    pub others: &'a mut Threads,
    pub process: &'a mut ProcessState,
}

pub(super) fn exit(key: u64, others: &mut Threads, process: &mut ProcessState) {
    if let Some(mut thread) = others.remove(&key).flatten() {
        let mut current = CurrentThread {
            thread: &mut thread,
            others,
            process,
        };
        current.grant_last_requests();
        current.emit(Op::Exit, Location::default());
    }
}

impl CurrentThread<'_> {
    #[inline]
    pub fn emit(&mut self, op: Op, location: Location) {
        self.process.emit(self.thread.id, op, location);
    }

    pub fn begin(&mut self, label: Label, location: Location) {
        if self.thread.depth == 0 {
            self.leave_library();
            self.process.counts.transactions += 1;
        }
        if let Some(finder) = &mut self.process.finder {
            finder.count_run(label);
        }
        self.thread.depth += 1;
        self.emit(Op::Begin(label), location);
    }

    pub fn end(&mut self, location: Location) {
        if self.thread.depth == 1 {
            self.leave_library();
            self.at(location).confirm();
        }
        self.thread.depth -= 1;
        self.emit(Op::End, location);
    }

    /// Emits a read or a write, unless the config ignores the object or the code that the thread is in.
    pub fn touch(&mut self, object: u64, op: impl FnOnce(ObjectId) -> Op, location: Location) {
        let op = op(ObjectId(object));
        if self.counts(op) {
            self.leave_library();
            self.at(location).confirm();
            self.emit_on(object, op, location);
        }
    }

    fn counts(&self, op: Op) -> bool {
        self.process
            .policy
            .counts(Kind::of(&op), self.thread.frames.is_hidden())
    }

    pub fn emit_on(&mut self, object: u64, op: Op, location: Location) {
        if !self
            .process
            .image
            .ignored
            .iter()
            .any(|range| range.contains(&object))
        {
            self.process.remember(object);
            if Kind::of(&op).is_acquire() {
                self.process.naming.note_acquire(object, location);
            }
            self.process.counts.touched |= self.thread.depth > 0;
            self.emit(op, location);
        }
    }

    /// Emits a fork or a join.
    fn emit_between_threads(&mut self, op: Op, location: Location) {
        if self.counts(op) {
            self.leave_library();
            self.at(location).confirm();
            self.emit(op, location);
        }
    }

    pub fn fork(&mut self, child: ThreadId) {
        let location = std::mem::take(&mut self.thread.creating);
        self.emit_between_threads(Op::Fork(child), location);
    }

    pub fn join(&mut self, child: ThreadId, location: Location) {
        // The kernel may wake the joiner before it reports the exit.
        let mut others = self.others.values().flatten();
        if let Some(key) = others
            .find(|other| other.id == child)
            .map(|other| other.key)
        {
            exit(key, self.others, self.process);
        }
        self.emit_between_threads(Op::Join(child), location);
    }
}
