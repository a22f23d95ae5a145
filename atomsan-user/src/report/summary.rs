//! The closing lines of a run: the verdict, and all that qualifies it.

use std::cmp::Reverse;
use std::process::ExitStatus;

use super::console::{BAD, CAUTION, GOOD, printable};
use super::finding::{Evidence, Finding};
use super::model::{Report, Verdict};
use super::ranking;
use super::sentence::{self, counted, grouped};
use super::short_names::elided;

const MAX_TITLES: usize = 20;
const MAX_NEVER_RAN: usize = 10;
const MAX_BENIGN_NAMED: usize = 6;

pub fn render(report: &Report, program: Option<ExitStatus>) -> String {
    let style = match report.verdict {
        Verdict::Violation => BAD,
        Verdict::Serializable if !checked_nothing(report) && possible(report) == 0 => GOOD,
        _ => CAUTION,
    };
    let failure = program
        .filter(|status| !status.success())
        .map(|status| format!("the program ended with {status}"));
    let details = titles(report)
        .into_iter()
        .chain(qualifications(report))
        .filter(|line| report.death.as_ref().is_none_or(|it| !line.ends_with(it)))
        .chain(failure);
    let details: String = details
        .map(|line| format!("  {}\n", printable(&line)))
        .collect();
    format!(
        "{}{style}atomsan: {}{style:#} {}\n{details}",
        death(report),
        verdict(report),
        extent(report)
    )
}

/// The line that comes before all else if the attached process died.
pub fn death(report: &Report) -> String {
    let line = |how: &String| format!("{BAD}atomsan: {}{BAD:#}\n", printable(how));
    report.death.as_ref().map(line).unwrap_or_default()
}

/// `2 violations`.
pub fn verdict(report: &Report) -> String {
    let noun = if report.has_baseline {
        "new violation"
    } else {
        "violation"
    };
    let hidden = !report.known.is_empty() || report.suppressions.iter().any(|rule| rule.count > 0);
    let observed = match report.verdict {
        Verdict::Violation => counted(report.violations.len() as u64, noun),
        Verdict::Incomplete => format!("incomplete, with no {noun}s"),
        Verdict::Serializable if checked_nothing(report) => "nothing checked".into(),
        Verdict::Serializable if possible(report) > 0 => format!("no {noun}s seen"),
        Verdict::Serializable if hidden => format!("no {noun}s to report"),
        Verdict::Serializable => format!("serializable, no {noun}s"),
    };
    match possible(report) {
        0 => observed,
        count => format!("{observed}, {} possible", grouped(count)),
    }
}

fn possible(report: &Report) -> u64 {
    report.new_possible().count() as u64
}

/// `in 1,200 events and 300 transactions`.
pub fn extent(report: &Report) -> String {
    format!(
        "in {} and {}",
        counted(report.events, "event"),
        counted(report.transactions().0, "transaction")
    )
}

fn checked_nothing(report: &Report) -> bool {
    report.transactions().0 == 0 && report.violations.is_empty()
}

/// An atomic function that never ran cannot fail, and the user must not take that for a pass.
pub fn unchecked(report: &Report) -> Option<String> {
    let idle = report
        .coverage
        .iter()
        .filter(|covered| covered.runs == 0 && covered.violations == 0);
    let idle: Vec<_> = idle
        .map(|covered| format!("`{}`", covered.transaction))
        .collect();
    let subject = if idle.len() == 1 {
        "it was"
    } else {
        "they were"
    };
    match (
        sentence::list(idle, MAX_NEVER_RAN).as_str(),
        checked_nothing(report),
    ) {
        ("", false) => None,
        ("", true) => Some("no transaction ran, so nothing was checked".into()),
        (names, true) => Some(format!("{names} never ran, so nothing was checked")),
        (names, false) => Some(format!("{names} never ran, so {subject} not checked")),
    }
}

/// Sorts the strongest evidence first and then the most frequent, and keeps the order of a list
/// that has been ranked.
pub fn prominence(finding: &Finding) -> Option<Reverse<(Evidence, u64)>> {
    let is_ranked = finding.assessment.is_some() || finding.missed_by.is_some();
    (!is_ranked).then_some(Reverse((finding.evidence, finding.count)))
}

/// The most prominent findings, under the numbers they were printed with. A ranked list has just
/// been printed, and needs only its first.
fn titles(report: &Report) -> Vec<String> {
    let is_folded = |finding: &&Finding| report.is_ranked && finding.evidence == Evidence::Benign;
    let (benign, mut listed): (Vec<_>, Vec<_>) = report.violations.iter().partition(is_folded);
    let mut more = 0;
    if report.is_ranked {
        listed.truncate(1);
    } else {
        listed.sort_by_key(|finding| prominence(finding));
        more = listed.split_off(listed.len().min(MAX_TITLES)).len() as u64;
        listed.sort_by_key(|finding| finding.number);
    }
    let mut lines: Vec<_> = listed
        .iter()
        .map(|it| ranking::line(it.number, it))
        .collect();
    lines.extend((more > 0).then(|| format!("and {} more", grouped(more))));
    lines.extend(report.new_possible().next().map(|it| ranking::line(1, it)));
    if !benign.is_empty() {
        let names = benign.iter().map(|it| elided(it.name())).collect();
        let count = counted(benign.len() as u64, "benign violation");
        lines.push(format!(
            "{count}, not shown: {}",
            sentence::list(names, MAX_BENIGN_NAMED)
        ));
    }
    lines
}

/// What was lost, assumed, left out or hidden.
pub fn qualifications(report: &Report) -> Vec<String> {
    let mut lines = Vec::new();
    if report.lost_events > 0 {
        lines.push(format!(
            "lost {}, so a violation may have been missed",
            counted(report.lost_events, "event")
        ));
    }
    lines.extend(
        report
            .incomplete
            .iter()
            .map(|reason| format!("incomplete: {reason}")),
    );
    lines.extend(report.assumptions.iter().cloned());
    if report.omitted > 0 {
        lines.push(format!(
            "left out {} past the limit on distinct ones",
            counted(report.omitted, "violation")
        ));
    }
    if report.omitted_possible > 0 {
        let count = counted(report.omitted_possible, "possible violation");
        lines.push(format!("left out {count} past the limit on distinct ones"));
    }
    let mut violations = report.violations.iter();
    if violations.len() > 0 && !violations.any(|it| it.evidence.reaches(report.fail_on)) {
        lines.push("no violation has the evidence that --fail-on asks for".into());
    }
    if !report.known.is_empty() {
        let titles = sentence::list(report.known.iter().map(sentence::title).collect(), 4);
        lines.push(format!(
            "{} in the baseline: {titles}",
            counted(report.known.len() as u64, "known violation")
        ));
    }
    let known = report.possible.len() as u64 - possible(report);
    if known > 0 {
        lines.push(format!(
            "{} in the baseline",
            counted(known, "possible violation")
        ));
    }
    lines.extend(super::suppressions::describe(&report.suppressions));
    lines
}
