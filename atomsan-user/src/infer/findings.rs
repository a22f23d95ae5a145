//! What the runs have shown about each function.

use std::collections::{BTreeMap, BTreeSet};

use super::rank::{Shape, distraction};
use crate::report::{Finding, Report};

#[derive(Default)]
pub struct Findings {
    ran: BTreeSet<String>,
    /// Everything that is no longer checked, for whatever reason.
    dropped: BTreeSet<String>,
    entry_points: BTreeSet<String>,
    waiting: BTreeSet<String>,
    /// The most telling violation of each function that had one of its own.
    evidence: BTreeMap<String, (Shape, Finding)>,
    distractions: BTreeSet<String>,
}

impl Findings {
    /// Call this before adding the same run's report.
    pub(super) fn leave_out<'a>(
        &mut self,
        entry_points: impl Iterator<Item = &'a String>,
        waiting: impl Iterator<Item = &'a String>,
    ) {
        // Once its callers are dropped, a callback looks like the start of a thread too.
        self.entry_points.extend(
            entry_points
                .filter(|name| !self.ran.contains(*name))
                .cloned(),
        );
        self.waiting.extend(waiting.cloned());
        self.dropped
            .extend(self.entry_points.union(&self.waiting).cloned());
    }

    /// `spanning` are the functions that were running from one end of a cycle to the other.
    pub(super) fn add(&mut self, report: Report, spanning: &BTreeSet<String>) {
        let ran = report
            .coverage
            .into_iter()
            .filter(|covered| covered.runs > 0);
        self.ran.extend(ran.map(|covered| covered.transaction));
        self.dropped.extend(spanning.iter().cloned());
        for finding in report.violations {
            let (name, shape) = (finding.name().to_owned(), Shape::of(&finding));
            self.dropped.insert(name.clone());
            if self.is_left_out(&name) {
                continue;
            }
            self.distractions
                .extend(distraction(&finding).map(str::to_owned));
            let weight = |shape, finding: &Finding| (!finding.opening().op.is_access(), shape);
            let old = self.evidence.get(&name);
            if old.is_none_or(|(old, known)| weight(shape, &finding) < weight(*old, known)) {
                self.evidence.insert(name, (shape, finding));
            }
        }
    }

    pub fn anything_ran(&self) -> bool {
        !self.ran.is_empty()
    }

    pub(super) fn dropped(&self) -> impl Iterator<Item = &String> {
        self.dropped.iter()
    }

    fn is_left_out(&self, name: &str) -> bool {
        self.entry_points.contains(name) || self.waiting.contains(name)
    }

    fn judged(&self) -> impl Iterator<Item = (&String, Shape, &Finding)> {
        let all = self
            .evidence
            .iter()
            .map(|(name, (shape, finding))| (name, *shape, finding));
        all.filter(|(name, ..)| !self.is_left_out(name))
    }

    /// The functions that may have a worse fault than the one seen so far.
    pub(super) fn doubtful(&self) -> BTreeSet<String> {
        self.judged()
            .filter(|(_, shape, _)| !shape.is_telling())
            .map(|(name, ..)| name.clone())
            .collect()
    }

    /// Variables that may be hiding such a fault.
    pub(super) fn distractions(&self) -> impl Iterator<Item = String> {
        self.distractions.iter().cloned()
    }

    /// The functions that ran and were never at fault.
    pub fn atomic(&self) -> impl Iterator<Item = &String> {
        self.ran.difference(&self.dropped)
    }

    /// One violation for each function at fault, likeliest bug first.
    pub fn ranked(&self) -> Vec<Finding> {
        // Of two that look alike, a wrapper is less interesting than what it wraps.
        let wraps = |finding: &Finding| {
            let callees = finding
                .closing()
                .stack
                .iter()
                .filter_map(|frame| frame.function.as_ref());
            callees
                .take_while(|name| *name != finding.name())
                .any(|name| self.evidence.contains_key(name))
        };
        let mut judged: Vec<_> = self.judged().collect();
        judged
            .sort_by_key(|&(_, shape, finding)| (shape, wraps(finding), finding.blamed.is_none()));
        let assessed = |(_, shape, finding): (_, Shape, &Finding)| Finding {
            count: 1,
            assessment: Some(shape.describe().into()),
            ..finding.clone()
        };
        judged.into_iter().map(assessed).collect()
    }

    /// The functions that were dropped without a violation of their own, and why.
    pub fn others(&self) -> [(&'static str, Vec<&String>); 3] {
        let callers = self
            .dropped
            .iter()
            .filter(|name| !self.evidence.contains_key(*name) && !self.is_left_out(name));
        [
            ("Call a function that is not atomic", callers.collect()),
            ("Thread entry points", self.entry_points.iter().collect()),
            (
                "Wait or join by design",
                self.waiting.difference(&self.entry_points).collect(),
            ),
        ]
    }
}
