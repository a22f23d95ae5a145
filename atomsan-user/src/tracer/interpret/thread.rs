//! One thread: its locks, its transactions, and its start and end.

use atomsan_engine::{Label, Location, ObjectId, Op, ThreadId};
use hashbrown::HashMap;

use super::ProcessState;
use super::backoff::Backoff;
use super::frames::ProbedFrames;
use super::locks::Request;
use crate::tracer::image::Hit;
use crate::tracer::plan::LockKind;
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
    pub backoff: Backoff,
    /// Where it last called `pthread_create`.
    pub creating: Location,
    /// A lock of the program's own whose release was seen too late, and has been counted.
    pub released_early: Option<u64>,
    /// The stack and stack pointer of its latest attempt on a lock.
    pub last_lock: (StackId, u64),
    pub previous: Option<Hit>,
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
            backoff: Backoff::default(),
            creating: Location::default(),
            released_early: None,
            last_lock: (0, 0),
            previous: None,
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
            self.process.counts.transactions += 1;
            self.thread.backoff = Backoff::default();
        }
        self.thread.depth += 1;
        self.emit(Op::Begin(label), location);
    }

    pub fn end(&mut self, location: Location) {
        self.thread.depth -= 1;
        self.emit(Op::End, location);
    }

    /// Starts the open transaction afresh.
    pub fn split(&mut self, location: Location) {
        self.thread.backoff = Backoff::default();
        self.emit(Op::Split, location);
    }

    /// Emits an event on `object`, unless the config ignores it or the code that the thread is in.
    pub fn touch(&mut self, object: u64, op: impl FnOnce(ObjectId) -> Op, location: Location) {
        if !self.thread.frames.is_hidden() {
            self.touch_anywhere(object, op(ObjectId(object)), location);
        }
    }

    fn touch_anywhere(&mut self, object: u64, op: Op, location: Location) {
        use Op::{Acquire, AcquireShared, Release, ReleaseShared};
        if self
            .process
            .image
            .ignored
            .iter()
            .any(|range| range.contains(&object))
        {
            return;
        }
        self.process.remember(object);
        self.process.counts.touched |= self.thread.depth > 0;
        let is_lock = matches!(
            op,
            Acquire(_) | Release(_) | AcquireShared(_) | ReleaseShared(_)
        );
        self.emit(
            if is_lock && !self.process.lock_conflicts {
                Op::Other
            } else {
                op
            },
            location,
        );
        if self.thread.depth > 0 && self.thread.backoff.completes(op) {
            self.split(location);
        }
    }

    pub fn request(&mut self, lock: u64, kind: LockKind, location: Location, after_wait: bool) {
        if let Some(known) = self
            .thread
            .requests
            .iter_mut()
            .find(|known| known.lock == lock)
        {
            known.times += u32::from(kind != LockKind::Spin);
            return;
        }
        let hidden = self.thread.frames.is_hidden();
        self.thread.requests.push(Request {
            lock,
            kind,
            location,
            times: 1,
            hidden,
            after_wait,
        });
    }

    /// The thread has done something else, so it got what it asked for.
    #[inline]
    pub fn grant_requests(&mut self) {
        self.grant_where(|current, request| {
            let alive = |holder| current.others.contains_key(&holder);
            !current
                .process
                .holders
                .block(request, current.thread.key, alive)
        });
    }

    /// The thread will do nothing else. It may have crashed holding a lock, or been killed waiting.
    pub fn grant_last_requests(&mut self) {
        self.grant_where(|current, request| {
            !request.after_wait
                && !current
                    .process
                    .holders
                    .block(request, current.thread.key, |_| true)
        });
    }

    #[inline]
    fn grant_where(&mut self, granted: impl Fn(&Self, &Request) -> bool) {
        while let Some(index) = self.thread.requests.iter().position(|it| granted(self, it)) {
            let Request {
                lock,
                kind,
                location,
                times,
                hidden,
                ..
            } = self.thread.requests.remove(index);
            self.process.holders.acquire(lock, kind, self.thread.key);
            let op = match kind {
                LockKind::Reader => Op::AcquireShared(ObjectId(lock)),
                _ => Op::Acquire(ObjectId(lock)),
            };
            for _ in 0..if hidden { 0 } else { times } {
                self.touch_anywhere(lock, op, location);
            }
        }
    }

    /// An acquire whose success was seen.
    pub fn acquire(&mut self, lock: u64, kind: LockKind, location: Location) {
        self.request(lock, kind, location, false);
        self.grant_where(|_, request| request.lock == lock);
    }

    pub fn release(&mut self, lock: u64, op: fn(ObjectId) -> Op, location: Location) {
        // Whoever else seemed to hold it, a thread that asked for it and now releases it had it.
        self.grant_where(|_, request| request.lock == lock);
        if self.process.holders.release(lock, self.thread.key) {
            self.touch(lock, op, location);
        }
    }

    /// The program's own unlock may be probed only after its first instruction, which can be the
    /// one that frees the lock. The next holder's acquire then proves the release.
    pub fn acquire_custom(&mut self, lock: u64, location: Location) {
        let holder = self
            .process
            .holders
            .acquire(lock, LockKind::Mutex, self.thread.key);
        if let Some(mut thread) = holder.and_then(|key| self.others.get_mut(&key)?.take()) {
            thread.released_early = Some(lock);
            let (others, process) = (&mut *self.others, &mut *self.process);
            CurrentThread {
                thread: &mut thread,
                others,
                process,
            }
            .touch(lock, Op::Release, Location::default());
            self.others.insert(thread.key, Some(thread));
        }
        self.thread.released_early.take_if(|early| *early == lock);
        self.touch(lock, Op::Acquire, location);
    }

    pub fn release_custom(&mut self, lock: u64, location: Location) {
        if self
            .thread
            .released_early
            .take_if(|early| *early == lock)
            .is_none()
        {
            self.release(lock, Op::Release, location);
        }
    }

    pub fn fork(&mut self, child: ThreadId) {
        let location = std::mem::take(&mut self.thread.creating);
        if !self.thread.frames.is_hidden() {
            self.emit(Op::Fork(child), location);
        }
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
        if !self.thread.frames.is_hidden() {
            self.emit(Op::Join(child), location);
        }
    }
}
