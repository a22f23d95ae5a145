//! Weighs the conflicts of one run of a transaction.
//!
//! Harm takes a pair of conflicts. One leaves the transaction: it touched a variable, and then
//! another thread did. A later one enters it: that thread touched a variable, and then the
//! transaction did. The most harmful pair that no correct idiom explains is the evidence, provided
//! that it shows stale data being relied on, or a change being seen half done.

mod harm;
mod looking_again;

use std::cell::OnceCell;

use atomsan_engine::{Edge, Kind, ObjectId, Site};

use super::{Behaviour, Conflict, Judgement, Place};
use crate::report::{Evidence, harm};

const LOOKED_AGAIN: &str = "it looks at the data again before it acts";
const REFERENCE_COUNT: &str = "it only shares a reference count";
const TALLY: &str = "it only shares a tally that threads add to";

/// Two words that a library reads are taken to belong to one container if they are this near.
const CONTAINER_BYTES: u64 = 64;

/// One run of a transaction that was interrupted. Conflicts are known by their index.
pub struct Interruption<'a> {
    /// On data only, in the order in which they happened.
    pub conflicts: &'a [Conflict],
    /// One for each conflict. Only those of incoming ones matter.
    pub places: &'a [Place],
    /// The cycle by which the violation was found, if there was one.
    pub cycle: &'a [Edge],
    /// False if the transaction may have more conflicts, which may yet explain these.
    pub is_over: bool,
}

fn kind(site: &Site) -> Kind {
    site.action.parts().0
}

impl Conflict {
    fn object(&self) -> Option<ObjectId> {
        self.edge.to.action.object()
    }

    /// The transaction's access, and the other thread's.
    fn sites(&self) -> (&Site, &Site) {
        match self.is_incoming {
            true => (&self.edge.to, &self.edge.from),
            false => (&self.edge.from, &self.edge.to),
        }
    }

    fn we_write(&self) -> bool {
        kind(self.sites().0) == Kind::Write
    }

    fn both_step(&self) -> bool {
        self.ours.step.is_some() && self.theirs.step.is_some()
    }

    /// Whether both are on one variable, or on fields of one of a library's containers.
    fn has_data_of(&self, other: &Self) -> bool {
        let distance = self
            .object()
            .zip(other.object())
            .map(|(a, b)| a.0.abs_diff(b.0));
        let is_plain_library = |it: &Self| it.ours.is_in_library && !it.ours.is_atomic;
        distance == Some(0)
            || is_plain_library(self) && is_plain_library(other) && distance < Some(CONTAINER_BYTES)
    }
}

impl Behaviour {
    fn is_tested_atomic(&self) -> bool {
        self.is_atomic && self.is_tested && !self.is_internal
    }

    fn is_tested_update(&self) -> bool {
        self.is_update && self.is_tested_atomic()
    }

    /// `count++`, or `if (--count == 0)`.
    fn only_counts(&self) -> bool {
        self.step
            .is_some_and(|sign| self.is_unused && (!self.is_tested || sign < 0))
    }
}

