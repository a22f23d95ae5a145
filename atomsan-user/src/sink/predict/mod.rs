//! The analysis that finds violations which did not happen, but could have.
//!
//! A *gap* runs from a release to a later acquire in one transaction. If another thread's critical
//! sections on those locks could have run inside the gap, the transaction could have been
//! interrupted. They could not if both need a lock that one of them holds throughout, or if a fork,
//! a join, a semaphore or a barrier orders them. The program's data is not considered.
//!
//! Every table is bounded. Reaching a bound loses predictions.

mod fit;
mod past;
mod predictions;
#[cfg(test)]
mod tests;
mod thread;
mod threads;

use std::collections::BTreeMap;
use std::sync::Arc;

use atomsan_engine::{Event, Kind, ObjectId, Op, Site, ThreadId, Transaction, Violation};
use hashbrown::HashMap;

use self::fit::{Gap, Sample, Sections, Step, fit};
use self::past::{Hold, Past};
use self::predictions::Predictions;
use self::thread::Thread;
use self::threads::Threads;
use crate::names::Names;
use crate::report::Reporter;

const MAX_LOCKS: usize = 1 << 14;
const MAX_FLAGS: usize = 1 << 14;

/// Which of the nested scopes around a gap is at fault.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Blame {
    /// The transaction, as the user declared it.
    Outermost,
    /// For when scopes are guesses: the callers of a function that is not atomic say nothing new.
    Innermost,
}

#[derive(Default)]
struct Lock {
    serial: u64,
    holders: Vec<Hold>,
    /// Set once it is used as no lock can be. It is then a semaphore, and only orders.
    is_signal: bool,
    /// Whether a thread has been seen to take it and then release it.
    was_held: bool,
    /// What comes before every later acquire.
    order: Option<Past>,
    /// The gaps that end by taking it.
    gaps: Sample<Gap>,
    /// The sections whose last one releases it.
    sections: Sample<Arc<Sections>>,
}

/// Predicts for one process.
pub struct Predictor {
    blame: Blame,
    /// The number of the latest event.
    now: u64,
    /// When that was in nanoseconds, or 0 if the source has no clock.
    pub time: u64,
    has_missed_events: bool,
    threads: Threads,
    locks: BTreeMap<ObjectId, Box<Lock>>,
    /// What came before the writes of each single byte that was written with no lock held.
    flags: HashMap<ObjectId, Past>,
    predictions: Predictions,
}

impl Predictor {
    pub fn new(blame: Blame) -> Self {
        Self {
            blame,
            now: 0,
            time: 0,
            has_missed_events: false,
            threads: Threads::default(),
            locks: BTreeMap::new(),
            flags: HashMap::new(),
            predictions: Predictions::default(),
        }
    }

    pub fn event(&mut self, event: Event, names: &mut dyn Names) {
        if std::mem::take(&mut self.has_missed_events) {
            // Any other lock may have been freed meanwhile, and its address used again.
            self.locks.retain(|&lock, _| names.is_global(lock));
            self.locks
                .values_mut()
                .for_each(|lock| lock.holders.clear());
        }
        self.now += 1;
        let (id, now) = (event.thread, self.now);
        match event.op {
            Op::Begin(label) => self
                .threads
                .get(id)
                .begin(Transaction { label, begin: now }),
            Op::End => self.threads.get(id).end(),
            Op::Split => self.threads.get(id).split(),
            Op::Acquire(lock) | Op::AcquireShared(lock) => self.acquire(event, lock, names),
            Op::Release(lock) | Op::ReleaseShared(lock) => self.release(event, lock, names),
            Op::Fork(child) => self.threads.fork(id, child, now),
            Op::Join(child) => {
                self.exit(child);
                self.threads.join(id, child, now);
            }
            Op::Exit => self.exit(id),
            Op::Forget { first, len } => {
                let freed = first..ObjectId(first.0.saturating_add(len));
                while let Some((&lock, _)) = self.locks.range(freed.clone()).next() {
                    self.locks.remove(&lock);
                }
            }
            Op::WriteRange { first, len: 1 } => self.raise_flag(id, first),
            Op::ReadRange { first, len: 1 } => self.read_flag(id, first),
            Op::Read(_)
            | Op::Write(_)
            | Op::ReadRange { .. }
            | Op::WriteRange { .. }
            | Op::Other => {}
        }
    }

    /// Events are missing here.
    pub fn gap(&mut self) {
        self.threads.miss_events(self.now);
        self.flags.clear();
        self.has_missed_events = true;
    }

    /// Moves the blame for a violation that the latest event closed, as [`Blame`] says.
    pub fn assign_blame(&self, violation: &mut Violation) {
        let opening = *violation.opening();
        let thread = self.threads.running.get(&opening.thread);
        if let (Blame::Innermost, true, Some(thread), Some(event)) =
            (self.blame, violation.blamed, thread, opening.event)
            && let Some(scope) = thread.scope_around(event)
        {
            let last = violation.cycle.len() - 1;
            violation.cycle[0].from.transaction = Some(scope);
            violation.cycle[last].to.transaction = Some(scope);
        }
    }

    pub fn finish(self, reporter: &Reporter) {
        if self.predictions.is_full {
            reporter.warn(
                "there were too many possible violations to keep, so later ones were left out",
            );
        }
        for finding in self.predictions.into_findings() {
            reporter.add_possible(finding);
        }
    }

    fn exit(&mut self, id: ThreadId) {
        let Some(mut thread) = self.threads.running.remove(&id) else {
            return;
        };
        for held in std::mem::take(&mut thread.held) {
            if let Some(lock) = self.locks.get_mut(&held.hold.lock) {
                lock.holders.retain(|it| it.thread != id);
            }
        }
        self.threads.remember_exit(id, thread.hand_on(id, self.now));
    }

