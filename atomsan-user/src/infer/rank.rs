//! How likely a violation is to be a bug: by its evidence, and then by the shape of its cycle.

use std::cmp::Reverse;

use atomsan_engine::Kind;

use crate::report::{Evidence, Finding, Site};

/// Likeliest bug first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Shape {
    StaleValue,
    StaleDecision,
    OwnWriteChanged,
    HalfDone,
    AtCounter,
    Relocked,
    UnrelatedLocks,
    Repeats,
}

impl Shape {
    pub fn of(finding: &Finding) -> Self {
        let (opening, closing) = (finding.opening(), finding.closing());
        let same_object = opening.object == closing.object;
        match opening.op {
            _ if repeats(finding) => Self::Repeats,
            // The atomic operations of a lock look like accesses.
            Kind::Read | Kind::Write if finding.evidence == Evidence::Locks && same_object => {
                Self::Relocked
            }
            _ if finding.evidence == Evidence::Locks && !same_object => Self::UnrelatedLocks,
            _ if finding.is_at_counter => Self::AtCounter,
            Kind::Read if same_object => Self::StaleValue,
            Kind::Read => Self::StaleDecision,
            Kind::Write if same_object => Self::OwnWriteChanged,
            Kind::Write => Self::HalfDone,
            _ if same_object => Self::Relocked,
            _ => Self::UnrelatedLocks,
        }
    }

    fn describe(self) -> &'static str {
        match self {
            Self::StaleValue => {
                "reads data, and goes back to it after another thread has changed it"
            }
            Self::StaleDecision => "reads data, and goes on after another thread has changed it",
            Self::OwnWriteChanged => "writes data, and goes back to it after another thread has",
            Self::HalfDone => "lets another thread in between two related steps",
            Self::AtCounter => "draws a number from a counter out of turn",
            Self::Relocked => "releases a lock and takes it again",
            Self::UnrelatedLocks => "takes different locks in turn",
            Self::Repeats => "does the same thing more than once",
        }
    }
}

/// Why a finding ranks where it does, to follow the function's name.
pub fn assessment(finding: &Finding) -> String {
    match (finding.evidence, &finding.reason) {
        (Evidence::Failure, _) => "makes the program fail when it is interrupted".into(),
        (_, Some(reason)) => reason.trim_start_matches("it ").into(),
        _ => Shape::of(finding).describe().into(),
    }
}

/// Whether a finding points to a bug so clearly that its function needs no further runs.
pub fn is_likely_bug(finding: &Finding) -> bool {
    match finding.evidence {
        Evidence::Failure => true,
        Evidence::Data => Shape::of(finding) <= Shape::StaleDecision,
        Evidence::Locks | Evidence::Benign => false,
    }
}

/// Of one function's findings, the lowest says most about it.
pub fn within_function(finding: &Finding) -> impl Ord + use<> {
    let (evidence, harm) = finding.strength();
    (
        Reverse(evidence),
        Shape::of(finding),
        Reverse(harm),
        finding.blamed.is_none(),
    )
}

/// Lower is likelier to be a bug. A wrapper ranks below the function that it calls, which is more
/// often the one at fault.
pub fn across_functions(finding: &Finding, is_wrapper: bool) -> impl Ord + use<> {
    (
        Reverse(finding.evidence),
        is_wrapper && !is_likely_bug(finding),
        Shape::of(finding),
        is_wrapper,
        Reverse(finding.strength()),
        finding.blamed.is_none(),
    )
}

/// Whether a finding counts in a function that need not be atomic as a whole, such as a thread's
/// start function or a test. It must come back once, outside any loop, to what it had looked at.
pub fn stands_alone(finding: &Finding) -> bool {
    let is_direct = |site| finding.callees(site).is_empty();
    let comes_back = match finding.evidence {
        Evidence::Failure => return true,
        Evidence::Data => is_likely_bug(finding),
        Evidence::Locks => {
            finding.retakes_lock() && is_direct(finding.opening()) && is_direct(finding.closing())
        }
        Evidence::Benign => false,
    };
    comes_back && !finding.is_in_loop && !repeats(finding)
}

pub fn line(site: &Site) -> Option<(&str, u32)> {
    let frame = site.headline()?;
    Some((frame.file.as_deref()?, frame.line?))
}

/// Whether both ends are in calls to one function, as in a loop or a wrapper.
fn repeats(finding: &Finding) -> bool {
    let (opening, closing) = (finding.opening(), finding.closing());
    let (first, second) = (finding.callees(opening), finding.callees(closing));
    let same_callee = !first.is_empty() && first.last() == second.last();
    let same_step =
        opening.op == closing.op && line(opening).is_some() && line(opening) == line(closing);
    // Two different calls can end in one helper, such as a wrapper of the lock.
    same_callee || same_step && second.len() <= 1
}
