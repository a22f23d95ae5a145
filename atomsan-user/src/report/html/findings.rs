//! The list of findings: in order of rank, grouped by function, with the controls that filter it.

use std::collections::{BTreeMap, HashMap};
use std::fmt::{self, Formatter};

use super::{Escaped, finding};
use crate::report::finding::{Evidence, Finding};
use crate::report::model::Report;
use crate::report::sentence::{counted, grouped};
use crate::report::short_names::elided;
use crate::report::source::Sources;
use crate::report::summary;

/// A list longer than this starts with links to its first few functions.
const MIN_INDEXED: usize = 20;
const MAX_LINKS: usize = 12;

/// A finding at its place on the page.
pub struct Ranked<'a> {
    pub finding: &'a Finding,
    /// From 1, likeliest bug first.
    pub rank: usize,
    /// What the text calls it, such as `violation 3`.
    pub label: String,
    pub class: Class,
}

/// What the list can be filtered by.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Class {
    Failure,
    Data,
    Locks,
    Benign,
    Possible,
    Known,
}

impl Class {
    fn of(evidence: Evidence) -> Self {
        match evidence {
            Evidence::Failure => Self::Failure,
            Evidence::Data => Self::Data,
            Evidence::Locks => Self::Locks,
            Evidence::Benign => Self::Benign,
        }
    }

    /// Its word, and what that means.
    pub fn describe(self) -> (&'static str, &'static str) {
        match self {
            Self::Failure => (
                "failure",
                "The program fails when this interleaving is forced.",
            ),
            Self::Data => (
                "data",
                "The program's own data went stale or was seen half changed.",
            ),
            Self::Locks => ("locks", "Only synchronisation was seen to interleave."),
            Self::Benign => ("benign", "It is a recognised correct idiom."),
            Self::Possible => ("possible", "It did not happen, but the locks allow it."),
            Self::Known => ("known", "The baseline has it too."),
        }
    }
}

pub fn write(f: &mut Formatter, report: &Report) -> fmt::Result {
    writeln!(f, r#"<section id="violations" aria-label="Violations">"#)?;
    if report.violations.is_empty() && report.possible.is_empty() {
        writeln!(
            f,
            r#"<p class="quiet">None. Coverage shows what was checked.</p>"#
        )?;
    }
    let lists = rank(report);
    controls(f, lists.iter().flat_map(|(_, list)| list))?;
    let mut sources = Sources::default();
    for (heading, list) in lists.iter().filter(|(_, list)| !list.is_empty()) {
        writeln!(f, r#"<div class="list">{heading}"#)?;
        let groups = by_function(list);
        if groups.len() > 1 && list.len() > MIN_INDEXED {
            index(f, &groups)?;
        }
        for group in groups {
            if let [only] = group[..] {
                finding::write(f, only, &mut sources)?;
                continue;
            }
            writeln!(
                f,
                r#"<details class="group" open><summary><code>{}</code> <span class="quiet">{}</span></summary>"#,
                Escaped(&elided(group[0].finding.name())),
                counted(group.len() as u64, "finding")
            )?;
            for ranked in group {
                finding::write(f, ranked, &mut sources)?;
            }
            writeln!(f, "</details>")?;
        }
        writeln!(f, "</div>")?;
    }
    writeln!(f, "</section>")
}

/// The lists of the page, each with its heading.
fn rank(report: &Report) -> [(&'static str, Vec<Ranked<'_>>); 3] {
    let mut violations: Vec<_> = report.violations.iter().collect();
    violations.sort_by_key(|finding| summary::prominence(finding));
    let known_possible = report.possible.iter().filter(|finding| finding.known);
    let mut rank = 0;
    let mut next = |finding, label, class| {
        rank += 1;
        Ranked {
            finding,
            rank,
            label,
            class,
        }
    };
    let violations = violations.into_iter();
    let violations = violations
        .map(|it| {
            next(
                it,
                format!("violation {}", it.number),
                Class::of(it.evidence),
            )
        })
        .collect();
    let possible = (1..).zip(report.new_possible());
    let possible = possible
        .map(|(number, it)| next(it, format!("possible {number}"), Class::Possible))
        .collect();
    let known = report.known.iter().chain(known_possible);
    let known = known
        .map(|it| next(it, "known".into(), Class::Known))
        .collect();
    [
        ("", violations),
        ("<h2>Possible, but not seen</h2>", possible),
        ("<h2>Known from the baseline</h2>", known),
    ]
}

/// Each function comes where its first finding does.
fn by_function<'a>(list: &'a [Ranked<'a>]) -> Vec<Vec<&'a Ranked<'a>>> {
    let (mut groups, mut indices) = (Vec::<Vec<_>>::new(), HashMap::new());
    for ranked in list {
        let index = *indices.entry(ranked.finding.name()).or_insert(groups.len());
        groups.resize_with(groups.len().max(index + 1), Vec::new);
        groups[index].push(ranked);
    }
    groups
}

/// Without this, a function with a hundred findings would hide that there are others.
fn index(f: &mut Formatter, groups: &[Vec<&Ranked>]) -> fmt::Result {
    write!(
        f,
        r#"<p class="index">{}:"#,
        counted(groups.len() as u64, "function")
    )?;
    for group in groups.iter().take(MAX_LINKS) {
        let (rank, name) = (group[0].rank, elided(group[0].finding.name()));
        let (name, count) = (Escaped(&name), grouped(group.len() as u64));
        write!(
            f,
            r##" <span><a href="#v{rank}"><code>{name}</code></a> {count}</span>"##
        )?;
    }
    writeln!(
        f,
        "{}</p>",
        if groups.len() > MAX_LINKS { " …" } else { "" }
    )
}

/// They need the script, which is what shows them.
fn controls<'a>(f: &mut Formatter, all: impl Iterator<Item = &'a Ranked<'a>>) -> fmt::Result {
    let mut counts = BTreeMap::new();
    all.for_each(|ranked| *counts.entry(ranked.class).or_insert(0) += 1);
    if counts.values().sum::<u64>() < 2 {
        return Ok(());
    }
    writeln!(
        f,
        r#"<div id="controls" role="search" hidden><input type="search" id="search" aria-label="Search" placeholder="Search functions, variables, files, threads and tests">"#
    )?;
    for (class, count) in counts {
        let ((word, meaning), count) = (class.describe(), grouped(count));
        writeln!(
            f,
            r#"<label title="{meaning}"><input type="checkbox" name="class" value="{word}" checked> <span class="badge {word}">{word}</span> {count}</label>"#
        )?;
    }
    writeln!(
        f,
        r#"<label><input type="checkbox" id="grouped" checked> Group by function</label><output id="shown" class="quiet"></output></div>"#
    )
}