impl Interruption<'_> {
    /// Judges by the pairs of conflicts that `belongs` accepts. It is also asked of each conflict
    /// paired with itself.
    pub fn judge(&self, belongs: impl Fn(usize, usize) -> bool) -> Judgement {
        let relevant: Vec<_> = (0..self.conflicts.len())
            .filter(|it| self.is_data(*it))
            .collect();
        let idioms: Vec<_> = (0..self.conflicts.len())
            .map(|it| self.counter_idiom(it))
            .collect();
        let acts: Vec<_> = (0..self.conflicts.len())
            .map(|it| {
                !self.only_looks(it)
                    && relevant.contains(&it)
                    && idioms[it].is_none()
                    && !self.draws_number(it)
            })
            .collect();
        let tests = vec![OnceCell::new(); self.conflicts.len()];
        let test_after = |out: usize| *tests[out].get_or_init(|| self.test_after(out, &acts));
        let (mut pairs, mut is_unexplained) = (Vec::new(), false);
        for &back in relevant
            .iter()
            .filter(|it| self.conflicts[**it].is_incoming)
        {
            let earlier = relevant.iter().take_while(|out| **out < back);
            for &out in
                earlier.filter(|out| !self.conflicts[**out].is_incoming && belongs(**out, back))
            {
                let Some(cycle) = self
                    .cycle_of(out, back)
                    .filter(|_| !self.is_replaced(out, back))
                else {
                    continue;
                };
                let is_same_object = self.conflicts[out].object() == self.conflicts[back].object();
                // A library's result matters only if the transaction goes back to the same container.
                if !is_same_object
                    && [out, back]
                        .iter()
                        .any(|it| self.conflicts[*it].ours.is_internal)
                {
                    continue;
                }
                let reason = match (idioms[out], idioms[back]) {
                    _ if self.retries(out, back)
                        || test_after(out)
                            .is_some_and(|test| self.looks_again(out, test, back))
                        || self.has_callee_look_again(out) =>
                    {
                        Some(LOOKED_AGAIN)
                    }
                    // To add to a variable is no excuse for relying on its value too.
                    (first, second) if is_same_object => first.and(second),
                    (first, second) => first.or(second),
                };
                if reason.is_none() && !self.shows_harm(out, back) {
                    is_unexplained = true;
                    continue;
                }
                let harm = harm(
                    kind(&cycle[0].from),
                    kind(&self.conflicts[back].edge.to),
                    is_same_object,
                );
                let at_counter =
                    !is_same_object && [out, back].iter().any(|it| self.conflicts[*it].both_step());
                let sites = cycle.iter().flat_map(|edge| [&edge.from, &edge.to]);
                let writes = sites.filter(|site| kind(site) == Kind::Write).count();
                let rank = (
                    reason.is_none(),
                    !at_counter,
                    harm,
                    cycle.len() == 2,
                    writes,
                );
                pairs.push((rank, reason, (cycle, back)));
            }
        }
        pairs.retain(|(_, reason, _)| reason.is_none() || !is_unexplained);
        // Of equals, the earliest is shown.
        if let Some((rank, reason, cycle)) = pairs.into_iter().rev().max_by_key(|(rank, ..)| *rank)
        {
            let evidence = if reason.is_some() {
                Evidence::Benign
            } else {
                Evidence::Data
            };
            return Judgement {
                evidence,
                reason,
                is_at_counter: !rank.1,
                cycle: Some(cycle),
            };
        }
        let own = relevant.iter().filter(|it| belongs(**it, **it));
        let reasons: Option<Vec<_>> = own.map(|it| idioms[*it]).collect();
        let reason =
            reasons.and_then(|reasons| reasons.first().copied().filter(|_| !is_unexplained));
        let evidence = if reason.is_some() {
            Evidence::Benign
        } else {
            Evidence::Locks
        };
        Judgement {
            evidence,
            reason,
            is_at_counter: false,
            cycle: None,
        }
    }

    /// Whether the transaction wrote over what went stale at `out` before it came to `back`. That
    /// write is the one to judge, and it may be a callee's fault alone.
    fn is_replaced(&self, out: usize, back: usize) -> bool {
        let mut between = self
            .on_object_of(out)
            .filter(|(at, _)| (out..back).contains(at));
        !self.conflicts[out].we_write() && between.any(|(_, it)| it.is_incoming && it.we_write())
    }

    /// The conflicts on the same variable as this one, itself included.
    fn on_object_of(&self, index: usize) -> impl Iterator<Item = (usize, &Conflict)> + Clone {
        let object = self.conflicts[index].object();
        self.conflicts
            .iter()
            .enumerate()
            .filter(move |(_, it)| it.object() == object)
    }

    /// The atomics of a lock or a library are synchronisation, unless a result that the user
    /// has tested went stale. A lock's word is always written after it is read.
    fn is_data(&self, index: usize) -> bool {
        let went_stale = |it: &Conflict| !it.is_incoming && !it.we_write() && it.ours.is_tested;
        let conflict = &self.conflicts[index];
        // The write that publishes the memory is a conflict too.
        if conflict.ours.is_initialisation {
            return false;
        }
        !conflict.ours.is_internal
            || went_stale(conflict)
            || conflict.is_incoming && self.on_object_of(index).any(|(_, it)| went_stale(it))
    }

    /// The cycle that two conflicts make, if they make one.
    fn cycle_of(&self, out: usize, back: usize) -> Option<Vec<Edge>> {
        let (mut out, mut back) = (self.conflicts[out].edge, self.conflicts[back].edge);
        out.from.transaction = back.to.transaction;
        if back.from.event < out.to.event {
            return None;
        }
        let is_same_object = out.to.action.object() == back.to.action.object();
        if is_same_object && kind(&back.from) == Kind::Write {
            // Every write comes after the accesses that it has replaced, and conflicts with them.
            out.to = back.from;
            return Some(vec![out, back]);
        }
        if out.to.thread == back.from.thread {
            if let (Some(entered), Some(left)) = (out.to.transaction, &mut back.from.transaction) {
                if left.begin < entered.begin {
                    return None;
                } else if left.label == entered.label {
                    left.begin = entered.begin;
                }
            }
            return Some(vec![out, back]);
        }
        let [first, middle @ .., last] = self.cycle else {
            return None;
        };
        let fits = first.to.thread == out.to.thread && last.from.thread == back.from.thread;
        fits.then(|| [&[out], middle, &[back]].concat())
    }

    /// The reason why a conflict is harmless, if its variable is a counter and it only counts.
    fn counter_idiom(&self, index: usize) -> Option<&'static str> {
        let conflict = &self.conflicts[index];
        let related = self.on_object_of(index);
        if conflict.is_incoming && conflict.ours.is_free {
            let drops = |it: &Conflict| it.ours.step == Some(-1);
            return self.conflicts[..index]
                .iter()
                .any(drops)
                .then_some(REFERENCE_COUNT);
        }
        let we_step = |sign| related.clone().any(|(_, it)| it.ours.step == Some(sign));
        let is_balanced = we_step(1) && we_step(-1);
        let is_overwritten = related
            .clone()
            .any(|(_, it)| kind(it.sites().1) == Kind::Write && it.theirs.step.is_none());
        // As in `if (count != 0) count--`, where the test and the step are in one critical section.
        let is_guard = conflict.is_incoming
            && !conflict.we_write()
            && conflict.ours.is_unused
            && related
                .clone()
                .any(|(later, it)| later > index && it.ours.step.is_some());
        let we_count = conflict.ours.only_counts()
            || is_balanced && (is_guard || conflict.ours.step.is_some());
        let thread = conflict.sites().1.thread;
        let they_step = related
            .clone()
            .any(|(_, it)| it.sites().1.thread == thread && it.theirs.step.is_some());
        // A thread that reads the value for its own sake sees the transaction half done.
        let they_count = conflict.theirs.step.is_some()
            || is_balanced
            || they_step && conflict.theirs.is_tested && conflict.theirs.is_unused;
        let is_dropped = conflict.ours.step == Some(-1) && conflict.ours.is_tested;
        (we_count && they_count && !is_overwritten).then_some(if is_balanced || is_dropped {
            REFERENCE_COUNT
        } else {
            TALLY
        })
    }
}

