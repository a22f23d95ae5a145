//! The hand-over protocol under loom. A cell is a counter here, so a lost update shows in its sum.
//!
//! loom has no `membarrier`. A pair of sequentially consistent fences gives the same guarantee as
//! the asymmetric pair, so both sides use one.

use std::sync::Arc;

use loom::sync::Mutex;
use loom::sync::atomic::{AtomicU64, Ordering, fence};
use loom::thread;

use super::{AtomicCell, AtomicWord, Atomics, Barrier, Chunk, Entry, Hazard, Owner, revoke};

struct Loom;

impl Atomics for Loom {
    type Word = AtomicU64;

    fn light_fence() {
        fence(Ordering::SeqCst);
    }
}

impl AtomicWord for AtomicU64 {
    fn acquire(&self) -> u64 {
        self.load(Ordering::Acquire)
    }

    fn release(&self, value: u64) {
        self.store(value, Ordering::Release);
    }
}

impl AtomicCell for AtomicU64 {
    type Value = u64;

    fn load(&self) -> u64 {
        self.acquire()
    }

    fn store(&self, value: u64) {
        self.release(value);
    }

    fn compare_and_swap(&self, old: u64, new: u64) -> u64 {
        let result = self.compare_exchange(old, new, Ordering::AcqRel, Ordering::Acquire);
        result.unwrap_or_else(|found| found)
    }
}

const START: u64 = 1 << 17;

struct Memory {
    entry: Entry<Loom>,
    /// Held for every change to the entry.
    changing: Mutex<()>,
    cell: AtomicU64,
    hazards: [Hazard<Loom>; 2],
    has_fence: bool,
}

impl Barrier<Loom> for Memory {
    fn heavy_fence(&self) -> bool {
        if self.has_fence {
            fence(Ordering::SeqCst);
        }
        true
    }

    fn hazards(&self) -> impl Iterator<Item = &Hazard<Loom>> {
        self.hazards.iter()
    }

    fn pause(&self, _: u32) {
        thread::yield_now();
    }
}

impl Memory {
    /// Runs `write` under the thread's hazard. False if there is no chunk, or `write` says so.
    fn protected(&self, thread: usize, write: impl FnOnce(Chunk) -> bool) -> bool {
        let done = self.hazards[thread].protect(&self.entry).is_some_and(write);
        self.hazards[thread].set_idle();
        done
    }

    fn try_increment(&self, thread: usize) -> bool {
        self.protected(thread, |chunk| {
            let old = self.cell.acquire();
            chunk.replace(Owner::numbered(thread), &self.cell, old, old + 1)
        })
    }

    /// Runs `then` while no other thread may write.
    fn revoked<T>(&self, then: impl FnOnce() -> T) -> T {
        let _changing = self.changing.lock().unwrap();
        assert!(revoke(&[(&self.entry, self.entry.chunk().unwrap())], self));
        then()
    }
}

/// Runs `writer` as thread 0 and `other` as thread 1. `check` gets both results and the cell.
fn model(
    owner: Owner,
    has_fence: bool,
    writer: fn(&Memory) -> u64,
    other: fn(&Memory) -> u64,
    check: fn(u64, u64, u64),
) {
    loom::model(move || {
        let memory = Arc::new(Memory {
            entry: Entry(AtomicU64::new(0)),
            changing: Mutex::new(()),
            cell: AtomicU64::new(0),
            hazards: Default::default(),
            has_fence,
        });
        memory.entry.grant(START, owner);
        let theirs = memory.clone();
        let writing = thread::spawn(move || writer(&theirs));
        let ours = other(&memory);
        check(writing.join().unwrap(), ours, memory.cell.acquire());
    });
}

fn increment_twice(memory: &Memory) -> u64 {
    u64::from(memory.try_increment(0)) + u64::from(memory.try_increment(0))
}

fn share_and_increment(memory: &Memory) -> u64 {
    memory.revoked(|| memory.entry.grant(START, Owner::SHARED));
    memory.try_increment(1).into()
}

fn no_update_is_lost(theirs: u64, ours: u64, cell: u64) {
    assert_eq!(cell, theirs + ours, "an update was lost");
}

#[test]
fn sharing_an_owned_chunk_loses_no_update() {
    model(
        Owner::numbered(0),
        true,
        increment_twice,
        share_and_increment,
        no_update_is_lost,
    );
}

#[test]
#[should_panic = "an update was lost"]
fn without_the_heavy_fence_it_does() {
    model(
        Owner::numbered(0),
        false,
        increment_twice,
        share_and_increment,
        no_update_is_lost,
    );
}

#[test]
fn claiming_a_shared_chunk_loses_no_update() {
    let claim_and_increment = |memory: &Memory| {
        memory.revoked(|| memory.entry.grant(START, Owner::numbered(1)));
        assert!(memory.try_increment(1));
        1
    };
    model(
        Owner::SHARED,
        true,
        increment_twice,
        claim_and_increment,
        no_update_is_lost,
    );
}

#[test]
fn a_chunk_that_is_taken_back_is_written_no_more() {
    let take_back = |memory: &Memory| {
        memory.revoked(|| {
            memory.entry.remove();
            memory.cell.acquire()
        })
    };
    for owner in [Owner::SHARED, Owner::numbered(0)] {
        model(owner, true, increment_twice, take_back, |_, seen, cell| {
            assert_eq!(seen, cell)
        });
    }
}

/// The cell stands for the reader's own table, which it writes with no fence.
#[test]
fn a_writer_sees_every_read_that_was_noted_in_a_read_mostly_chunk() {
    let note_read = |memory: &Memory| {
        let noted = memory.protected(0, |chunk| {
            chunk
                .is_read_mostly()
                .then(|| memory.cell.store(1, Ordering::Relaxed))
                .is_some()
        });
        noted.into()
    };
    let look = |memory: &Memory| {
        memory.revoked(|| memory.entry.grant(START, Owner::SHARED));
        memory.cell.load(Ordering::Relaxed)
    };
    model(
        Owner::READ_MOSTLY,
        true,
        note_read,
        look,
        |noted, seen, _| assert_eq!(noted, seen),
    );
}
