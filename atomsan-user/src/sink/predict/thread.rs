//! What the predictor follows in one thread: its scopes, its locks, and the gaps that are open.

use std::sync::Arc;

use atomsan_engine::{ObjectId, ThreadId, Transaction};

use super::fit::{Gap, Retracted, Sections, Step};
use super::past::{Hold, Past};

const MAX_SCOPES: usize = 256;
const MAX_HELD: usize = 64;
const MAX_OPEN_GAPS: usize = 8;
/// Earlier critical sections are dropped once there are this many steps.
const RECENT_STEPS: usize = 12;
/// A critical section with more steps than this is not offered to any gap.
const MAX_STEPS: usize = 128;
/// How many locks a thread is believed to have held when its events began.
const MAX_UNSEEN_HOLDS: usize = 4;

pub struct Held {
    pub hold: Hold,
    /// More than 1 for a re-entrant lock.
    pub depth: u32,
    /// Whether another thread's past ends inside this hold, so that its release is an order too.
    pub orders: bool,
}

/// A release inside a transaction, and the best place after it to pause the thread.
struct OpenGap {
    release: Step,
    pause: Option<(u64, Vec<Hold>)>,
}

#[derive(Default)]
pub struct Thread {
    pub past: Arc<Past>,
    pub held: Vec<Held>,
    /// Its steps up to this event belong to an earlier state that has been dropped.
    pub known_after: u64,
    /// Whether it has done nothing since events went missing.
    pub is_absent: bool,
    /// Whether it has used a semaphore, a barrier or a flag since then.
    pub signals: bool,
    /// Outermost first. Those past [`MAX_SCOPES`] are only counted.
    scopes: Vec<Transaction>,
    deeper_scopes: u64,
    open_gaps: Vec<OpenGap>,
    /// Its latest critical sections. Empty inside a section that cannot be used.
    steps: Vec<Step>,
    retracted: Retracted,
    /// The locks that it released with no acquire. `None` if it was seen from its start.
    unseen_holds: Option<Vec<ObjectId>>,
}

impl Thread {
    pub fn already_running(known_after: u64) -> Self {
        let past = Arc::new(Past::everything_until(known_after));
        Self {
            past,
            known_after,
            unseen_holds: Some(Vec::new()),
            ..Self::default()
        }
    }

    /// Keeps only its past.
    pub fn miss_events(&mut self) {
        let past = std::mem::take(&mut self.past);
        *self = Self {
            past,
            is_absent: true,
            ..Self::already_running(self.known_after)
        };
    }

    pub fn begin(&mut self, scope: Transaction) {
        match self.scopes.len() {
            MAX_SCOPES => self.deeper_scopes += 1,
            _ => self.scopes.push(scope),
        }
    }

    pub fn end(&mut self) {
        if self.deeper_scopes > 0 {
            self.deeper_scopes -= 1;
        } else if self.scopes.pop().is_some() && self.scopes.is_empty() {
            self.split();
        }
    }

    pub fn split(&mut self) {
        self.open_gaps.clear();
    }

    pub fn transaction(&self) -> Option<Transaction> {
        self.scopes.first().copied()
    }

    /// The innermost scope that has been open since before `event`.
    pub fn scope_around(&self, event: u64) -> Option<Transaction> {
        self.scopes
            .iter()
            .rfind(|scope| scope.begin <= event)
            .copied()
    }

    /// The past of whatever this thread's event `number` starts or wakes.
    pub fn hand_on(&mut self, id: ThreadId, number: u64) -> Past {
        let mut past = Past::clone(&self.past);
        past.add_event(id, number);
        for held in &mut self.held {
            held.orders = true;
            past.add_hold(held.hold);
        }
        // Moving these sections would move the other thread with them.
        self.steps.clear();
        past
    }

    pub fn follow(&mut self, id: ThreadId, earlier: &Past) {
        let past = Arc::make_mut(&mut self.past);
        past.merge(earlier);
        past.holds.retain(|hold| hold.thread != id);
    }

    /// Takes a lock, and returns the gaps that this closes.
    pub fn acquire(&mut self, step: Step) -> Vec<Gap> {
        let gaps = self.close_gaps(step);
        if self.past.holds.iter().any(|it| it.excludes(&step.hold)) {
            Arc::make_mut(&mut self.past)
                .holds
                .retain(|it| !it.excludes(&step.hold));
        }
        if self.held.len() == MAX_HELD {
            self.held.remove(0);
        }
        self.held.push(Held {
            hold: step.hold,
            depth: 1,
            orders: false,
        });
        self.remember(step);
        gaps
    }

    fn close_gaps(&mut self, acquire: Step) -> Vec<Gap> {
        let holds = || {
            self.held
                .iter()
                .map(|it| it.hold)
                .chain(self.past.holds.iter().copied())
        };
        let close = |open: &mut OpenGap| {
            let best = open
                .pause
                .take()
                .filter(|(_, held)| held.len() < holds().count());
            let pause = best.unwrap_or_else(|| (acquire.number, holds().collect()));
            let (resumes, held) = open.pause.insert(pause).clone();
            let (past, retracted) = (self.past.clone(), self.retracted.clone());
            Gap {
                release: open.release,
                acquire,
                resumes,
                held,
                past,
                retracted,
            }
        };
        self.open_gaps.iter_mut().map(close).collect()
    }

    /// Call it once the hold is out of `held`. Returns the sections, if this ends one.
    pub fn release(&mut self, step: Step) -> Option<Sections> {
        if !self.scopes.is_empty() {
            let key = |step: &Step| (step.serial, step.hold.is_shared);
            self.open_gaps
                .retain(|open| key(&open.release) != key(&step));
            self.open_gaps.truncate(MAX_OPEN_GAPS - 1);
            self.open_gaps.insert(
                0,
                OpenGap {
                    release: step,
                    pause: None,
                },
            );
        }
        self.remember(step);
        (step.is_outermost && !self.steps.is_empty()).then(|| Sections {
            steps: self.steps.clone(),
            past: self.past.clone(),
            retracted: self.retracted.clone(),
        })
    }

    fn remember(&mut self, step: Step) {
        let starts_section = step.is_outermost && step.is_acquire();
        while starts_section && self.steps.len() >= RECENT_STEPS {
            let end = self.steps[1..].iter().position(|it| it.is_outermost);
            self.steps
                .drain(..end.map_or(self.steps.len(), |end| end + 2));
        }
        if self.steps.len() == MAX_STEPS {
            self.steps.clear();
        } else if starts_section || !self.steps.is_empty() {
            self.steps.push(step);
        }
    }

    /// For an object that has turned out to be no lock.
    pub fn drop_hold(&mut self, lock: ObjectId) {
        self.held.retain(|it| it.hold.lock != lock);
        self.steps.clear();
    }

    /// A release with no acquire is a signal, or the end of a hold that began before the events.
    pub fn release_unheld(&mut self, lock: ObjectId) {
        if let Some(locks) = &mut self.unseen_holds
            && locks.len() < MAX_UNSEEN_HOLDS
            && !locks.contains(&lock)
        {
            locks.push(lock);
            std::mem::take(&mut self.retracted).set();
            self.split();
        }
    }
}
