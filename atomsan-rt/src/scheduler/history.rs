//! What a transaction has done to shared memory so far, and how promising that makes a pause.

use atomsan_common::channel::provoking::Step;

use super::Rank;

/// Of plain accesses and of the others each, so that the former cannot crowd the latter out.
const REMEMBERED: usize = 16;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Point {
    Plain,
    Atomic,
    Lock,
}

/// A step, with what decides whether another conflicts with it.
#[derive(Clone, Copy)]
pub struct Touch {
    pub step: Step,
    pub len: u64,
    pub point: Point,
    pub epoch: u64,
}

impl Touch {
    fn overlaps(&self, other: &Self) -> bool {
        let (ours, theirs) = (self.step.target, other.step.target);
        theirs.wrapping_sub(ours) < self.len || ours.wrapping_sub(theirs) < other.len
    }

    fn is_exclusive(&self) -> bool {
        self.step.operation.is_exclusive()
    }

    /// A plain store learns nothing, so there is nothing in it to go stale.
    fn may_have_looked(&self) -> bool {
        self.point != Point::Plain || !self.is_exclusive()
    }

    /// How much it says as another thread's conflicting step: a store more than a load or a lock.
    pub fn weight(&self) -> (bool, bool) {
        (self.point != Point::Lock, self.is_exclusive())
    }
}

#[derive(Clone, Default)]
pub struct History {
    /// The epoch at which the transaction began.
    since: u64,
    /// The latest plain accesses, and the latest locks and atomics, with how many there have been.
    rings: [([Option<Touch>; REMEMBERED], usize); 2],
    last: Option<Touch>,
    /// Whether it has released a lock, or changed something under none.
    pub has_acted: bool,
}

impl History {
    /// How likely a conflict just before `next` is to be a violation.
    pub fn rank(&mut self, since: u64, next: &Touch) -> Rank {
        if self.since != since {
            self.rings.iter_mut().for_each(|(_, count)| *count = 0);
            (self.since, self.last, self.has_acted) = (since, None, false);
        }
        let is_retouched = |earlier: &Touch| earlier.overlaps(next) && earlier.may_have_looked();
        match self.last {
            None => Rank::Entry,
            _ if self.touches().any(is_retouched) => Rank::Retouch,
            _ if self.has_acted => Rank::AfterEffect,
            _ => Rank::AfterReads,
        }
    }

    /// Whether the transaction that began at `since` has touched anything shared.
    pub fn has_begun(&self, since: u64) -> bool {
        self.since == since && self.last.is_some()
    }

    pub fn push(&mut self, touch: Touch, holds_lock: bool) {
        let (ring, count) = &mut self.rings[usize::from(touch.point != Point::Plain)];
        ring[*count % REMEMBERED] = Some(touch);
        *count += 1;
        self.last = Some(touch);
        let acts =
            touch.point == Point::Atomic || (touch.point == Point::Plain && touch.is_exclusive());
        self.has_acted |= acts && !holds_lock;
    }

    fn touches(&self) -> impl Iterator<Item = &Touch> {
        self.rings
            .iter()
            .flat_map(|(ring, count)| ring.iter().take(*count).flatten())
    }

    pub fn last(&self) -> Option<Touch> {
        self.last
    }

    pub fn has_synchronised(&self) -> bool {
        self.rings[1].1 > 0
    }

    pub fn conflict_with(&self, other: &Touch) -> Option<Touch> {
        let conflicts =
            |ours: &&Touch| ours.overlaps(other) && (ours.is_exclusive() || other.is_exclusive());
        self.touches().find(conflicts).copied()
    }
}

#[cfg(test)]
mod tests {
    use atomsan_engine::Kind;

    use super::*;

    fn ranks(steps: impl IntoIterator<Item = (Point, Kind, u64)>) -> Rank {
        let mut history = History::default();
        steps
            .into_iter()
            .fold(Rank::Entry, |_, (point, operation, target)| {
                let step = Step {
                    thread: 0,
                    operation,
                    target,
                    location: 0,
                };
                let touch = Touch {
                    step,
                    len: 4,
                    point,
                    epoch: 1,
                };
                let rank = history.rank(1, &touch);
                history.push(touch, false);
                rank
            })
    }

    #[test]
    fn a_retouch_goes_back_to_the_same_bytes_after_a_look() {
        let read = |target| (Point::Plain, Kind::Read, target);
        let write = |target| (Point::Plain, Kind::Write, target);
        assert_eq!(ranks([read(64), write(64)]), Rank::Retouch);
        assert_eq!(ranks([read(64), write(68)]), Rank::AfterReads);
        assert_eq!(ranks([write(64), write(64)]), Rank::AfterEffect);
    }

    #[test]
    fn a_lock_is_remembered_across_many_accesses() {
        let lock = [(Point::Lock, Kind::Acquire, 8)];
        let reads = (0..100).map(|index| (Point::Plain, Kind::Read, 64 + 8 * index));
        assert_eq!(
            ranks(lock.into_iter().chain(reads).chain(lock)),
            Rank::Retouch
        );
    }
}
