//! Housekeeping that a thread does once in some hundreds of stores. None of it affects a verdict.

use crate::shadow::{Bytes, Record};
use crate::sys;
use crate::thread::Active;

/// Coprime to the lengths of loops, so that every access gets its turn as the sample.
const STORES_BETWEEN_CHORES: i32 = 251;
/// One round in this many tries to own its chunk. A claim and its undoing cost a few microseconds
/// each, which this many compare-and-swaps far outweigh.
const ROUNDS_BETWEEN_CLAIMS: u32 = 64;
const STORES_AMONG_SHARED_READS: i32 = 13;
const ROUNDS_BEFORE_YIELDING: u32 = 8;
const MICROS_TO_SPARE_A_CHUNK: u64 = 50;
const ROUNDS_BETWEEN_REPORTS: u32 = 256;
/// After reclaiming chunks, a thread goes this many times as long without.
const RECLAIMING_PAUSE: u64 = 30;
/// A thread that took this many stamps meanwhile soon needs its chunks again, so it waits longer.
const MANY_STAMPS: u64 = 100;
const LONG_RECLAIMING_PAUSE: u64 = 500;

#[derive(Default)]
pub struct Chores {
    rounds: u32,
    /// The news after which it last waited to spare a chunk.
    waited_after: Record,
    rounds_reached: u32,
    reclaim_after: u64,
    reclaimed_at_stamp: u64,
}

impl Active<'_> {
    /// True if they were due, which makes the access to `bytes` a sample.
    pub(super) fn do_chores_if_due(&mut self, bytes: Bytes) -> bool {
        if self.thread.countdown.get() >= 0 {
            return false;
        }
        self.thread.countdown.set(STORES_BETWEEN_CHORES);
        self.seat.chores.rounds = self.seat.chores.rounds.wrapping_add(1);
        let rounds = self.seat.chores.rounds;
        if rounds.is_multiple_of(ROUNDS_BETWEEN_REPORTS) || rounds.is_power_of_two() {
            self.report_progress();
        }
        self.refresh_floor();
        if self.is_reached() {
            self.make_way();
        }
        if !self.is_reached() {
            self.seat.chores.rounds_reached = 0;
        }
        if !self.is_live() {
            self.reclaim();
        } else if rounds.is_multiple_of(ROUNDS_BETWEEN_CLAIMS) {
            self.claim(bytes);
        }
        true
    }

    /// Where one word is read-shared, its neighbours tend to be.
    pub(super) fn sample_again_soon(&self) {
        self.thread.countdown.set(STORES_AMONG_SHARED_READS);
    }

    /// A transaction that is preempted keeps every thread that it reaches storing all its accesses.
    /// Offering it the core, ever more rarely, is far cheaper.
    fn make_way(&mut self) {
        let rounds = &mut self.seat.chores.rounds_reached;
        *rounds = rounds.saturating_add(1);
        if *rounds >= ROUNDS_BEFORE_YIELDING
            && rounds.is_power_of_two()
            && self.session().provoker.is_none()
        {
            rustix::thread::sched_yield();
            self.refresh_floor();
        }
    }

    /// A new chunk slows every later access to its memory. If it is needed only because another
    /// thread has yet to end a transaction, that thread is given a few microseconds to.
    pub(super) fn spare_new_chunk(&mut self, bytes: Bytes) {
        let is_needed = |active: &Self| active.is_reached() && active.transaction().is_none();
        let is_new = self.session().chunks.slot(bytes.word).chunk().is_none();
        if !is_new || !is_needed(self) || self.session().provoker.is_some() {
            return;
        }
        let chores = &mut self.seat.chores;
        if core::mem::replace(&mut chores.waited_after, self.thread.last_news.get())
            == self.thread.last_news.get()
        {
            return;
        }
        let deadline = sys::now_micros() + MICROS_TO_SPARE_A_CHUNK;
        while is_needed(self) && sys::now_micros() < deadline {
            rustix::thread::sched_yield();
            self.refresh_floor();
        }
    }

    fn claim(&self, bytes: Bytes) {
        let chunks = &self.session().chunks;
        let slot = chunks.slot(bytes.word);
        match slot.chunk().map(|chunk| chunk.cell(bytes.word).load()[1]) {
            Some(second) if !second.is_marker() => chunks.claim(slot, self.thread.owner),
            Some(marker) if marker.is_read_shared() => chunks.open(slot),
            _ => {}
        }
    }

    fn reclaim(&mut self) {
        let start = sys::now_micros();
        if start >= self.seat.chores.reclaim_after {
            let is_dead = |record: Record| {
                self.thread.known.is_dead(record)
                    || (record.block() != 0 && self.live_owner(record).is_none())
            };
            self.session().chunks.reclaim(is_dead);
            let end = sys::now_micros();
            let fresh = self.fresh_stamp();
            let stamps =
                fresh - core::mem::replace(&mut self.seat.chores.reclaimed_at_stamp, fresh);
            let is_busy = stamps > MANY_STAMPS && self.seat.chores.reclaim_after != 0;
            let pause = if is_busy {
                LONG_RECLAIMING_PAUSE
            } else {
                RECLAIMING_PAUSE
            };
            self.seat.chores.reclaim_after = end + (end - start + 1) * pause;
        }
    }
}
