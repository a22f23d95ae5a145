//! For `--provoke`: which threads are paused, for how long, and which goes next when all are.
//!
//! A thread that is paused inside a transaction, where a conflict could slip in, is a *victim*.
//! Other threads are paused at a *gate*, before they touch anything shared, in case they would
//! otherwise be done before the victim has started. A paused thread goes on as soon as its step
//! conflicts with an open transaction, and every pause has a deadline. So no execution is invented
//! and no deadlock added.

mod clock;
mod history;
mod reasons;
mod sites;
mod turns;

use alloc::boxed::Box;
use alloc::collections::BTreeSet;
use alloc::vec::Vec;
use core::sync::atomic::{AtomicBool, AtomicI32, AtomicU32, AtomicU64, Ordering::Relaxed};

use atomsan_common::channel::Channel;
use atomsan_common::channel::provoking::SiteId;

use self::clock::Clock;
pub use self::history::{History, Point, Touch};
pub use self::reasons::{Rank, Wait};
use self::sites::SiteTable;
pub use self::turns::Taker;
use self::turns::Turns;
use crate::sys::{self, lock::Mutex};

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
/// Each of the first threads adds this, so that setting up cannot spend all that the workers need.
const THREAD_ALLOWANCE: u64 = 45_000;
const THREADS_WITH_ALLOWANCE: usize = 8;
/// A site's first visits are all tried, then ever fewer, and after the last none.
const FIRST_VISITS: u16 = 3;
const FIRST_VISITS_OF_ONLY_SITE: u16 = 16;
const LAST_VISIT: u16 = 1 << 10;
/// Call stacks whose visits are counted.
const VISITED_SITES: usize = 1 << 16;

#[derive(Clone, Copy)]
pub struct PauseSite {
    pub id: SiteId,
    /// Counting this one.
    visits: u16,
    /// Whether this run has yet to pause here.
    is_first_try: bool,
}

#[derive(Clone, Copy)]
pub struct Request {
    pub thread: u32,
    pub rank: Rank,
    pub site: PauseSite,
    /// Whether an open transaction reaches the thread, which is then what a victim waits for.
    pub is_reached: bool,
    pub was_overlapped: bool,
    /// Whether all that the transaction has done could be the setting up of a private object.
    pub may_be_private: bool,
}

