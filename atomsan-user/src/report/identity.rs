//! When two violations are the same bug.
//!
//! A bug is a transaction and the two places in it between which another thread got in. Which
//! threads took part, at which addresses, and what the intruder was doing, are accidents of a run.
//!
//! The two places are the ends of the cycle by which it was found. An edge that closes a cycle is
//! left out of the graph, so after one violation the next may be found by other ends. Findings that
//! show the same cycle on data are therefore the same bug too.

use std::collections::HashMap;

use super::finding::{Evidence, Finding, Site, StackFrame};

/// Identifies a bug within one build of a program.
#[derive(PartialEq, Eq, Hash)]
pub struct Key {
    transaction: Option<String>,
    ends: [Position; 2],
}

#[derive(PartialEq, Eq, Hash)]
enum Position {
    /// The user's innermost frame, and the transaction's own if that is another.
    Code(Vec<Code>),
    Object(Option<String>),
}

#[derive(PartialEq, Eq, Hash)]
enum Code {
    Line(String, u32),
    Address(Option<String>, Option<String>),
}

impl Key {
    pub fn of(finding: &Finding) -> Self {
        Self::between(finding.first_ends())
    }

    /// By the cycle that the finding shows.
    pub fn shown(finding: &Finding) -> Self {
        Self::between([finding.opening(), finding.closing()])
    }

    fn between(ends: [&Site; 2]) -> Self {
        Self {
            transaction: ends[1].transaction.clone(),
            ends: ends.map(Position::of),
        }
    }
}

impl Position {
    fn of(site: &Site) -> Self {
        let code = |frame: &StackFrame| match (&frame.file, frame.line) {
            (Some(file), Some(line)) => Code::Line(file.clone(), line),
            _ => Code::Address(frame.function.clone(), frame.address.clone()),
        };
        match site.headline() {
            Some(_) => Self::Code(telling_frames(site).map(code).collect()),
            None => Self::Object(site.object.clone()),
        }
    }
}

/// A helper such as `lock()` is one place for all its callers; the transaction's line is not.
fn telling_frames(site: &Site) -> impl Iterator<Item = &StackFrame> {
    let outer = site
        .transaction_frame()
        .filter(|&frame| Some(frame) != site.headline());
    site.headline().into_iter().chain(outer)
}

/// Describes a bug across builds: no line numbers, paths or addresses.
#[derive(Debug)]
pub struct Signature {
    pub scope: Scope,
    /// The source lines at both ends, without spaces and comments.
    pub text: Option<[String; 2]>,
    /// The variables at both ends, without indices and offsets.
    pub objects: Option<[String; 2]>,
}

/// The transaction, and the functions of the opening and the closing event.
pub type Scope = [Option<String>; 3];

impl Signature {
    pub fn of(finding: &Finding) -> Self {
        Self::between(finding.first_ends())
    }

    /// Its own, and then those by which another run may have found the same bug.
    pub fn all_of(finding: &Finding) -> Vec<Self> {
        let [opening, closing] = finding.first_ends();
        let mut ends = vec![[opening, closing]];
        if !finding.first_cycle.is_empty() && finding.evidence >= Evidence::Data {
            ends.extend([finding.closing(), closing].map(|end| [finding.opening(), end]));
        }
        ends.into_iter().map(Self::between).collect()
    }

    fn between([opening, closing]: [&Site; 2]) -> Self {
        let function = |site: &Site| site.headline()?.function.clone();
        let both = |part: fn(&Site) -> Option<String>| Some([part(opening)?, part(closing)?]);
        Self {
            scope: [
                closing.transaction.clone(),
                function(opening),
                function(closing),
            ],
            text: both(|site| {
                site.headline()?;
                telling_frames(site)
                    .map(|frame| frame.source.as_deref().map(code_only))
                    .collect()
            }),
            objects: both(|site| site.stable_object().map(without_indices)),
        }
    }

    /// `earlier` counts the fingerprints given so far, by their hash.
    pub fn fingerprint(&self, earlier: &mut HashMap<u64, u32>) -> String {
        let hash = self.hash();
        let occurrence = earlier
            .entry(hash)
            .and_modify(|count| *count += 1)
            .or_insert(1);
        format!("{hash:016x}:{occurrence}")
    }

    /// FNV-1a, which unlike the standard library's hashers is the same in every release.
    fn hash(&self) -> u64 {
        let scope = self
            .scope
            .iter()
            .map(|name| name.as_deref().unwrap_or_default());
        let detail = self
            .text
            .iter()
            .chain(&self.objects)
            .take(1)
            .flatten()
            .map(String::as_str);
        let bytes = scope.chain(detail).flat_map(|part| part.bytes().chain([0]));
        bytes.fold(0xcbf2_9ce4_8422_2325, |hash, byte| {
            (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3)
        })
    }
}

fn code_only(line: &str) -> String {
    let comment = [line.find("//"), line.find("/*")]
        .into_iter()
        .flatten()
        .filter(|&at| at > 0)
        .min();
    line[..comment.unwrap_or(line.len())]
        .split_whitespace()
        .collect()
}

/// `table[].lock` for `table[3].lock+0x8`.
fn without_indices(object: &str) -> String {
    let name = object.split_once('+').map_or(object, |(name, _)| name);
    let mut parts = name.split('[');
    let first = parts.next().unwrap_or_default().to_owned();
    parts.fold(first, |name, part| {
        name + "[" + part.trim_start_matches(|c: char| c.is_ascii_digit())
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn layout_and_comments_are_no_part_of_a_line() {
        assert_eq!(code_only("lock( &m ) ;  // why /* not */"), "lock(&m);");
        assert_eq!(code_only("/* first */ lock(&m);"), "/*first*/lock(&m);");
    }

    #[test]
    fn elements_of_one_array_are_one_object() {
        assert_eq!(
            without_indices("table[31].row2[0].lock+0x8"),
            "table[].row2[].lock"
        );
        assert_eq!(without_indices("V12"), "V12");
    }
}
