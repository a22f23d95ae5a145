//! The closing lines of a run.

use super::console::{BAD, CAUTION, GOOD};
use super::model::{Report, Verdict};
use super::sentence::counted;

pub fn render(report: &Report) -> String {
    let style = match report.verdict {
        Verdict::Violation => BAD,
        Verdict::Incomplete => CAUTION,
        Verdict::Serializable => GOOD,
    };
    let found = counted(report.violations.len() as u64, "violation");
    format!(
        "{style}atomsan: {found}{style:#} in {}\n",
        counted(report.events, "event")
    )
}