/// Another thread's step during a victim's pause, and the victim's step that it conflicts with.
#[derive(Clone, Copy)]
pub struct Intrusion {
    pub earlier: Touch,
    pub intruder: Touch,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Ticket(u64);

/// How much of the time budget a pause may use.
#[derive(Clone, Copy)]
enum Priority {
    Ordinary,
    /// A thread that starts work late must not slip past because busier ones have spent the budget.
    FirstGate,
    /// A check and an act that no run has come between.
    UntriedRetouch,
}

struct Waiter {
    ticket: Ticket,
    request: Request,
    deadline: u64,
    /// For a victim: how many steps of other threads it still waits for.
    steps_to_see: u32,
}

/// A paused victim, which stays listed until it has woken and asked what happened meanwhile.
struct Victim {
    ticket: Ticket,
    deadline: u64,
    history: Box<History>,
    intrusion: Option<Intrusion>,
}

struct State {
    seed: u64,
    random: fastrand::Rng,
    waiters: Vec<Waiter>,
    victims: Vec<Victim>,
    /// The threads that have been paused so far.
    paused_threads: BTreeSet<u32>,
    tickets: u64,
    /// By the system's clock: the longer the host takes over a program, the more sites it has to try.
    started: u64,
    /// How long some thread has been held, up to `accounted`.
    spent: u64,
    accounted: u64,
    /// When a thread last came, went, blocked or woke, as far as anyone noticed.
    last_change: u64,
    changes_seen: u32,
}

pub struct Scheduler {
    pub clock: Clock,
    channel: &'static Channel,
    threads: AtomicI32,
    /// Threads that are not blocked in a call. Those that we hold are among them.
    runnable: AtomicI32,
    /// Blocked threads that may have been woken at any time, unlike those in a join.
    wakeable: AtomicI32,
    changes: AtomicU32,
    has_stopped: AtomicBool,
    has_paused_victim: AtomicBool,
    has_victim_now: AtomicBool,
    /// See `Settings::only_site`.
    only_site: Option<SiteId>,
    /// A [`SiteTable`] of this run's visits and pauses.
    visits: Vec<AtomicU64>,
    turns: Mutex<Turns>,
    state: Mutex<State>,
}

impl Scheduler {
    pub fn new(channel: &'static Channel) -> Self {
        let clock = Clock::default();
        let now = clock.now();
        let seed = channel.settings.seed.load(Relaxed);
        let state = State {
            seed,
            random: fastrand::Rng::with_seed(seed),
            waiters: Vec::new(),
            victims: Vec::new(),
            paused_threads: BTreeSet::new(),
            tickets: 0,
            started: sys::now_micros(),
            spent: 0,
            accounted: now,
            last_change: now,
            changes_seen: 0,
        };
        Self {
            clock,
            channel,
            threads: AtomicI32::new(0),
            runnable: AtomicI32::new(0),
            wakeable: AtomicI32::new(0),
            changes: AtomicU32::new(0),
            has_stopped: AtomicBool::new(false),
            has_paused_victim: AtomicBool::new(false),
            has_victim_now: AtomicBool::new(false),
            turns: Mutex::default(),
            only_site: SiteId::from_bits(channel.settings.only_site.load(Relaxed)),
            visits: (0..VISITED_SITES).map(|_| AtomicU64::new(0)).collect(),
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
        self.has_paused_victim.load(Relaxed) && self.has_company()
    }

    pub fn has_company(&self) -> bool {
        self.threads.load(Relaxed) > 1
    }

    /// Whether this run is to show what one pause does, or none.
    pub fn takes_turns(&self) -> bool {
        self.only_site.is_some()
    }

    /// See [`Turns::ask`].
    pub fn is_turn_of(&self, thread: Taker, may_yield: bool) -> bool {
        self.has_stopped.load(Relaxed) || self.turns.lock().ask(thread, may_yield, self.clock.now())
    }

    pub fn give_up_turn(&self, tid: i32) {
        self.turns.lock().give_up(tid, self.clock.now());
    }

    pub fn is_only_site(&self, site: SiteId) -> bool {
        self.only_site == Some(site)
    }

    /// Whether this run pauses nowhere, and has not come by `site` before.
    pub fn is_new_in_control(&self, site: SiteId) -> bool {
        self.is_only_site(SiteId::NONE) && SiteTable(&self.visits).add(site, [1, 0])[0] == 1
    }

    /// Counts a visit, and returns the site if this one is to be tried.
    pub fn visit(&self, id: SiteId, rank: Rank) -> Option<PauseSite> {
        let table = SiteTable(&self.visits);
        let [visits, tries] = table.get(id);
        // A site whose turn came while another thread's pause was on, or when there was no time to
        // spend, has not had its turn.
        let is_owed = rank.is_victim() && tries == 0 && visits < u16::MAX;
        let is_barred = rank.is_victim() && self.only_site.is_some_and(|only| only != id);
        if is_barred || (visits >= LAST_VISIT && !is_owed) {
            return None;
        }
        let [visits, _] = table.add(id, [1, 0]);
        let is_due = match rank.is_victim() {
            true => is_owed || visits <= self.first_visits() || visits.is_power_of_two(),
            false => visits == 1,
        };
        let is_first_try = tries == 0;
        is_due.then_some(PauseSite {
            id,
            visits,
            is_first_try,
        })
    }

    fn first_visits(&self) -> u16 {
        if self.takes_turns() {
            FIRST_VISITS_OF_ONLY_SITE
        } else {
            FIRST_VISITS
        }
    }

    /// For each site, how many runs have paused there, and in how many that brought a conflict.
    fn statistics(&self) -> SiteTable<'_> {
        SiteTable(&self.channel.site_statistics)
    }

