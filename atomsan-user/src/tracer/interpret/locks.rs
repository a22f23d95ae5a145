//! Where a blocking acquire belongs in the order of events.
//!
//! Its probe fires when the thread *asks* for the lock, perhaps long before it gets it. The thread
//! does nothing else until then, and nobody else can use the lock from then until its release. So
//! the acquire is placed just before the thread's next event, with no probe on the return.

use atomsan_engine::Location;
use hashbrown::HashMap;
use hashbrown::hash_map::Entry;

use crate::tracer::plan::LockKind;

/// A lock that a thread has asked for.
#[derive(Clone, Copy, Debug)]
pub struct Request {
    pub lock: u64,
    pub kind: LockKind,
    pub location: Location,
    /// More than one for a re-entrant lock taken twice in a row.
    pub times: u32,
    pub hidden: bool,
    /// Whether it ends a condition wait, which may go on however free the lock is.
    pub after_wait: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Held {
    By(u64),
    ProcessState(u32),
}

/// Who holds each lock, as far as has been seen.
#[derive(Default)]
pub struct Holders(HashMap<u64, Held>);

impl Holders {
    /// Whether `request` cannot have been granted yet. That is so when the thread's next event
    /// comes from a signal handler. A holder that is not `alive` leaves a robust mutex free.
    pub fn block(&self, request: &Request, thread: u64, alive: impl Fn(u64) -> bool) -> bool {
        match self.0.get(&request.lock) {
            None => false,
            Some(Held::ProcessState(_)) => request.kind != LockKind::Reader,
            Some(&Held::By(holder)) => holder != thread && alive(holder),
        }
    }

    /// Returns the thread that was thought to hold it.
    pub fn acquire(&mut self, lock: u64, kind: LockKind, thread: u64) -> Option<u64> {
        let held = self.0.entry(lock).or_insert(Held::ProcessState(0));
        let before = *held;
        *held = match (kind, before) {
            (LockKind::Reader, Held::ProcessState(readers)) => Held::ProcessState(readers + 1),
            (LockKind::Reader, Held::By(_)) => Held::ProcessState(1),
            _ => Held::By(thread),
        };
        match before {
            Held::By(holder) if holder != thread => Some(holder),
            _ => None,
        }
    }

    /// Returns `false` if another thread holds it, so that the unlock must have failed.
    pub fn release(&mut self, lock: u64, thread: u64) -> bool {
        if let Entry::Occupied(mut entry) = self.0.entry(lock) {
            match entry.get_mut() {
                Held::By(holder) if *holder != thread => return false,
                Held::ProcessState(readers @ 2..) => *readers -= 1,
                _ => drop(entry.remove()),
            }
        }
        true
    }

    pub fn forget(&mut self, lock: u64) {
        self.0.remove(&lock);
    }
}
