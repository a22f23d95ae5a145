//! The running totals of a reporter, and where each violation is counted.

use std::collections::{BTreeMap, HashMap};

use anyhow::Result;

use super::baseline::Baseline;
use super::finding::Finding;
use super::identity::{Key, Signature};
use super::model::{Covered, FORMAT_VERSION, Report, Suppressed, Verdict};
use super::possible::Possible;
use super::sentence;
use super::source::Sources;
use super::suppressions::{self, Rule};
use crate::options::{FailOn, Options};

/// Bounds memory on a trace in which every event has a location of its own.
const MAX_DISTINCT: usize = 10_000;

/// Stands for one distinct violation, so that a source can count repeats without naming them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Handle(Entry);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Entry {
    Violation(usize),
    Known(usize),
    Suppressed(usize),
    Omitted,
}

#[derive(Default)]
pub struct Results {
    pub events: u64,
    pub lost_events: u64,
    pub incomplete: Vec<String>,
    pub death: Option<String>,
    pub warnings: Vec<String>,
    pub coverage: BTreeMap<String, Covered>,
    pub violations: Vec<Finding>,
    known: Vec<Finding>,
    possible: Possible,
    /// Whether the user asked for predictions.
    predicts: bool,
    fail_on: FailOn,
    omitted: u64,
    rules: Vec<Rule>,
    baseline: Option<Baseline>,
    seen: HashMap<Key, Entry>,
    /// How many findings have each hash, so that their fingerprints differ.
    hashes: HashMap<u64, u32>,
    sources: Sources,
}

impl Results {
    pub fn new(options: &Options) -> Result<Self> {
        let rules = options
            .suppressions
            .as_deref()
            .map(suppressions::load)
            .transpose()?;
        let baselines = options
            .baseline
            .as_deref()
            .map(Baseline::load)
            .transpose()?;
        let (baseline, with_possible) = baselines.unzip();
        Ok(Self {
            rules: rules.unwrap_or_default(),
            baseline,
            possible: Possible::new(with_possible),
            predicts: options.predict,
            fail_on: options.fail_on,
            ..Self::default()
        })
    }

    /// Counts a finding `count` times. One that is new and counts ends up last in `violations`.
    pub fn add(&mut self, finding: Finding) -> Handle {
        let times = finding.count;
        // Rules come before folding: a harmless intruder must not hide a harmful one.
        let entry = match self.rules.iter().position(|rule| rule.matches(&finding)) {
            Some(rule) => Entry::Suppressed(rule),
            None => self.entry(finding),
        };
        self.repeat(Handle(entry), times);
        Handle(entry)
    }

    /// Counts what the same rules hid from another reporter.
    pub fn add_suppressed(&mut self, hidden: &[Suppressed]) {
        for (rule, hidden) in self.rules.iter_mut().zip(hidden) {
            rule.hidden.count = rule.hidden.count.saturating_add(hidden.count);
        }
    }

    pub fn add_possible(&mut self, finding: Finding) {
        match self.rules.iter().position(|rule| rule.matches(&finding)) {
            Some(rule) => self.repeat(Handle(Entry::Suppressed(rule)), 1),
            None => self.possible.add(finding, &mut self.sources),
        }
    }

    fn entry(&mut self, mut finding: Finding) -> Entry {
        let key = Key::of(&finding);
        if let Some(&entry) = self.seen.get(&key) {
            return entry;
        } else if self.violations.len() == MAX_DISTINCT {
            return Entry::Omitted;
        }
        finding.count = 0;
        finding.add_source(&mut self.sources);
        finding.summary = sentence::summary(&finding);
        let signature = Signature::of(&finding);
        finding.fingerprint = signature.fingerprint(&mut self.hashes);
        let entry = if self
            .baseline
            .as_mut()
            .is_some_and(|baseline| baseline.claim(&signature))
        {
            self.known.push(finding);
            Entry::Known(self.known.len() - 1)
        } else {
            self.violations.push(finding);
            Entry::Violation(self.violations.len() - 1)
        };
        self.seen.insert(key, entry);
        entry
    }

    pub fn repeat(&mut self, handle: Handle, times: u64) {
        let count = match handle.0 {
            Entry::Violation(at) => &mut self.violations[at].count,
            Entry::Known(at) => &mut self.known[at].count,
            Entry::Suppressed(at) => &mut self.rules[at].hidden.count,
            Entry::Omitted => &mut self.omitted,
        };
        *count = count.saturating_add(times);
    }

    pub fn report(&self) -> Report {
        let verdict = if !self.violations.is_empty() {
            Verdict::Violation
        } else if self.lost_events > 0 || !self.incomplete.is_empty() {
            Verdict::Incomplete
        } else {
            Verdict::Serializable
        };
        Report {
            version: FORMAT_VERSION,
            verdict,
            events: self.events,
            lost_events: self.lost_events,
            violations: self.violations.clone(),
            known: self.known.clone(),
            possible: self.possible.ranked(|key| self.seen.contains_key(key)),
            predicts: self.predicts,
            fail_on: self.fail_on,
            omitted: self.omitted,
            suppressions: self.rules.iter().map(|rule| rule.hidden.clone()).collect(),
            coverage: self.coverage_with_violations(),
            incomplete: self.incomplete.clone(),
            warnings: self.warnings.clone(),
            has_baseline: self.baseline.is_some(),
            death: self.death.clone(),
        }
    }

    fn coverage_with_violations(&self) -> Vec<Covered> {
        let mut coverage = self.coverage.clone();
        for finding in self.violations.iter().chain(&self.known) {
            if let Some(covered) = coverage.get_mut(finding.name()) {
                covered.violations = covered.violations.saturating_add(finding.count);
            }
        }
        coverage.into_values().collect()
    }
}