    pub fn admit(&self, request: Request, history: &History) -> Option<Ticket> {
        let Request { rank, site, .. } = request;
        let (mut state, now) = (self.state.lock(), self.clock.now());
        state.account(now);
        let is_chosen = self.is_only_site(site.id) && site.visits <= FIRST_VISITS_OF_ONLY_SITE;
        let [runs, conflicts] = self.statistics().get(site.id);
        let priority = match rank {
            Rank::Retouch if runs == 0 => Priority::UntriedRetouch,
            _ if !rank.is_victim() && !state.paused_threads.contains(&request.thread) => {
                Priority::FirstGate
            }
            _ => Priority::Ordinary,
        };
        let is_awaited = |waiter: &Waiter| {
            waiter.steps_to_see == u32::MAX
                || (request.is_reached && waiter.request.rank.is_victim())
        };

        if state.waiters.iter().any(is_awaited) || !(is_chosen || state.can_afford(priority)) {
            return None;
        }
        SiteTable(&self.visits).add(site.id, [0, 1]);
        // A pause may use up the other threads' work, so sites that earlier runs have tried give way
        // to the others, and more so if that was in vain.
        let fruitless = if conflicts == 0 { u32::from(runs) } else { 0 };
        let gives_way = (runs > 0 && site.is_first_try && state.random.u32(..3) == 0)
            || state.random.u32(..fruitless + 8) >= 8 + fruitless / 4;
        if rank.is_victim() && gives_way && !is_chosen {
            return None;
        }
        // Threads at a gate may have only one step to give, so the first run does not spend it on
        // what looks like a constructor.
        let is_first_run = runs == u16::from(!site.is_first_try) && self.only_site.is_none();
        let steps_to_see = match rank {
            _ if request.may_be_private && is_first_run => 0,
            Rank::Retouch => u32::MAX,

            Rank::AfterEffect => state.random.u32(4..16),
            Rank::AfterReads => state.random.u32(..2) * fruitless.min(4),
            _ => 0,
        };
        state.paused_threads.insert(request.thread);
        state.tickets += 1;
        let ticket = Ticket(state.tickets);
        let deadline = now
            + if site.is_first_try {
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
        if rank.is_victim() {
            let history = Box::new(history.clone());
            state.victims.push(Victim {
                ticket,
                deadline,
                history,
                intrusion: None,
            });
            self.has_paused_victim.store(true, Relaxed);
            self.has_victim_now.store(true, Relaxed);
        }
        state.last_change = now;
        self.channel.header.pauses.fetch_add(1, Relaxed);
        Some(ticket)
    }

    pub fn has_victim_now(&self) -> bool {
        self.has_victim_now.load(Relaxed)
    }

    /// Notes a step that a thread is about to take for each victim that it conflicts with.
    pub fn note_step(&self, intruder: Touch) {
        for victim in &mut self.state.lock().victims {
            let says_more = |known: Intrusion| intruder.weight() > known.intruder.weight();
            if victim.intrusion.is_none_or(says_more)
                && let Some(earlier) = victim.history.conflict_with(&intruder)
                && earlier.step.thread != intruder.step.thread
            {
                victim.intrusion = Some(Intrusion { earlier, intruder });
            }
        }
    }

    /// Ends a victim's pause.
    pub fn dismiss(&self, ticket: Ticket, site: PauseSite, was_touched: bool) -> Option<Intrusion> {
        let mut state = self.state.lock();
        let index = state.victims.iter().position(|it| it.ticket == ticket);
        let intrusion = index.and_then(|index| state.victims.swap_remove(index).intrusion);
        self.has_victim_now
            .store(!state.victims.is_empty(), Relaxed);
        if site.is_first_try {
            let conflicted = was_touched || intrusion.is_some();
            self.statistics().add(site.id, [1, conflicted.into()]);
        }
        intrusion
    }

    /// `has_conflict` if the waiter's step would now add an edge to the graph.
    pub fn keeps_waiting(&self, ticket: Ticket, is_overlapped: bool, has_conflict: bool) -> bool {
        // A thread that waits for the host is not paused, so nobody may use that to get in.
        if self.clock.is_stopped() && !self.has_stopped.load(Relaxed) {
            return true;
        }
        let (mut state, now) = (self.state.lock(), self.clock.now());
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
                now + if site.is_first_try {
                    FIRST_LINGER
                } else {
                    LATER_LINGER
                },
            );
        }
        // A gate that another thread has passed too is on a path they share, not the intruder's own.
        let is_common = !rank.is_victim() && SiteTable(&self.visits).get(site.id)[0] != site.visits;
        let is_over = now >= waiter.deadline || self.has_stopped.load(Relaxed);
        if has_conflict || is_common || has_free_run || is_over {
            state.waiters.retain(|waiter| waiter.ticket != ticket);
            state.last_change = now;
        } else if self.is_stalled(&state, now) {
            state.release_one();
            state.last_change = now;
        }
        state.waiters.iter().any(|waiter| waiter.ticket == ticket)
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
        self.victims
            .retain(|victim| now < victim.deadline + FIRST_PAUSE);
    }

    /// The less promising pauses leave part of the budget to promising sites that are yet to be tried.
    fn can_afford(&self, priority: Priority) -> bool {
        let threads = self.paused_threads.len().min(THREADS_WITH_ALLOWANCE) as u64;
        let budget =
            ALLOWANCE + threads * THREAD_ALLOWANCE + (sys::now_micros() - self.started) / SHARE;
        self.spent
            < match priority {
                Priority::Ordinary => budget / 3 * 2,
                Priority::FirstGate => budget + 2 * FIRST_PAUSE,
                Priority::UntriedRetouch => budget,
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
        // Of equals, the seed and the site decide, and not who happened to arrive first.
        let order = |index: &usize| {
            let site = self.waiters[*index].request.site.id.bits();
            (
                rank(index),
                fastrand::Rng::with_seed(self.seed ^ u64::from(site) << 32).u64(..),
            )
        };
        let chosen = match (victim, others().min_by_key(order)) {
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
