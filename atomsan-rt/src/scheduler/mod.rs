//! For `--provoke`: which threads are paused, for how long, and which goes next when all are.
//!
//! A thread that is paused inside a transaction, where a conflict could slip in, is a *victim*.
//! Other threads are paused at a *gate*, before they touch anything shared, in case they would
//! otherwise be done before the victim has started. A paused thread goes on as soon as its step
//! conflicts with an open transaction, and every pause has a deadline. So no execution is invented
//! and no deadlock added.

mod reasons;

use alloc::vec::Vec;
use core::sync::atomic::{AtomicBool, AtomicI32, AtomicU32, AtomicU64, Ordering::Relaxed};

use atomsan_common::channel::{Channel, PAUSE_SITES};

pub use self::reasons::{Rank, Wait};
use crate::sys;
use crate::sys::lock::Mutex;

// Times are in microseconds.
/// Long enough for a thread that starts some milliseconds later.
const FIRST_PAUSE: u64 = 30_000;
const LATER_PAUSE: u64 = 3000;
/// How long a victim stays once it has been touched, so that the others can finish their step.
const FIRST_LINGER: u64 = 5000;
const LATER_LINGER: u64 = 300;
/// A thread that was just woken counts as blocked until it gets a core.
const SETTLE: u64 = 4000;
/// Enough when the only blocked threads are waiting for others to finish.
const SETTLE_FOR_JOINS: u64 = 200;
/// Running threads that take this long to reach a gate are taken to be busy with other things.
const PATIENCE: u64 = 5000;
/// Time during which some thread is held: this much, plus one part in `SHARE` of the time that has passed.
const ALLOWANCE: u64 = 90_000;
const SHARE: u64 = 4;
/// A site's first visits are all tried, then ever fewer, and after the last none.
const FIRST_VISITS: u32 = 3;
const LAST_VISIT: u32 = 1 << 10;

#[derive(Clone, Copy)]
pub struct PauseSite {
    index: usize,
    /// Counting this one.
    visits: u32,
}

#[derive(Clone, Copy)]
pub struct Request {
    pub rank: Rank,
    pub site: PauseSite,
    /// Whether an open transaction reaches the thread, which is then what a victim waits for.
    pub is_reached: bool,
    pub was_overlapped: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Ticket(u64);

struct Waiter {
    ticket: Ticket,
    request: Request,
    deadline: u64,
    /// For a victim: how many steps of other threads it still waits for.
    steps_to_see: u32,
}

struct State {
    random: fastrand::Rng,
    waiters: Vec<Waiter>,
    tickets: u64,
    started: u64,
    /// How long some thread has been held, up to `accounted`.
    spent: u64,
    accounted: u64,
    /// When a thread last came, went, blocked or woke, as far as anyone noticed.
    last_change: u64,
    changes_seen: u32,
}

pub struct Scheduler {
    channel: &'static Channel,
    threads: AtomicI32,
    /// Threads that are not blocked in a call. Those that we hold are among them.
    runnable: AtomicI32,
    /// Blocked threads that may have been woken at any time, unlike those in a join.
    wakeable: AtomicI32,
    changes: AtomicU32,
    has_stopped: AtomicBool,
    has_paused_victim: AtomicBool,
    visits: Vec<AtomicU32>,
    state: Mutex<State>,
}

/// What this run and earlier ones found at a site: how often it was tried, and how often that brought a conflict.
struct SiteStatistics<'a>(&'a AtomicU64);

impl SiteStatistics<'_> {
    fn fruitless_tries(&self) -> u32 {
        let statistics = self.0.load(Relaxed);
        if statistics >> 32 == 0 {
            statistics as u32
        } else {
            0
        }
    }

    fn count_try(&self, conflicted: bool) {
        self.0.fetch_add(1 | u64::from(conflicted) << 32, Relaxed);
    }
}

