//! What `attach` makes of a hunt: a short list of functions, likeliest bug first.
//!
//! The tracer finds the candidates and checks them. Every finding is exact for its function; only
//! the belief that the function was meant to be atomic is a guess.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::fmt::Write;

use crate::config::{self, Config};
use crate::report::{Finding, Report, Reporter, counted, list, printable};
use crate::tracer::Hunt;

/// The share of the process's time that a hunt may cost unless the user says otherwise.
pub const DEFAULT_BUDGET: f64 = 0.05;
const MAX_NAMED: usize = 6;

const NO_LOCKS: &str = "no lock was taken. Either the process was idle, or its locks are its own (Rust's \
    std::sync::Mutex is a bare futex): describe them with [[lock]], or rebuild with `atomsan cc` or `atomsan cargo`";
const HEADER: &str = "\
# Written by `atomsan attach`. Remove the functions that need not be atomic, then check with:
#     atomsan attach --pid PID --config THIS_FILE
";

/// The outcome of a hunt. Each function is in one list, once.
pub struct Outcome {
    observed: Vec<Finding>,
    possible: Vec<Finding>,
    /// Candidates that ran under their probes with no finding.
    atomic: Vec<String>,
    /// Candidates that never did.
    unchecked: Vec<String>,
    saw_locks: bool,
}

impl Outcome {
    /// `report` has every finding of the hunt.
    pub fn new(hunt: &Hunt, report: &Report) -> Self {
        let findings = || report.violations.iter().chain(&report.possible);
        let is_listed = |name: &str| findings().any(|it| it.name() == name);
        let mut best = BTreeMap::<&str, &Finding>::new();
        for finding in findings().filter(|it| !repeated_callee(it).is_some_and(is_listed)) {
            let known = best.entry(finding.name()).or_insert(finding);
            *known = std::cmp::min_by_key(*known, finding, |it| rank(it));
        }
        let mut ranked: Vec<_> = best.into_values().collect();
        ranked.sort_by_key(|it| rank(it));
        let (observed, possible) = ranked
            .into_iter()
            .map(assessed)
            .partition(|it| it.missed_by.is_none());
        let (mut atomic, mut unchecked) = (Vec::new(), Vec::new());
        for (name, ran) in hunt.candidates().into_iter().filter(|it| !is_listed(&it.0)) {
            if ran {
                atomic.push(name)
            } else {
                unchecked.push(name)
            }
        }
        Self {
            observed,
            possible,
            atomic,
            unchecked,
            saw_locks: hunt.saw_locks(),
        }
    }

    pub fn report(&self, reporter: &Reporter) {
        reporter.add_ranked(self.observed.clone());
        self.possible
            .iter()
            .for_each(|it| reporter.add_possible(it.clone()));
        let names = |names: &[String]| {
            list(
                names.iter().map(|it| format!("`{it}`")).collect(),
                MAX_NAMED,
            )
        };
        if !self.saw_locks {
            reporter.incomplete(NO_LOCKS);
        } else if self.functions().next().is_none() && self.unchecked.is_empty() {
            reporter.note("No function was seen to release a lock and take one again.");
        }
        if !self.atomic.is_empty() {
            reporter.note(format!(
                "Checked, with nothing found: {}.",
                names(&self.atomic)
            ));
        }
        if !self.unchecked.is_empty() {
            reporter.incomplete(format!(
                "{} did not run again once probed: {}; hunt for longer",
                counted(self.unchecked.len() as u64, "candidate"),
                names(&self.unchecked)
            ));
        }
    }

    /// Each checked function, with a remark.
    fn functions(&self) -> impl Iterator<Item = (&str, &str)> {
        let findings = self.observed.iter().chain(&self.possible);
        let found = findings.map(|it| (it.name(), it.assessment.as_deref().unwrap_or_default()));
        found.chain(
            self.atomic
                .iter()
                .map(|name| (name.as_str(), "nothing found")),
        )
    }

    /// A config that checks these functions. All of `start` carries over.
    pub fn config(&self, start: &Config) -> String {
        let mut text = format!("{HEADER}\natomic = [\n");
        let unchecked = self
            .unchecked
            .iter()
            .map(|name| (name.as_str(), "not checked yet"));
        for (name, remark) in self.functions().chain(unchecked) {
            let _ = writeln!(
                text,
                "    {}, # {}",
                config::quoted(name),
                printable(remark)
            );
        }
        text + "]\n" + &config::pattern_list("not_atomic", &start.not_atomic) + &start.other_keys()
    }
}

/// The function that both ends of the gap are in one call of, or in a loop's calls of.
fn repeated_callee(finding: &Finding) -> Option<&str> {
    let [opening, closing] = [finding.opening(), finding.closing()];
    let callee = finding
        .callees(opening)
        .pop()
        .filter(|it| finding.callees(closing).last() == Some(it));
    callee.filter(|_| opening.transaction_frame() == closing.transaction_frame())
}

/// Lower is likelier to be a bug. A gap in the function's own code beats one deep in its callees.
fn rank(finding: &Finding) -> impl Ord + use<> {
    let ends = [finding.opening(), finding.closing()];
    (
        Reverse(finding.evidence),
        !finding.retakes_lock(),
        finding.missed_by.is_some(),
        repeated_callee(finding).is_some(),
        ends.iter()
            .map(|end| finding.callees(end).len())
            .sum::<usize>(),
        finding.missed_by,
    )
}

fn assessed(finding: &Finding) -> Finding {
    let shape = match finding.retakes_lock() {
        true => "releases a lock and takes it again",
        false => "releases one lock and takes another",
    };
    let evidence = match finding.missed_by {
        Some(_) => "could be interrupted".into(),
        None if finding.count == 1 => "was interrupted once".into(),
        None => format!("was interrupted {}", counted(finding.count, "time")),
    };
    Finding {
        assessment: Some(format!("{shape}, and {evidence}")),
        ..finding.clone()
    }
}