#[cfg(test)]
mod tests {
    use atomsan_engine::{Location, ThreadId};

    use super::*;

    /// The transaction's access to `object` at `location`, in conflict with another thread's write.
    fn conflict(
        is_incoming: bool,
        kind: Kind,
        object: u64,
        location: u64,
        ours: Behaviour,
    ) -> Conflict {
        let site = |thread, kind: Kind, location| Site {
            event: None,
            thread: ThreadId(thread),
            action: kind.on(object),
            transaction: None,
            location: Location(location),
        };
        let (own, other) = (site(1, kind, location), site(2, Kind::Write, 99));
        let (from, to) = if is_incoming {
            (other, own)
        } else {
            (own, other)
        };
        Conflict {
            edge: Edge { from, to },
            is_incoming,
            ours,
            theirs: Behaviour::default(),
        }
    }

    fn evidence(conflicts: [Conflict; 2]) -> Evidence {
        let places = &[Place::default(); 2];
        Interruption {
            conflicts: &conflicts,
            places,
            cycle: &[],
            is_over: true,
        }
        .judge(|_, _| true)
        .evidence
    }

    fn tested_atomic() -> Behaviour {
        Behaviour {
            is_atomic: true,
            is_tested: true,
            ..Behaviour::default()
        }
    }

    #[test]
    fn a_librarys_atomic_is_data_only_if_a_tested_result_goes_stale_and_it_is_used_again() {
        let tested = Behaviour {
            is_internal: true,
            ..tested_atomic()
        };
        let untested = Behaviour {
            is_tested: false,
            ..tested
        };
        for (first, second_object, expected) in [
            (tested, 1, Evidence::Data),
            (tested, 2, Evidence::Locks),
            (untested, 1, Evidence::Locks),
        ] {
            let conflicts = [
                conflict(false, Kind::Read, 1, 10, first),
                conflict(true, Kind::Write, second_object, 11, untested),
            ];
            assert_eq!(evidence(conflicts), expected);
        }
    }

    #[test]
    fn an_atomic_load_is_retried_only_from_the_same_stack() {
        for (location, expected) in [(10, Evidence::Benign), (11, Evidence::Data)] {
            let load = |is_incoming, location| {
                conflict(is_incoming, Kind::Read, 1, location, tested_atomic())
            };
            assert_eq!(evidence([load(false, 10), load(true, location)]), expected);
        }
    }

    #[test]
    fn filling_new_memory_is_no_half_done_change() {
        for (is_initialisation, expected) in [(true, Evidence::Locks), (false, Evidence::Data)] {
            let first = Behaviour {
                is_initialisation,
                ..Behaviour::default()
            };
            let conflicts = [
                conflict(false, Kind::Write, 1, 10, first),
                conflict(true, Kind::Write, 2, 11, Behaviour::default()),
            ];
            assert_eq!(evidence(conflicts), expected);
        }
    }
}
