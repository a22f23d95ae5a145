//! What a runtime has said of its threads and tasks.

use std::collections::BTreeMap;

use atomsan_common::channel::TASK;
use atomsan_engine::ThreadId;

use crate::names::TASK_PREFIX;

/// A server may start threads for ever. The oldest are forgotten.
const MAX_THREADS: usize = 1 << 16;

#[derive(Default)]
struct Known {
    tid: u32,
    name: String,
    created_at: u32,
    /// Where the task was interrupted in its latest violation, or 0.
    suspended_at: u32,
}

#[derive(Default)]
pub(super) struct Threads {
    pid: u32,
    known: BTreeMap<u32, Known>,
}

/// `T1`, or `task 1`.
pub(super) fn label(ThreadId(number): ThreadId) -> String {
    match number & TASK {
        0 => format!("T{number}"),
        _ => format!("{TASK_PREFIX}{}", number & !TASK),
    }
}

impl Threads {
    pub fn of(pid: u32) -> Self {
        Self {
            pid,
            ..Self::default()
        }
    }

    /// Takes a `Message::Thread`.
    pub fn learn(
        &mut self,
        number: u32,
        tid: u32,
        name: &[u8],
        created_at: u32,
        suspended_at: u32,
    ) {
        if self.known.len() >= MAX_THREADS {
            let oldest = self.known.keys().nth(1).copied();
            oldest.and_then(|number| self.known.remove(&number));
        }
        let known = self.known.entry(number).or_default();
        known.created_at = known.created_at.max(created_at);
        known.suspended_at = suspended_at;
        if tid != 0 {
            let name = name.split(|byte| *byte == 0).next().unwrap_or_default();
            (known.tid, known.name) = (tid, String::from_utf8_lossy(name).into());
        }
    }

    pub fn suspended_at(&self, ThreadId(number): ThreadId) -> u32 {
        self.known
            .get(&number)
            .map_or(0, |known| known.suspended_at)
    }

    /// The name that the program gave the thread, and the location at which it was created or 0.
    pub fn details(&self, ThreadId(number): ThreadId) -> (Option<String>, u32) {
        let name = |known: &Known| {
            let now =
                std::fs::read_to_string(format!("/proc/{}/task/{}/comm", self.pid, known.tid));
            now.map_or_else(
                |_| known.name.clone(),
                |name| name.trim_end_matches('\n').into(),
            )
        };
        let known = self.known.get(&number);
        // A thread starts with the name of the program.
        let inherited = self.known.get(&0).map(name);
        let own = known
            .map(name)
            .filter(|it| !it.is_empty() && Some(it) != inherited.as_ref());
        (own, known.map_or(0, |known| known.created_at))
    }
}
