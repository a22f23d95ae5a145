//! Everything that one command found. This is the top of the JSON format.

use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;

use serde::Serialize;

use super::{EXIT_INCOMPLETE, EXIT_VIOLATION, Finding};
use crate::options::FailOn;

/// Fields may be added within a version, never changed or removed.
pub const FORMAT_VERSION: u32 = 1;

#[derive(Clone, Debug, Serialize)]
pub struct Report {
    pub version: u32,
    pub verdict: Verdict,
    pub events: u64,
    pub lost_events: u64,
    /// Distinct violations: those that made the program fail, and then first seen or likeliest first.
    pub violations: Vec<Finding>,
    /// Violations that the baseline has too. They do not count towards the verdict.
    pub known: Vec<Finding>,
    /// Violations that did not happen but could have, likeliest first.
    pub possible: Vec<Finding>,
    /// Violations seen after the limit on distinct ones was reached.
    pub omitted: u64,
    /// The same for `possible`.
    pub omitted_possible: u64,
    pub suppressions: Vec<Suppressed>,
    pub coverage: Vec<Covered>,
    /// Why the run was not seen whole, other than `lost_events`.
    pub incomplete: Vec<String>,
    /// What the verdict takes for granted.
    pub assumptions: Vec<String>,
    pub warnings: Vec<String>,
    /// Whether `known` comes from a baseline.
    #[serde(skip)]
    pub has_baseline: bool,
    /// Whether the user asked for `possible`, which only then fails the command.
    #[serde(skip)]
    pub predicts: bool,
    #[serde(skip)]
    pub fail_on: FailOn,
    /// Whether `violations` is in order of likelihood.
    #[serde(skip)]
    pub is_ranked: bool,
    /// The entry of `incomplete` that says that the attached process died.
    #[serde(skip)]
    pub death: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Verdict {
    Violation,
    Serializable,
    Incomplete,
}

/// What one line of the suppressions file hid.
#[derive(Clone, Debug, Serialize)]
pub struct Suppressed {
    pub rule: String,
    pub line: usize,
    pub count: u64,
}

/// How much of one atomic function was seen.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Covered {
    pub transaction: String,
    pub runs: u64,
    /// Runs that another thread conflicted with while they were open.
    pub overlapped: u64,
    pub violations: u64,
}

impl Report {
    /// Transactions run, and those of them that were overlapped.
    pub fn transactions(&self) -> (u64, u64) {
        let sum = |count: fn(&Covered) -> u64| {
            self.coverage.iter().map(count).fold(0, u64::saturating_add)
        };
        (
            sum(|covered| covered.runs),
            sum(|covered| covered.overlapped),
        )
    }

    /// The possible violations that the baseline does not have.
    pub fn new_possible(&self) -> impl Iterator<Item = &Finding> {
        self.possible.iter().filter(|finding| !finding.known)
    }

    /// `program` is how the program under test ended, if atomsan started it and let it end.
    pub fn exit_status(&self, program: Option<ExitStatus>) -> u8 {
        let failure = program.and_then(|status| status.code().or(status.signal().map(|n| 128 + n)));
        let possible = self.new_possible().filter(|_| self.predicts);
        let mut findings = self.violations.iter().chain(possible);
        match failure {
            _ if findings.any(|it| it.evidence.reaches(self.fail_on)) => EXIT_VIOLATION,
            Some(code @ 1..) => code as u8,
            _ if self.lost_events > 0 || !self.incomplete.is_empty() => EXIT_INCOMPLETE,
            // The evidence of those that were left out is not known.
            _ if self.omitted > 0 => EXIT_INCOMPLETE,
            _ => 0,
        }
    }
}

/// What a source says about a run besides its events.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Note {
    Warning(String),
    /// Why not all that happened was seen.
    Incomplete(String),
    /// What the verdict takes for granted.
    Assumption(String),
    /// An atomic function that was looked for, whether or not it ran.
    Declared(String),
}