impl Scheduler {
    pub fn new(channel: &'static Channel) -> Self {
        let now = sys::now_micros();
        let random = fastrand::Rng::with_seed(channel.settings.seed.load(Relaxed));
        let state = State {
            random,
            waiters: Vec::new(),
            tickets: 0,
            started: now,
            spent: 0,
            accounted: now,
            last_change: now,
            changes_seen: 0,
        };
        Self {
            channel,
            threads: AtomicI32::new(0),
            runnable: AtomicI32::new(0),
            wakeable: AtomicI32::new(0),
            changes: AtomicU32::new(0),
            has_stopped: AtomicBool::new(false),
            has_paused_victim: AtomicBool::new(false),
            visits: (0..PAUSE_SITES).map(|_| AtomicU32::new(0)).collect(),
            state: Mutex::new(state),
        }
    }

    pub fn count_threads(&self, change: i32) {
        self.threads.fetch_add(change, Relaxed);
        self.count_runnable(change);
    }

    pub fn count_blocked(&self, wait: Wait, change: i32) {
        if wait == Wait::Lock {
            self.wakeable.fetch_add(change, Relaxed);
        }
        self.count_runnable(-change);
    }

    fn count_runnable(&self, change: i32) {
        self.runnable.fetch_add(change, Relaxed);
        self.changes.fetch_add(1, Relaxed);
    }

    /// Counting every lock call would slow a busy program, so that stops when pauses get rare.
    pub fn counts_blocking(&self) -> bool {
        self.changes.load(Relaxed) < 1 << 16
    }

    /// Ends all pauses for good. True if a victim may be in mid-transaction. Safe in a handler.
    pub fn stop(&self) -> bool {
        self.has_stopped.store(true, Relaxed);
        self.has_paused_victim.load(Relaxed) && self.threads.load(Relaxed) > 1
    }

    /// Counts a visit, and returns the site if this one is to be tried.
    pub fn visit(&self, site: u64, rank: Rank) -> Option<PauseSite> {
        let index = (site.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 40) as usize % PAUSE_SITES;
        if self.threads.load(Relaxed) < 2 || self.visits[index].load(Relaxed) >= LAST_VISIT {
            return None;
        }
        let visits = self.visits[index].fetch_add(1, Relaxed) + 1;
        let is_due = if rank.is_victim() {
            visits <= FIRST_VISITS || visits.is_power_of_two()
        } else {
            visits == 1
        };
        is_due.then_some(PauseSite { index, visits })
    }

