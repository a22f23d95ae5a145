//! A list of findings, likeliest bug first, as terminal text.
//!
//! It is printed from the bottom up, so that the likeliest is nearest the prompt.

use super::console::printable;
use super::finding::{Evidence, Finding};
use super::model::Report;
use super::sentence::{self, grouped};
use super::text::Text;

/// How many are printed with their interleavings.
const MAX_IN_FULL: usize = 3;
/// How many more get a line each.
const MAX_LINES: usize = 100;

/// The violations if they are ranked, since others are printed as they come, and the possible ones.
pub fn render(report: &Report) -> String {
    let observed = report
        .violations
        .iter()
        .filter(|it| report.is_ranked && it.evidence != Evidence::Benign);
    let observed = observed.map(|it| (it.number, it));
    let mut findings: Vec<_> = observed.chain((1..).zip(report.new_possible())).collect();
    let left_out = findings
        .split_off(findings.len().min(MAX_IN_FULL + MAX_LINES))
        .len();
    let rest = findings.split_off(findings.len().min(MAX_IN_FULL));
    let mut text = String::new();
    if left_out > 0 {
        let count = grouped(left_out as u64);
        text += &format!(
            "\n  {count} less likely findings are not listed. --output report.html has them all."
        );
    }
    for &(number, finding) in rest.iter().rev() {
        text += &format!("\n  {}", printable(&line(number, finding)));
    }
    if !text.is_empty() {
        text.push('\n');
    }
    for &(number, finding) in findings.iter().rev() {
        text += &Text { number, finding }.to_string();
    }
    text
}

/// One finding in one line.
pub fn line(number: usize, finding: &Finding) -> String {
    let (title, evidence) = (sentence::title(finding), finding.evidence.word());
    match (finding.missed_by, &finding.assessment, finding.count) {
        (Some(miss), ..) => format!(
            "possible {number}. {title}, missed by {}",
            sentence::distance(miss)
        ),
        (None, Some(assessment), _) => format!("{number}. {title} {assessment} ({evidence})"),
        (None, None, 1) => format!("{number}. {title}, seen once ({evidence})"),
        (None, None, count) => format!(
            "{number}. {title}, seen {} times ({evidence})",
            grouped(count)
        ),
    }
}
