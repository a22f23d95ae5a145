//! What each thread is called, and where it was created. A report may need either after its exit.

use std::collections::BTreeMap;

use atomsan_common::probe::Header;
use atomsan_engine::{Location, ThreadId};

/// Past this many, the oldest thread is forgotten.
const MAX_THREADS: usize = 1 << 17;

#[derive(Default)]
pub struct ThreadNames {
    /// The probes' id for each thread, and where it was created if that was seen.
    threads: BTreeMap<ThreadId, (u64, Location)>,
    /// By the probes' id, which a thread keeps when a pause in tracing gives it a new number.
    names: BTreeMap<u64, [u64; 2]>,
}

fn insert<K: Ord, V>(map: &mut BTreeMap<K, V>, key: K, value: V) {
    map.insert(key, value);
    if map.len() > MAX_THREADS {
        map.pop_first();
    }
}

impl ThreadNames {
    pub fn add(&mut self, thread: ThreadId, key: u64, created_at: Location) {
        insert(&mut self.threads, thread, (key, created_at));
    }

    pub fn rename(&mut self, record: &Header) {
        insert(
            &mut self.names,
            record.thread,
            [record.value, record.detail],
        );
    }

    pub fn name(&self, thread: ThreadId) -> Option<String> {
        let words = self.names.get(&self.threads.get(&thread)?.0)?;
        let bytes = words.map(u64::to_ne_bytes).concat();
        Some(String::from_utf8_lossy(bytes.split(|&byte| byte == 0).next()?).into())
    }

    pub fn created_at(&self, thread: ThreadId) -> Location {
        self.threads.get(&thread).map(|it| it.1).unwrap_or_default()
    }
}
