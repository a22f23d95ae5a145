//! How likely a violation is to be a bug.
//!
//! Most functions that are not atomic are harmless: they count something, log something, or call
//! two independent operations. The shape of the cycle tells these from a stale read fairly well.

use atomsan_engine::Kind;

use crate::report::{Finding, Site};

/// Likeliest bug first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Shape {
    StaleValue,
    StaleDecision,
    OwnWriteChanged,
    Relocked,
    HalfDone,
    Counters,
    UnrelatedLocks,
    Repeats,
}

impl Shape {
    pub fn of(finding: &Finding) -> Self {
        let (opening, closing) = (finding.opening(), finding.closing());
        let same_object = opening.object == closing.object;
        // If the other thread only reads, the object is more than a counter that both add to.
        let overwritten = finding.cycle[finding.cycle.len() - 1].from.op == Kind::Write;
        match opening.op {
            _ if repeats(finding) => Self::Repeats,
            Kind::Read if same_object => Self::StaleValue,
            Kind::Read | Kind::Write if overwritten && is_counter_update(closing) => Self::Counters,
            Kind::Read => Self::StaleDecision,
            Kind::Write if same_object => Self::OwnWriteChanged,
            Kind::Write if overwritten && is_counter_update(opening) => Self::Counters,
            Kind::Write if closing.op.is_access() => Self::HalfDone,
            _ if same_object => Self::Relocked,
            _ => Self::UnrelatedLocks,
        }
    }

    pub fn describe(self) -> &'static str {
        match self {
            Self::StaleValue => {
                "reads data, and goes back to it after another thread has changed it"
            }
            Self::StaleDecision => "reads data, and goes on after another thread has changed it",
            Self::OwnWriteChanged => "writes data, and goes back to it after another thread has",
            Self::HalfDone => "lets another thread in between two related steps",
            Self::Relocked => "releases a lock and takes it again",
            Self::Counters => "shares a counter",
            Self::UnrelatedLocks => "takes different locks in turn",
            Self::Repeats => "does the same thing more than once",
        }
    }

    /// Whether the shape points to a bug so clearly that the function needs no further runs.
    pub fn is_likely_bug(self) -> bool {
        self <= Self::StaleDecision
    }
}

/// The user's functions that the closing transaction had called when `site` happened, innermost
/// first. A stack that stops short of the transaction shows only the innermost.
pub fn callees<'a>(finding: &Finding, site: &'a Site) -> Vec<&'a str> {
    let frames = site.own_stack().iter().filter(|frame| !frame.is_library());
    frames
        .filter_map(|frame| frame.function.as_deref())
        .take_while(|&name| name != finding.name())
        .collect()
}

pub fn line(site: &Site) -> Option<(&str, u32)> {
    let frame = site.headline()?;
    Some((frame.file.as_deref()?, frame.line?))
}

/// Whether both ends are in calls to one function, as in a loop or a wrapper.
fn repeats(finding: &Finding) -> bool {
    let (opening, closing) = (finding.opening(), finding.closing());
    let (first, second) = (callees(finding, opening), callees(finding, closing));
    let same_callee = !first.is_empty() && first.last() == second.last();
    let same_step =
        opening.op == closing.op && line(opening).is_some() && line(opening) == line(closing);
    // Two different calls can end in one helper, such as a wrapper of the lock.
    same_callee || same_step && second.len() <= 1
}

/// Whether the event's line only adds to something, and so does not care what was there.
fn is_counter_update(site: &Site) -> bool {
    site.headline()
        .and_then(|frame| frame.source.as_deref())
        .is_some_and(only_adds)
}

fn only_adds(line: &str) -> bool {
    let adds = ["++", "--", "+=", "-=", "fetch_add", "fetch_sub"]
        .iter()
        .any(|operator| line.contains(operator));
    let mut words = line.split(|c: char| !c.is_alphanumeric() && c != '_');
    let uses_result = line.replace("+=", "").replace("-=", "").contains('=')
        || words.any(|word| ["if", "while", "return"].contains(&word));
    adds && !uses_result
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_counter_update_does_not_use_its_result() {
        for line in [
            "hits++;",
            "*counter += amount;",
            "lock(&m); ++stats.diff; unlock(&m);",
            "n.fetch_add(1);",
        ] {
            assert!(only_adds(line), "{line}");
        }
        for line in [
            "id = next++;",
            "if (--refs) return;",
            "return n.fetch_add(1);",
            "x = 1;",
        ] {
            assert!(!only_adds(line), "{line}");
        }
    }
}
