//! The violations that did not happen but could have. They never count towards the verdict.

use std::collections::HashMap;
use std::collections::hash_map::Entry;

use super::baseline::Baseline;
use super::finding::Finding;
use super::identity::{Key, Signature};
use super::sentence;
use super::source::Sources;

const MAX_DISTINCT: usize = 10_000;

#[derive(Default)]
pub struct Possible {
    findings: Vec<Finding>,
    indices: HashMap<Key, usize>,
    /// How many findings have each hash, so that their fingerprints differ.
    hashes: HashMap<u64, u32>,
    baseline: Option<Baseline>,
    /// How many came after the limit on distinct ones was reached.
    pub omitted: u64,
}

impl Possible {
    pub fn new(baseline: Option<Baseline>) -> Self {
        Self {
            baseline,
            ..Self::default()
        }
    }

    /// Of the findings for one gap, keeps the nearest miss.
    pub fn add(&mut self, mut finding: Finding, sources: &mut Sources) {
        finding.add_source(sources);
        finding.summary = sentence::summary(&finding);
        match self.indices.entry(Key::of(&finding)) {
            Entry::Occupied(index) => {
                let earlier = &mut self.findings[*index.get()];
                earlier.count = earlier.count.saturating_add(finding.count);
                if finding.missed_by < earlier.missed_by {
                    (earlier.missed_by, earlier.summary) = (finding.missed_by, finding.summary);
                    earlier.cycle = finding.cycle;
                }
            }
            Entry::Vacant(_) if self.findings.len() == MAX_DISTINCT => self.omitted += 1,
            Entry::Vacant(index) => {
                let signature = Signature::of(&finding);
                finding.fingerprint = signature.fingerprint(&mut self.hashes);
                finding.known = self.baseline.as_mut().is_some_and(|it| it.claim(&finding));
                index.insert(self.findings.len());
                self.findings.push(finding);
            }
        }
    }

    /// Likeliest first, without the gaps in which a violation was seen.
    pub fn ranked(&self, is_observed: impl Fn(&Key) -> bool) -> Vec<Finding> {
        let unseen = self.findings.iter().filter(|it| !is_observed(&Key::of(it)));
        let mut ranked: Vec<_> = unseen.cloned().collect();
        // Those with an assessment came in order.
        let miss = |it: &Finding| it.missed_by.filter(|_| it.assessment.is_none());
        ranked.sort_by_key(|it| (it.known, !it.retakes_lock(), miss(it)));
        ranked
    }
}
