//! What must come before a point in a thread, however its locks are handed out.

use atomsan_engine::{ObjectId, ThreadId};

/// Past this many threads, the earliest are folded into [`Past::floor`].
const MAX_THREADS: usize = 64;
const MAX_HOLDS: usize = 16;

/// One thread's hold on one lock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hold {
    pub lock: ObjectId,
    pub is_shared: bool,
    pub thread: ThreadId,
    /// The number of the acquire.
    pub since: u64,
}

impl Hold {
    /// Whether both cannot be held at once.
    pub fn excludes(&self, other: &Self) -> bool {
        self.lock == other.lock && self.since != other.since && !(self.is_shared && other.is_shared)
    }
}

/// A sparse vector clock over forks, joins and signals. Events are numbered from 1 in trace order.
#[derive(Clone, Debug, Default)]
pub struct Past {
    /// Every event up to this one comes before, whatever its thread.
    floor: u64,
    /// The latest event of each other thread that comes before.
    latest: Vec<(ThreadId, u64)>,
    /// What those threads held at that event, and may hold still. A parent that keeps a lock until
    /// it has joined its child protects the child with it.
    pub holds: Vec<Hold>,
}

impl Past {
    /// For a point whose real past is unknown.
    pub fn everything_until(event: u64) -> Self {
        Self {
            floor: event,
            ..Self::default()
        }
    }

    pub fn includes(&self, thread: ThreadId, event: u64) -> bool {
        event <= self.floor || self.latest.iter().any(|it| it.0 == thread && event <= it.1)
    }

    pub fn add_event(&mut self, thread: ThreadId, event: u64) {
        if self.includes(thread, event) {
            return;
        }
        self.latest.retain(|it| it.0 != thread);
        self.latest.push((thread, event));
        if self.latest.len() > MAX_THREADS {
            self.latest.sort_unstable_by_key(|it| it.1);
            self.floor = self.floor.max(self.latest[MAX_THREADS / 2].1);
            self.latest.drain(..=MAX_THREADS / 2);
        }
    }

    pub fn add_hold(&mut self, hold: Hold) {
        if !self.holds.contains(&hold) {
            self.holds.truncate(MAX_HOLDS - 1);
            self.holds.insert(0, hold);
        }
    }

    pub fn merge(&mut self, other: &Self) {
        self.floor = self.floor.max(other.floor);
        for &(thread, event) in &other.latest {
            self.add_event(thread, event);
        }
        other.holds.iter().for_each(|&hold| self.add_hold(hold));
    }
}
