//! The running totals of a reporter, and where each violation is counted.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use anyhow::Result;

use super::baseline::Baseline;
use super::finding::{Evidence, Finding};
use super::identity::{Key, Signature};
use super::model::{Covered, FORMAT_VERSION, Report, Verdict};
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

#[derive(PartialEq, Eq)]
enum Change {
    None,
    Added,
    /// It is now likelier to be a bug than it was when it was printed.
    Strengthened,
}

#[derive(Default)]
pub struct Results {
    pub events: u64,
    pub lost_events: u64,
    pub incomplete: Vec<String>,
    pub assumptions: Vec<String>,
    pub death: Option<String>,
    pub warnings: Vec<String>,
    pub coverage: BTreeMap<String, Covered>,
    pub violations: Vec<Finding>,
    pub is_ranked: bool,
    /// The indices of the violations whose printing has been put off.
    pub unprinted: BTreeSet<usize>,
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

    /// Counts a finding `count` times. Also gives its index in `violations`, if it is new there or
    /// has replaced weaker evidence.
    pub fn add(&mut self, finding: Finding) -> (Handle, Option<usize>) {
        let times = finding.count;
        // Rules come before folding: a harmless intruder must not hide a harmful one.
        let (entry, change) = match self.rules.iter().position(|rule| rule.matches(&finding)) {
            Some(rule) => (Entry::Suppressed(rule), Change::None),
            None => self.entry(finding),
        };
        self.repeat(Handle(entry), times.max((change == Change::Added).into()));
        let changed = match entry {
            Entry::Violation(at) if change != Change::None => Some(at),
            _ => None,
        };
        (Handle(entry), changed)
    }

    /// Counts what the same rules and limits hid from another reporter.
    pub fn add_hidden(&mut self, report: &Report) {
        self.omitted = self.omitted.saturating_add(report.omitted);
        self.possible.omitted += report.omitted_possible;
        for (rule, hidden) in self.rules.iter_mut().zip(&report.suppressions) {
            rule.hidden.count = rule.hidden.count.saturating_add(hidden.count);
        }
    }

    pub fn add_possible(&mut self, finding: Finding) {
        match self.rules.iter().position(|rule| rule.matches(&finding)) {
            Some(rule) => self.repeat(Handle(Entry::Suppressed(rule)), 1),
            None => self.possible.add(finding, &mut self.sources),
        }
    }

    fn entry(&mut self, mut finding: Finding) -> (Entry, Change) {
        let key = Key::of(&finding);
        let on_data = (finding.evidence >= Evidence::Data).then(|| Key::shown(&finding));
        let keys: Vec<_> = [key].into_iter().chain(on_data).collect();
        if let Some(&entry) = keys.iter().find_map(|key| self.seen.get(key)) {
            self.remember(keys, entry);

            return (entry, self.strengthen(entry, finding));
        } else if self.violations.len() == MAX_DISTINCT {
            return (Entry::Omitted, Change::None);
        }
        finding.count = 0;
        finding.add_source(&mut self.sources);
        finding.summary = sentence::summary(&finding);
        let signature = Signature::of(&finding);
        finding.fingerprint = signature.fingerprint(&mut self.hashes);
        let entry = if self
            .baseline
            .as_mut()
            .is_some_and(|baseline| baseline.claim(&finding))
        {
            self.known.push(finding);
            Entry::Known(self.known.len() - 1)
        } else {
            finding.number = self.violations.len() + 1;
            self.violations.push(finding);
            Entry::Violation(self.violations.len() - 1)
        };
        self.remember(keys, entry);
        (entry, Change::Added)
    }

    fn remember(&mut self, keys: Vec<Key>, entry: Entry) {
        for key in keys {
            self.seen.entry(key).or_insert(entry);
        }
    }

    /// The violation of `handle` with `data` evidence, if it has less so far. `on_data` is a cycle
    /// that shows it.
    pub fn with_data(&self, handle: Handle, on_data: &Finding) -> Option<Finding> {
        let earlier = match handle.0 {
            Entry::Violation(at) => &self.violations[at],
            Entry::Known(at) => &self.known[at],
            Entry::Suppressed(_) | Entry::Omitted => return None,
        };
        (earlier.evidence < Evidence::Data).then(|| Finding {
            count: 0,
            evidence: Evidence::Data,
            story: Some(sentence::story(on_data)),
            ..earlier.clone()
        })
    }

    /// Shows an earlier finding by the cycle of `finding`, if that says more.
    fn strengthen(&mut self, entry: Entry, mut finding: Finding) -> Change {
        let earlier = match entry {
            Entry::Violation(at) => &mut self.violations[at],
            Entry::Known(at) => &mut self.known[at],
            Entry::Suppressed(_) | Entry::Omitted => return Change::None,
        };
        if finding.strength() <= earlier.strength() {
            return Change::None;
        }
        if Key::of(&finding) != Key::of(earlier) {
            finding.first_cycle = earlier.identifying_cycle().into();
        }
        finding.add_source(&mut self.sources);
        finding.summary = sentence::summary(&finding);
        (finding.count, finding.fingerprint) = (earlier.count, earlier.fingerprint.clone());
        finding.number = earlier.number;
        let is_graver = finding.evidence > earlier.evidence;
        *earlier = finding;
        if is_graver {
            Change::Strengthened
        } else {
            Change::None
        }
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
        let mut violations = self.violations.clone();
        violations.sort_by_key(|finding| finding.evidence != Evidence::Failure);
        Report {
            version: FORMAT_VERSION,
            verdict,
            events: self.events,
            lost_events: self.lost_events,
            violations,
            is_ranked: self.is_ranked,
            known: self.known.clone(),
            possible: self.possible.ranked(|key| self.seen.contains_key(key)),
            predicts: self.predicts,
            fail_on: self.fail_on,
            omitted: self.omitted,
            omitted_possible: self.possible.omitted,
            suppressions: self.rules.iter().map(|rule| rule.hidden.clone()).collect(),
            coverage: self.coverage_with_violations(),
            incomplete: self.incomplete.clone(),
            assumptions: self.assumptions.clone(),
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