    fn statistics(&self, site: PauseSite) -> SiteStatistics<'_> {
        SiteStatistics(&self.channel.site_statistics[site.index])
    }

    pub fn admit(&self, request: Request) -> Option<Ticket> {
        let Request { rank, site, .. } = request;
        let (mut state, now) = (self.state.lock(), sys::now_micros());
        state.account(now);
        let is_awaited = |waiter: &Waiter| {
            waiter.steps_to_see == u32::MAX
                || (request.is_reached && waiter.request.rank.is_victim())
        };
        if state.waiters.iter().any(is_awaited) || !state.can_afford(rank, now) {
            return None;
        }
        // Sites that earlier runs tried in vain give way to the others.
        let fruitless = self.statistics(site).fruitless_tries();
        if rank.is_victim() && state.random.u32(..fruitless.saturating_add(8)) >= 8 + fruitless / 4
        {
            return None;
        }
        let steps_to_see = match rank {
            Rank::Retouch => u32::MAX,
            Rank::AfterEffect => state.random.u32(4..16),
            Rank::AfterReads => state.random.u32(..2) * fruitless.min(4),
            _ => 0,
        };
        self.has_paused_victim.fetch_or(rank.is_victim(), Relaxed);
        state.tickets += 1;
        let ticket = Ticket(state.tickets);
        let deadline = now
            + if site.visits == 1 {
                FIRST_PAUSE
            } else {
                LATER_PAUSE
            };
        state.waiters.push(Waiter {
            ticket,
            request,
            deadline,
            steps_to_see,
        });
        state.last_change = now;
        self.channel.header.pauses.fetch_add(1, Relaxed);
        Some(ticket)
    }

    /// `has_conflict` if the waiter's step would now add an edge to the graph.
    pub fn keeps_waiting(&self, ticket: Ticket, is_overlapped: bool, has_conflict: bool) -> bool {
        let (mut state, now) = (self.state.lock(), sys::now_micros());
        state.account(now);
        let changes = self.changes.load(Relaxed);
        if core::mem::replace(&mut state.changes_seen, changes) != changes {
            state.last_change = now;
        }
        let has_free_run = state
            .waiters
            .iter()
            .any(|other| other.ticket != ticket && other.steps_to_see == u32::MAX);
        let Some(waiter) = state
            .waiters
            .iter_mut()
            .find(|waiter| waiter.ticket == ticket)
        else {
            return false;
        };
        let Request {
            rank,
            site,
            was_overlapped,
            ..
        } = waiter.request;
        let was_touched = rank.is_victim() && is_overlapped && !was_overlapped;
        if was_touched {
            waiter.deadline = waiter.deadline.min(
                now + if site.visits == 1 {
                    FIRST_LINGER
                } else {
                    LATER_LINGER
                },
            );
        }
        // A gate that another thread has passed too is on a path they share, not the intruder's own.
        let is_common = !rank.is_victim() && self.visits[site.index].load(Relaxed) != site.visits;
        let is_over = now >= waiter.deadline || self.has_stopped.load(Relaxed);
        if has_conflict || is_common || has_free_run || is_over {
            state.waiters.retain(|waiter| waiter.ticket != ticket);
            state.last_change = now;
        } else if self.is_stalled(&state, now) {
            state.release_one();
            state.last_change = now;
        }
        let stays = state.waiters.iter().any(|waiter| waiter.ticket == ticket);
        if !stays && rank.is_victim() && site.visits == 1 {
            self.statistics(site).count_try(was_touched || has_conflict);
        }
        stays
    }

    /// Whether waiting longer can bring nothing.
    fn is_stalled(&self, state: &State, now: u64) -> bool {
        let quiet = now - state.last_change;
        let held = state.waiters.len() as i32;
        let has_pair = held >= 2
            && state.waiters.iter().any(|waiter| {
                waiter.request.rank.is_victim() || waiter.request.rank == Rank::Entry
            });
        let settle = if self.wakeable.load(Relaxed) > 0 {
            SETTLE
        } else {
            SETTLE_FOR_JOINS
        };
        (quiet >= settle && self.runnable.load(Relaxed) <= held) || (quiet >= PATIENCE && has_pair)
    }
}

impl State {
    /// Also drops waiters that a signal handler carried off.
    fn account(&mut self, now: u64) {
        if let Some(last) = self.waiters.iter().map(|waiter| waiter.deadline).max() {
            self.spent += now.min(last).saturating_sub(self.accounted);
        }
        self.accounted = now;
        self.waiters
            .retain(|waiter| now < waiter.deadline + FIRST_PAUSE);
    }

    /// The less promising pauses leave part of the budget to the most promising.
    fn can_afford(&self, rank: Rank, now: u64) -> bool {
        let budget = ALLOWANCE + (now - self.started) / SHARE;
        self.spent
            < if rank == Rank::Retouch {
                budget
            } else {
                budget / 3 * 2
            }
    }

    /// The most promising victim sees some steps of the others and then takes its own.
    fn release_one(&mut self) {
        let indices = || 0..self.waiters.len();
        let rank = |index: &usize| self.waiters[*index].request.rank;
        let victim = indices()
            .rev()
            .max_by_key(rank)
            .filter(|index| rank(index).is_victim());
        let others = || indices().filter(|index| Some(*index) != victim);
        let lowest = others().map(|index| rank(&index)).min();
        let tied: Vec<usize> = others()
            .filter(|index| Some(rank(index)) == lowest)
            .collect();
        let chosen = match (victim, self.random.choice(tied)) {
            (Some(victim), Some(other)) if self.waiters[victim].steps_to_see > 0 => {
                self.waiters[victim].steps_to_see -= 1;
                Some(other)
            }
            (victim, other) => victim.or(other),
        };
        if let Some(index) = chosen {
            self.waiters.remove(index);
        }
    }
}
