//! The threads of a process, and what is still known of them after events have gone missing.

use atomsan_engine::ThreadId;
use hashbrown::HashMap;

use super::fit::Step;
use super::past::Past;
use super::thread::Thread;

/// How many threads that have exited are remembered, in case they are joined.
pub const MAX_EXITED: usize = 1 << 12;

#[derive(Default)]
pub struct Threads {
    pub running: HashMap<ThreadId, Thread>,
    pub exited: HashMap<ThreadId, Past>,
    /// The number of the last event before the latest missing ones.
    missed_after: u64,
}

impl Threads {
    /// A thread that turns up after missing events may have been started by any of them.
    pub fn get(&mut self, id: ThreadId) -> &mut Thread {
        let new = || Thread::already_running(self.missed_after);
        let thread = self.running.entry(id).or_insert_with(new);
        thread.is_absent = false;
        thread
    }

    pub fn fork(&mut self, parent: ThreadId, child: ThreadId, now: u64) {
        let past = self.get(parent).hand_on(parent, now);
        self.running.entry(child).or_default().follow(child, &past);
    }

    /// `child` must have exited.
    pub fn join(&mut self, parent: ThreadId, child: ThreadId, now: u64) {
        let past = self.exited.get(&child).cloned();
        self.get(parent)
            .follow(parent, &past.unwrap_or(Past::everything_until(now)));
    }

    pub fn remember_exit(&mut self, id: ThreadId, past: Past) {
        if self.exited.len() == MAX_EXITED {
            self.exited.clear();
        }
        self.exited.insert(id, past);
    }

    /// Threads that signal may have been put in any order by the missing events, so they start anew.
    pub fn miss_events(&mut self, now: u64) {
        self.missed_after = now;
        self.exited.clear();
        self.running.retain(|_, thread| !thread.signals);
        self.running.values_mut().for_each(Thread::miss_events);
    }

    /// A step from before missing events counts only if its thread has run since, and so was not joined.
    pub fn still_counts(&self, step: &Step) -> bool {
        let has_run_on = |it: &Thread| !it.is_absent && it.known_after < step.number;
        step.number > self.missed_after
            || self.running.get(&step.site.thread).is_some_and(has_run_on)
    }
}
