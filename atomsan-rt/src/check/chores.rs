//! Housekeeping that a thread does once in some hundreds of stores. None of it affects a verdict.

use crate::shadow::{Bytes, Record};
use crate::sys;
use crate::thread::Active;

/// Coprime to the lengths of loops, so that every access gets its turn as the sample.
const STORES_BETWEEN_CHORES: u32 = 251;
/// One round in this many tries to own its chunk. A claim and its undoing cost a few microseconds
/// each, which this many compare-and-swaps far outweigh.
const ROUNDS_BETWEEN_CLAIMS: u32 = 64;
const ROUNDS_BETWEEN_REPORTS: u32 = 256;
/// After reclaiming chunks, a thread goes this many times as long without.
const RECLAIMING_PAUSE: u64 = 30;
/// A thread that took this many stamps meanwhile soon needs its chunks again, so it waits longer.
const MANY_STAMPS: u64 = 100;
const LONG_RECLAIMING_PAUSE: u64 = 500;

#[derive(Default)]
pub struct Chores {
    rounds: u32,
    reclaim_after: u64,
    reclaimed_at_stamp: u64,
}

impl Active<'_> {
    /// True if they were due, which makes the access to `bytes` a sample.
    pub(super) fn do_chores_if_due(&mut self, bytes: Bytes) -> bool {
        if self.thread.countdown.get() != 0 {
            return false;
        }
        self.thread.countdown.set(STORES_BETWEEN_CHORES);
        self.seat.chores.rounds = self.seat.chores.rounds.wrapping_add(1);
        let rounds = self.seat.chores.rounds;
        if rounds.is_multiple_of(ROUNDS_BETWEEN_REPORTS) || rounds.is_power_of_two() {
            self.report_progress();
        }
        self.refresh_floor();
        if !self.is_live() {
            self.reclaim();
        } else if rounds.is_multiple_of(ROUNDS_BETWEEN_CLAIMS) {
            self.claim(bytes);
        }
        true
    }

    fn claim(&self, bytes: Bytes) {
        let chunks = &self.session().chunks;
        let slot = chunks.slot(bytes.word);
        if slot
            .chunk()
            .is_some_and(|chunk| !chunk.cell(bytes.word).load()[1].is_marker())
        {
            chunks.claim(slot, self.thread.owner);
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
