//! The running totals of a session, and the folding of repeats.

use std::collections::{BTreeMap, HashMap};

use super::finding::{Finding, Site};
use super::model::{Covered, FORMAT_VERSION, Report, Verdict};
use super::sentence;
use super::source::Sources;

/// Stands for one distinct violation, so that a source can count repeats without naming them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Handle(usize);

#[derive(Default)]
pub struct Ledger {
    pub events: u64,
    pub lost_events: u64,
    pub incomplete: Vec<String>,
    pub warnings: Vec<String>,
    pub coverage: BTreeMap<String, Covered>,
    pub violations: Vec<Finding>,
    seen: HashMap<String, Handle>,
    sources: Sources,
}

impl Ledger {
    /// Returns the finding too if it is one to show.
    pub fn add(&mut self, mut finding: Finding) -> (Handle, Option<&Finding>) {
        let at = |site: &Site| site.headline().cloned();
        let key = format!(
            "{:?}",
            (
                &finding.closing().transaction,
                at(finding.opening()),
                at(finding.closing())
            )
        );
        if let Some(&handle) = self.seen.get(&key) {
            self.repeat(handle, 1);
            return (handle, None);
        }
        let handle = Handle(self.violations.len());
        self.seen.insert(key, handle);
        finding.add_source(&mut self.sources);
        finding.summary = sentence::summary(&finding);
        self.violations.push(finding);
        (handle, self.violations.last())
    }

    pub fn repeat(&mut self, handle: Handle, times: u64) {
        self.violations[handle.0].count += times;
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
            known: Vec::new(),
            omitted: 0,
            suppressions: Vec::new(),
            coverage: self.coverage.values().cloned().collect(),
            incomplete: self.incomplete.clone(),
            warnings: self.warnings.clone(),
        }
    }
}
