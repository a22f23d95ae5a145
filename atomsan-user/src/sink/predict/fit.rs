//! A gap in one thread's transaction, another thread's critical sections, and whether they fit.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use atomsan_engine::{Edge, Location, Site, ThreadId, Violation};

use super::past::{Hold, Past};
use crate::report::Miss;

/// An acquire or a release.
#[derive(Clone, Copy, Debug)]
pub struct Step {
    pub site: Site,
    pub hold: Hold,
    /// Tells this lock from others that have had its address.
    pub serial: u64,
    pub number: u64,
    /// In nanoseconds, or 0 if the source has no clock.
    pub time: u64,
    /// Whether the thread holds nothing else.
    pub is_outermost: bool,
}

impl Step {
    pub fn is_acquire(&self) -> bool {
        self.number == self.hold.since
    }

    fn conflicts_with(&self, other: &Self) -> bool {
        self.serial == other.serial && self.hold.excludes(&other.hold)
    }
}

/// Set once a thread turns out to have held a lock that it took before its events were seen. What
/// it did until then was protected in a way that its gaps and sections do not show.
#[derive(Clone, Debug, Default)]
pub struct Retracted(Arc<AtomicBool>);

impl Retracted {
    pub fn set(&self) {
        self.0.store(true, Relaxed);
    }

    pub fn is_set(&self) -> bool {
        self.0.load(Relaxed)
    }
}

/// From a release to a later acquire in the same transaction.
#[derive(Debug)]
pub struct Gap {
    pub release: Step,
    pub acquire: Step,
    /// The thread's first event after the point in the gap where it holds least, and what it holds there.
    pub resumes: u64,
    pub held: Vec<Hold>,
    /// As of `acquire`.
    pub past: Arc<Past>,
    pub retracted: Retracted,
}

/// A thread's latest critical sections, which start and end with nothing held.
#[derive(Debug)]
pub struct Sections {
    pub steps: Vec<Step>,
    /// As of the last step.
    pub past: Arc<Past>,
    pub retracted: Retracted,
}

/// A gap, and the two steps of another thread that would interrupt it.
pub struct Fit<'a> {
    pub gap: &'a Gap,
    enters: &'a Step,
    leaves: &'a Step,
    pub retracted: [&'a Retracted; 2],
}

/// `Some` if the gap's thread could pause in the gap while the other runs a tail of `sections`.
pub fn fit<'a>(gap: &'a Gap, sections: &'a Sections) -> Option<Fit<'a>> {
    let (steps, thread) = (&sections.steps, gap.release.site.thread);
    let retracted = [&gap.retracted, &sections.retracted];
    if steps[0].site.thread == thread || retracted.iter().any(|it| it.is_set()) {
        return None;
    }
    let leaves = steps
        .iter()
        .rposition(|it| !it.is_acquire() && it.conflicts_with(&gap.acquire))?;
    let enters = steps[..leaves]
        .iter()
        .rposition(|it| it.is_acquire() && it.conflicts_with(&gap.release))?;
    let first = steps[..=enters].iter().rposition(|it| it.is_outermost)?;
    let mut needed = steps[first..]
        .iter()
        .map(|it| &it.hold)
        .chain(&sections.past.holds);
    let is_locked_out = needed.any(|hold| gap.held.iter().any(|it| it.excludes(hold)));
    let is_ordered = sections.past.includes(thread, gap.resumes)
        || gap
            .past
            .includes(steps[first].site.thread, steps[first].number);
    (!is_locked_out && !is_ordered).then(|| Fit {
        gap,
        enters: &steps[enters],
        leaves: &steps[leaves],
        retracted,
    })
}

impl Fit<'_> {
    /// How far the other thread was from the gap, on whichever side it missed.
    pub fn miss(&self) -> Miss {
        let distance = |at: fn(&Step) -> u64| {
            let early = at(&self.gap.release).saturating_sub(at(self.enters));
            early.max(at(self.leaves).saturating_sub(at(&self.gap.acquire)))
        };
        Miss {
            events: distance(|step| step.number),
            nanoseconds: (self.enters.time != 0).then(|| distance(|step| step.time)),
        }
    }

    pub fn violation(&self) -> Violation {
        let edge = |from: &Step, to: &Step| Edge {
            from: from.site,
            to: to.site,
        };
        let cycle = vec![
            edge(&self.gap.release, self.enters),
            edge(self.leaves, &self.gap.acquire),
        ];
        Violation {
            cycle,
            blamed: true,
        }
    }
}

/// A bounded sample of gaps or sections, in which a frequent kind does not push out a rare one.
pub struct Sample<T>(Vec<(ThreadId, [Location; 2], T)>);

impl<T> Default for Sample<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T> Sample<T> {
    const CAPACITY: usize = 16;
    /// Of two threads at one place, at least one is not the thread that asks.
    const PER_PLACE: usize = 2;

    pub fn insert(&mut self, thread: ThreadId, place: [Location; 2], item: T) {
        let alike = || (0..self.0.len()).filter(|&index| self.0[index].1 == place);
        let replaced = alike()
            .find(|&index| self.0[index].0 == thread)
            .or_else(|| {
                alike()
                    .next()
                    .filter(|_| alike().count() == Self::PER_PLACE)
            })
            .or((self.0.len() == Self::CAPACITY).then_some(0));
        if let Some(index) = replaced {
            self.0.remove(index);
        }
        self.0.push((thread, place, item));
    }

    pub fn iter(&self) -> impl Iterator<Item = &T> {
        self.0.iter().map(|it| &it.2)
    }
}
