//! What the runs have shown about each function.

use std::collections::{BTreeMap, BTreeSet};

use super::rank::{Shape, callees, line};
use crate::report::{Finding, Report};

#[derive(Default)]
pub struct Findings {
    ran: BTreeSet<String>,
    /// Everything that is no longer checked, for whatever reason.
    dropped: BTreeSet<String>,
    entry_points: BTreeSet<String>,
    waiting: BTreeSet<String>,
    violations: Vec<Finding>,
}

impl Findings {
    /// Drops the functions that cannot be atomic by design. Call this before [`Self::add`] for the
    /// same run, which would make every entry point look like a function that ran as a callee.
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
        self.dropped.extend(
            report
                .violations
                .iter()
                .map(|finding| finding.name().into()),
        );
        self.violations.extend(report.violations);
    }

    pub fn anything_ran(&self) -> bool {
        !self.ran.is_empty()
    }

    pub(super) fn dropped(&self) -> impl Iterator<Item = &String> {
        self.dropped.iter()
    }

    pub(super) fn left_out(&self) -> impl Iterator<Item = &String> {
        self.entry_points.union(&self.waiting)
    }

    fn is_left_out(&self, name: &str) -> bool {
        self.entry_points.contains(name) || self.waiting.contains(name)
    }

    /// For each function with violations of its own, the likeliest to be a bug. Once a function is
    /// dropped, its callers are blamed for the same cycle, which says nothing new.
    fn evidence(&self) -> BTreeMap<&str, (Shape, &Finding)> {
        let ends = |finding| {
            Some((
                line(Finding::opening(finding))?,
                line(Finding::closing(finding))?,
            ))
        };
        let seen: BTreeSet<_> = self
            .violations
            .iter()
            .filter_map(|finding| Some((finding.name(), ends(finding)?)))
            .collect();
        let inherited = |finding| {
            let inner = callees(finding, finding.closing());
            ends(finding)
                .is_some_and(|ends| inner.iter().any(|&callee| seen.contains(&(callee, ends))))
        };
        let own = self
            .violations
            .iter()
            .filter(|finding| !self.is_left_out(finding.name()) && !inherited(finding));
        let mut own: Vec<_> = own.map(|finding| (Shape::of(finding), finding)).collect();
        own.sort_by_key(|&(shape, finding)| {
            (
                !finding.sites().all(|site| site.op.is_access()),
                shape,
                finding.blamed.is_none(),
            )
        });
        let mut best = BTreeMap::new();
        for (shape, finding) in own {
            best.entry(finding.name()).or_insert((shape, finding));
        }
        best
    }

    /// Whether some dropped function has shown no violation yet that is likely to be a bug.
    pub(super) fn needs_more_evidence(&self) -> bool {
        let evidence = self.evidence();
        let settled = |name: &str| {
            self.is_left_out(name)
                || evidence
                    .get(name)
                    .is_some_and(|(shape, _)| shape.is_likely_bug())
        };
        !self.dropped.iter().all(|name| settled(name))
    }

    /// The functions that ran and were never at fault.
    pub fn atomic(&self) -> impl Iterator<Item = &String> {
        self.ran.difference(&self.dropped).filter(is_in_the_source)
    }

    /// One violation for each function at fault, likeliest bug first.
    pub fn ranked(&self) -> Vec<Finding> {
        let evidence = self.evidence();
        // A wrapper ranks below the function that it calls, which is more often the one at fault.
        let wraps = |finding: &Finding| {
            let ends = [finding.opening(), finding.closing()];
            ends.iter()
                .flat_map(|end| callees(finding, end))
                .any(|name| evidence.contains_key(name))
        };
        let mut judged: Vec<_> = evidence.values().copied().collect();
        judged.sort_by_key(|&(shape, finding)| {
            (
                wraps(finding) && !shape.is_likely_bug(),
                shape,
                wraps(finding),
                finding.blamed.is_none(),
            )
        });
        let assessed = |(shape, finding): (Shape, &Finding)| Finding {
            count: 1,
            assessment: Some(shape.describe().into()),
            ..finding.clone()
        };
        judged.into_iter().map(assessed).collect()
    }

    /// The functions that were dropped without a violation of their own, and why.
    pub fn others(&self) -> [(&'static str, Vec<&String>); 3] {
        let evidence = self.evidence();
        let callers = self
            .dropped
            .iter()
            .filter(|name| !evidence.contains_key(name.as_str()) && !self.is_left_out(name));
        [
            ("Call a function that is not atomic", callers.collect()),
            (
                "Entry points",
                self.entry_points.iter().filter(is_in_the_source).collect(),
            ),
            (
                "Wait or join by design",
                self.waiting.difference(&self.entry_points).collect(),
            ),
        ]
    }
}

/// A compiler's own functions differ from build to build, so a config must not depend on them.
fn is_in_the_source(name: &&String) -> bool {
    const GENERATED: [&str; 5] = [
        "_GLOBAL__",
        "__static_initialization_",
        "__cxx_global_",
        "__clang_",
        "__tls_init",
    ];
    !GENERATED.iter().any(|prefix| name.starts_with(prefix))
}