    /// A barrier's arrival is a write of one byte and its departure a read. So is a flag's use.
    fn raise_flag(&mut self, id: ThreadId, flag: ObjectId) {
        let now = self.now;
        let thread = self.threads.get(id);
        if thread.held.is_empty() {
            thread.signals = true;
            let past = thread.hand_on(id, now);
            if self.flags.len() == MAX_FLAGS {
                self.flags.clear();
            }
            self.flags.entry(flag).or_default().merge(&past);
        }
    }

    fn read_flag(&mut self, id: ThreadId, flag: ObjectId) {
        if let Some(past) = self.flags.get(&flag) {
            let thread = self.threads.get(id);
            thread.signals = true;
            thread.follow(id, past);
        }
    }

    /// The thread and the lock of an event, with the event as a step.
    fn step(&mut self, event: Event, object: ObjectId) -> (&mut Thread, &mut Lock, Step) {
        if self.locks.len() == MAX_LOCKS {
            self.locks
                .retain(|_, lock| lock.order.is_some() || !lock.holders.is_empty());
            if self.locks.len() > MAX_LOCKS / 2 {
                self.locks.clear();
                self.gap();
            }
        }
        let (kind, id, number) = (Kind::of(&event.op), event.thread, self.now);
        let new = || {
            Box::new(Lock {
                serial: number,
                ..Lock::default()
            })
        };
        let lock = self.locks.entry(object).or_insert_with(new);
        let hold = Hold {
            lock: object,
            is_shared: !kind.is_exclusive(),
            thread: id,
            since: number,
        };
        if lock
            .holders
            .iter()
            .any(|it| it.thread != id && it.excludes(&hold))
        {
            lock.is_signal = true;
            for holder in lock.holders.drain(..) {
                self.threads
                    .running
                    .entry(holder.thread)
                    .and_modify(|it| it.drop_hold(object));
            }
        }
        let thread = self.threads.get(id);
        let site = Site {
            event: None,
            thread: id,
            action: kind.on(object.0),
            transaction: thread.transaction(),
            location: event.location,
        };
        let is_outermost = thread.held.iter().all(|it| it.hold.lock == object);
        let step = Step {
            site,
            hold,
            serial: lock.serial,
            number,
            time: self.time,
            is_outermost,
        };
        (thread, lock, step)
    }

    fn acquire(&mut self, event: Event, object: ObjectId, names: &mut dyn Names) {
        let blame = self.blame;
        let (thread, lock, step) = self.step(event, object);
        if let Some(held) = thread.held.iter_mut().find(|it| it.hold.lock == object) {
            return held.depth += 1;
        }
        if let Some(order) = &lock.order {
            thread.follow(event.thread, order);
        }
        if lock.is_signal {
            return thread.signals = true;
        }
        lock.holders.push(step.hold);
        let mut gaps = thread.acquire(step);
        for gap in gaps.iter_mut().filter(|_| blame == Blame::Innermost) {
            let scope = thread.scope_around(gap.release.number);
            (gap.release.site.transaction, gap.acquire.site.transaction) = (scope, scope);
        }
        let Some(lock) = self.locks.get_mut(&object) else {
            return;
        };
        for gap in gaps {
            let others = lock
                .sections
                .iter()
                .filter(|it| self.threads.still_counts(&it.steps[0]));
            for fit in others.filter_map(|sections| fit(&gap, sections)) {
                self.predictions.add(fit, names);
            }
            lock.gaps.insert(
                event.thread,
                [gap.release.site.location, event.location],
                gap,
            );
        }
    }

    fn release(&mut self, event: Event, object: ObjectId, names: &mut dyn Names) {
        let (thread, lock, step) = self.step(event, object);
        let may_be_signal = lock.is_signal || !lock.was_held;
        let mut hand_on = |thread: &mut Thread| {
            lock.order
                .get_or_insert_default()
                .merge(&thread.hand_on(event.thread, step.number));
        };
        let Some(index) = thread.held.iter().position(|it| it.hold.lock == object) else {
            thread.release_unheld(object);
            if may_be_signal {
                thread.signals = true;
                hand_on(thread);
            }
            return;
        };
        thread.held[index].depth -= 1;
        if thread.held[index].depth > 0 {
            return;
        }
        let held = thread.held.remove(index);
        let sections = thread.release(Step {
            hold: held.hold,
            ..step
        });
        if held.orders {
            hand_on(thread);
        }
        lock.holders.retain(|it| it.thread != event.thread);
        lock.was_held = true;
        if let Some(sections) = sections {
            self.offer(Arc::new(sections), names);
        }
    }

    /// Tries sections that have just ended against the gaps on each lock of the last one.
    fn offer(&mut self, sections: Arc<Sections>, names: &mut dyn Names) {
        let steps = &sections.steps;
        let first = steps[..steps.len() - 1]
            .iter()
            .rposition(|it| it.is_outermost);
        let last_section = &steps[first.unwrap_or(0)..];
        for acquire in last_section.iter().filter(|it| it.is_acquire()) {
            let Some(lock) = self.locks.get_mut(&acquire.hold.lock) else {
                continue;
            };
            let gaps = lock
                .gaps
                .iter()
                .filter(|it| self.threads.still_counts(&it.acquire));
            for fit in gaps.filter_map(|gap| fit(gap, &sections)) {
                self.predictions.add(fit, names);
            }
            let place = [last_section[0].site.location, acquire.site.location];
            lock.sections
                .insert(acquire.site.thread, place, sections.clone());
        }
    }
}
