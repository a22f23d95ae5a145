//! The running totals of a session, and where each violation is counted.

use std::collections::{BTreeMap, HashMap};

use anyhow::Result;

use super::baseline::Baseline;
use super::finding::Finding;
use super::identity::{Key, Signature};
use super::model::{Covered, FORMAT_VERSION, Report, Verdict};
use super::sentence;
use super::source::Sources;
use super::suppressions::{self, Rule};
use crate::cli::Options;

/// Bounds memory on a trace in which every event has a location of its own.
const MAX_DISTINCT: usize = 10_000;

/// Stands for one distinct violation, so that a source can count repeats without naming them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Handle(Account);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Account {
    Violation(usize),
    Known(usize),
    Suppressed(usize),
    Omitted,
}

#[derive(Default)]
pub struct Ledger {
    pub events: u64,
    pub lost_events: u64,
    pub incomplete: Vec<String>,
    pub warnings: Vec<String>,
    pub coverage: BTreeMap<String, Covered>,
    pub violations: Vec<Finding>,
    known: Vec<Finding>,
    omitted: u64,
    rules: Vec<Rule>,
    baseline: Option<Baseline>,
    seen: HashMap<Key, Account>,
    /// How many findings have each hash, so that their fingerprints differ.
    hashes: HashMap<u64, u32>,
    sources: Sources,
}

impl Ledger {
    pub fn new(options: &Options) -> Result<Self> {
        let rules = options
            .suppressions
            .as_deref()
            .map(suppressions::load)
            .transpose()?;
        let baseline = options
            .baseline
            .as_deref()
            .map(Baseline::load)
            .transpose()?;
        Ok(Self {
            rules: rules.unwrap_or_default(),
            baseline,
            ..Self::default()
        })
    }

    /// Counts a finding `count` times. One that is new and counts ends up last in `violations`.
    pub fn add(&mut self, finding: Finding) -> Handle {
        let times = finding.count;
        // Rules come before folding: a harmless intruder must not hide a harmful one.
        let account = match self.rules.iter().position(|rule| rule.matches(&finding)) {
            Some(rule) => Account::Suppressed(rule),
            None => self.account(finding),
        };
        self.repeat(Handle(account), times);
        Handle(account)
    }

    fn account(&mut self, mut finding: Finding) -> Account {
        let key = Key::of(&finding);
        if let Some(&account) = self.seen.get(&key) {
            return account;
        } else if self.violations.len() == MAX_DISTINCT {
            return Account::Omitted;
        }
        finding.count = 0;
        finding.add_source(&mut self.sources);
        finding.summary = sentence::summary(&finding);
        let signature = Signature::of(&finding);
        let hash = signature.hash();
        let occurrence = self
            .hashes
            .entry(hash)
            .and_modify(|count| *count += 1)
            .or_insert(1);
        finding.fingerprint = format!("{hash:016x}:{occurrence}");
        let account = if self
            .baseline
            .as_mut()
            .is_some_and(|baseline| baseline.claim(&signature))
        {
            self.known.push(finding);
            Account::Known(self.known.len() - 1)
        } else {
            self.violations.push(finding);
            Account::Violation(self.violations.len() - 1)
        };
        self.seen.insert(key, account);
        account
    }

    pub fn repeat(&mut self, handle: Handle, times: u64) {
        let count = match handle.0 {
            Account::Violation(at) => &mut self.violations[at].count,
            Account::Known(at) => &mut self.known[at].count,
            Account::Suppressed(at) => &mut self.rules[at].hidden.count,
            Account::Omitted => &mut self.omitted,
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
            omitted: self.omitted,
            suppressions: self.rules.iter().map(|rule| rule.hidden.clone()).collect(),
            coverage: self.coverage_with_violations(),
            incomplete: self.incomplete.clone(),
            warnings: self.warnings.clone(),
            has_baseline: self.baseline.is_some(),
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
