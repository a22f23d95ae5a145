//! What the runs have shown about each function.

use std::collections::{BTreeMap, BTreeSet};

use super::rank::{self, line};
use crate::report::{Evidence, Finding, Report, Site};

/// For how many more runs a function is checked after it has shown only a correct idiom. Provoking
/// tries a few places in each run, and the harmless ones must not use up the function's only turn.
const RETRIES: u32 = 2;

#[derive(Default)]
pub struct Findings {
    ran: BTreeSet<String>,
    /// Everything that is not atomic, for whatever reason.
    dropped: BTreeSet<String>,
    /// Those of `dropped` that are still checked, with the runs that they have left.
    retried: BTreeMap<String, u32>,
    entry_points: BTreeSet<String>,
    waiting: BTreeSet<String>,
    violations: Vec<Finding>,
}

impl Findings {
    /// Notes the functions that need not be atomic as a whole, and drops those that wait. An entry
    /// point is checked until it is blamed, like any other function. Call this before [`Self::add`] for the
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
        self.dropped.extend(self.waiting.iter().cloned());
    }

    /// `spanning` are the functions that were running from one end of a cycle to the other.
    pub(super) fn add(&mut self, report: Report, spanning: &BTreeSet<String>) {
        let ran = report
            .coverage
            .into_iter()
            .filter(|covered| covered.runs > 0);
        self.ran.extend(ran.map(|covered| covered.transaction));
        let earlier = self.dropped.clone();
        self.dropped.extend(spanning.iter().cloned());
        self.dropped.extend(
            report
                .violations
                .iter()
                .map(|finding| finding.name().into()),
        );
        self.add_violations(report.violations);
        let runs_left = |name: &str| match earlier.contains(name) {
            true => self.retried.get(name).map_or(0, |runs| runs - 1),
            false => RETRIES,
        };
        // Of nested tasks only the outermost is blamed, and it hides the others until it is dropped.
        let hides_callees =
            |it: &Finding| it.closing().is_in_task() && !it.callees(it.closing()).is_empty();
        let benign = self
            .evidence()
            .into_iter()
            .filter(|(_, it)| it.evidence == Evidence::Benign && !hides_callees(it));
        let retried = benign.map(|(name, _)| (name.to_owned(), runs_left(name)));
        self.retried = retried.filter(|(_, runs)| *runs > 0).collect();
    }

    pub(super) fn add_violations(&mut self, violations: Vec<Finding>) {
        for mut finding in violations {
            self.dropped.insert(finding.name().into());
            if let Some(callee) = self.callee_at_fault(&finding) {
                finding.blame(&callee);
            }
            self.violations.push(finding);
        }
    }

    /// Whether a function was interrupted although it may be meant to be atomic.
    pub(super) fn is_suspect(&self, name: &str) -> bool {
        self.dropped.contains(name) && !self.is_left_out(name)
    }

    /// A function that has been dropped is no transaction, so its caller is blamed for data that
    /// goes stale inside it. That says more about the function than about its caller.
    fn callee_at_fault(&self, finding: &Finding) -> Option<String> {
        let (callee, first) = finding.opening().own_functions().next()?;
        let later = finding.closing().own_functions();
        let mut frames = later.take_while(|(name, _)| *name != finding.name());
        let goes_on = frames.any(|(name, frame)| name == callee && frame.line > first.line);
        (goes_on && self.dropped.contains(callee) && finding.evidence == Evidence::Data)
            .then(|| callee.into())
    }

    pub fn anything_ran(&self) -> bool {
        !self.ran.is_empty()
    }

    /// The functions that the next run leaves out. They only ever grow in number.
    pub(super) fn dropped(&self) -> impl Iterator<Item = &String> {
        self.dropped
            .iter()
            .filter(|name| !self.retried.contains_key(*name))
    }

    pub(super) fn left_out(&self) -> impl Iterator<Item = &String> {
        self.entry_points.union(&self.waiting)
    }

    fn is_left_out(&self, name: &str) -> bool {
        self.entry_points.contains(name) || self.waiting.contains(name)
    }

    /// For each function with violations of its own, the one that says most.
    fn evidence(&self) -> BTreeMap<&str, &Finding> {
        let seen: BTreeSet<_> = (self.violations.iter())
            .flat_map(|it| {
                [shown_ends(it), it.first_ends()].map(|ends| Some((it.name(), lines(ends)?)))
            })
            .flatten()
            .collect();
        // Once a function is dropped, its callers are blamed for the same cycle, which says nothing new.
        let is_inherited = |finding: &Finding| {
            let is_callees = |ends: [&Site; 2]| {
                let inner = finding.callees(ends[1]);
                lines(ends)
                    .is_some_and(|it| inner.iter().any(|&callee| seen.contains(&(callee, it))))
            };
            finding.evidence != Evidence::Failure
                && (is_callees(shown_ends(finding))
                    || finding.evidence < Evidence::Data && is_callees(finding.first_ends()))
        };
        let counts =
            |finding: &Finding| !self.is_left_out(finding.name()) || rank::stands_alone(finding);
        let mut own: Vec<_> = self
            .violations
            .iter()
            .filter(|it| counts(it) && !is_inherited(it))
            .collect();
        own.sort_by_cached_key(|finding| rank::within_function(finding));
        let mut best = BTreeMap::new();
        for finding in own {
            best.entry(finding.name()).or_insert(finding);
        }
        best
    }

    /// Whether some dropped function has shown no violation yet that is likely to be a bug.
    pub(super) fn needs_more_evidence(&self) -> bool {
        let evidence = self.evidence();
        let settled = |name: &str| {
            self.is_left_out(name) || evidence.get(name).is_some_and(|it| rank::is_likely_bug(it))
        };
        !self.dropped.iter().all(|name| settled(name))
    }

    /// The functions that ran and were never at fault.
    pub fn atomic(&self) -> impl Iterator<Item = &String> {
        let kept = self.ran.difference(&self.dropped);
        kept.filter(|name| is_in_the_source(name) && !self.is_left_out(name))
    }

    /// One violation for each function at fault, likeliest bug first.
    pub fn ranked(&self) -> Vec<Finding> {
        let evidence = self.evidence();
        let is_wrapper = |finding: &Finding| {
            let mut inner = shown_ends(finding)
                .into_iter()
                .flat_map(|end| finding.callees(end));
            inner.any(|name| evidence.contains_key(name))
        };
        let mut judged: Vec<_> = evidence.values().copied().collect();
        judged.sort_by_cached_key(|finding| rank::across_functions(finding, is_wrapper(finding)));
        let assessed = |finding: &Finding| Finding {
            count: 1,
            assessment: Some(rank::assessment(finding)),
            ..finding.clone()
        };
        judged.into_iter().map(assessed).collect()
    }

    /// The functions that were dropped without a violation of their own, and why.
    pub fn others(&self) -> [(&'static str, Vec<&String>); 3] {
        let evidence = self.evidence();
        let is_unlisted = |name: &&String| !evidence.contains_key(name.as_str());
        let callers = self.dropped.iter().filter(|name| !self.is_left_out(name));
        let entry_points = self.entry_points.iter().filter(is_in_the_source);
        let waiting = self.waiting.difference(&self.entry_points);
        [
            (
                "Not atomic only because of the functions that they call",
                callers.filter(is_unlisted).collect(),
            ),
            ("Entry points", entry_points.filter(is_unlisted).collect()),
            (
                "Wait or join by design",
                waiting.filter(is_unlisted).collect(),
            ),
        ]
    }
}

fn shown_ends(finding: &Finding) -> [&Site; 2] {
    [finding.opening(), finding.closing()]
}

fn lines([opening, closing]: [&Site; 2]) -> Option<[(&str, u32); 2]> {
    Some([line(opening)?, line(closing)?])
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
