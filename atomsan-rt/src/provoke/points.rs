//! Which steps of a thread are worth pausing before.

use atomsan_engine::Kind;

use super::Provoker;
use super::reasons::Rank;
use super::scheduler::{Request, Ticket};
use crate::arch::PAGE;
use crate::check::Event;
use crate::shadow::{Record, WORD, words};
use crate::thread::Active;

/// Plain accesses are looked at only early in a thread or transaction, since looking is slow.
const ACCESSES_WATCHED: u32 = 256;
/// A thread's first so many transactions are watched, and then one in so many.
const SCOPES_WATCHED: u32 = 128;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Point {
    Plain,
    Atomic,
    Lock,
}

/// A thread's own part in provoking.
#[derive(Default)]
pub struct Prodding {
    accesses_to_watch: u32,
    scopes: u32,
    held_locks: u32,
    has_children: bool,
    history: History,
}

/// What the open transaction has done to shared memory so far.
#[derive(Default)]
struct History {
    since: u64,
    /// The latest words and locks.
    touched: [u64; 16],
    steps: usize,
    /// Whether it has released a lock, or changed something under none.
    has_acted: bool,
}

impl Prodding {
    pub fn is_armed(&self) -> bool {
        self.accesses_to_watch != 0
    }
}

impl History {
    /// Takes the step, and tells how likely a conflict just before it is to be a violation.
    fn step(&mut self, since: u64, event: &Event<'_>, is_exposed: bool) -> Rank {
        if self.since != since {
            *self = Self {
                since,
                ..Self::default()
            };
        }
        let word = event.target / WORD;
        let rank = match self.steps {
            0 => Rank::Entry,
            _ if self.touched.contains(&word) => Rank::Retouch,
            _ if self.has_acted => Rank::AfterEffect,
            _ => Rank::AfterReads,
        };
        self.touched[self.steps % self.touched.len()] = word;
        self.steps += 1;
        self.has_acted |= is_exposed;
        rank
    }
}

impl Active<'_> {
    fn provoker(&self) -> Option<&'static Provoker> {
        self.session().provoker.as_ref()
    }

    /// `expected` if the thread that created this one has counted it already.
    pub fn start_prodding(&mut self, expected: bool) {
        self.thread.provoker.set(self.provoker());
        if let Some(provoker) = self.provoker() {
            self.seat.prodding.accesses_to_watch = ACCESSES_WATCHED;
            if !expected {
                provoker.count_threads(1);
            }
        }
    }

    pub fn stop_prodding(&mut self) {
        if let Some(provoker) = self.thread.provoker.take() {
            provoker.count_threads(-1);
        }
    }

    pub fn expect_thread(&mut self) {
        if let Some(provoker) = self.provoker() {
            provoker.count_threads(1);
            self.seat.prodding.has_children = true;
            self.watch_accesses();
        }
    }

    pub fn expect_no_thread(&self) {
        if let Some(provoker) = self.provoker() {
            provoker.count_threads(-1);
        }
    }

    /// At the start of a scope. `is_new` if the thread has hardly run it before.
    pub fn prod_scope(&mut self, is_new: bool) {
        let scopes = &mut self.seat.prodding.scopes;
        *scopes = scopes.wrapping_add(1);
        let is_due = is_new || *scopes < SCOPES_WATCHED || scopes.is_multiple_of(SCOPES_WATCHED);
        if self.provoker().is_some() && is_due {
            self.watch_accesses();
        }
    }

    fn watch_accesses(&mut self) {
        self.seat.prodding.accesses_to_watch = ACCESSES_WATCHED;
        self.reroute();
    }

    pub fn holds_lock(&self) -> bool {
        self.seat.prodding.held_locks != 0
    }

    #[inline(always)]
    pub fn count_held_lock(&mut self, operation: Kind) {
        let held = &mut self.seat.prodding.held_locks;
        match operation {
            Kind::Acquire | Kind::AcquireShared => *held = held.saturating_add(1),
            Kind::Release | Kind::ReleaseShared => {
                *held = held.saturating_sub(1);
                self.seat.prodding.history.has_acted = true;
            }
            _ => {}
        }
    }

    pub(super) fn consider_pausing(&mut self, point: Point, event: &Event<'_>) -> Option<Ticket> {
        let provoker = self.provoker()?;
        if point == Point::Plain {
            self.seat.prodding.accesses_to_watch =
                self.seat.prodding.accesses_to_watch.checked_sub(1)?;
            if !self.seat.prodding.is_armed() {
                self.reroute();
            }
        }
        if self.is_ignoring()
            || self.is_on_own_stack(event)
            || self.session().roles().ignores(event.target)
        {
            return None;
        }
        let point = match self.seat.own_lock {
            None => point,
            Some(Kind::Acquire) if point == Point::Atomic => Point::Lock,
            Some(_) => return None,
        };
        let rank = self.rank(point, event)?;
        let site = provoker.visit(self.site(event), rank)?;
        if self.has_conflict(event) {
            return None;
        }
        self.refresh_floor();
        let was_overlapped = self.runner().is_overlapped();
        provoker.admit(Request {
            rank,
            site,
            is_reached: self.is_reached(),
            was_overlapped,
        })
    }

    fn rank(&mut self, point: Point, event: &Event<'_>) -> Option<Rank> {
        let since = self.transaction().map(|(_, since)| since);
        let prodding = &mut self.seat.prodding;
        let rank = match since {
            Some(since) => {
                let acts = point == Point::Atomic || (point == Point::Plain && event.is_write());
                prodding
                    .history
                    .step(since, event, acts && prodding.held_locks == 0)
            }
            None if prodding.has_children => Rank::Parent,
            None if point == Point::Plain && !event.is_write() => Rank::Reader,
            None => Rank::Intruder,
        };
        // Under a lock, plain accesses are most likely the ones that it protects.
        let is_guarded = prodding.held_locks != 0
            && (!rank.is_victim() || (point == Point::Plain && rank != Rank::Retouch));
        (!is_guarded).then_some(rank)
    }

    pub(super) fn keeps_waiting(&mut self, ticket: Ticket, event: &Event<'_>) -> bool {
        let (is_overlapped, has_conflict) =
            (self.runner().is_overlapped(), self.has_conflict(event));
        self.provoker()
            .is_some_and(|provoker| provoker.keeps_waiting(ticket, is_overlapped, has_conflict))
    }

    fn is_on_own_stack(&self, event: &Event<'_>) -> bool {
        let top = self
            .thread
            .frames
            .outermost_sp()
            .saturating_add(PAGE as u64);
        event
            .caller()
            .is_some_and(|caller| (caller.sp()..top).contains(&event.target))
    }

    /// The same in every run: address randomisation leaves a page's offsets alone.
    fn site(&self, event: &Event<'_>) -> u64 {
        let mut stack = [0; 12];
        let depth = event
            .caller()
            .map_or(0, |caller| self.thread.frames.capture(caller, &mut stack));
        stack[..depth].iter().fold(0, |site: u64, address| {
            site.rotate_left(13) ^ (address % PAGE as u64)
        })
    }

    fn has_conflict(&self, event: &Event<'_>) -> bool {
        words(event.target, event.len).take(8).any(|bytes| {
            let cell = self
                .session()
                .chunks
                .slot(bytes.word)
                .chunk()
                .map(|chunk| chunk.cell(bytes.word).load());
            cell.is_some_and(|cell| {
                self.would_add_edge(cell, Record::EMPTY.touching(bytes.mask, event.is_write()))
            })
        })
    }
}
