//! `--baseline`: the violations of an earlier report, recognised although their lines have moved.

use std::collections::{HashMap, HashSet};
use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};
use serde::Deserialize;

use super::finding::Finding;
use super::identity::{Scope, Signature};
use super::model::FORMAT_VERSION;
use crate::files::read_text;

const MAX_MEBIBYTES: u64 = 512;
const HOW_TO_MAKE: &str =
    "a baseline is the report that an earlier run wrote with --output FILE.json";

/// The earlier violations, each known by its index.
pub struct Baseline {
    signatures: HashMap<Scope, Vec<(usize, Signature)>>,
    claimed: HashSet<usize>,
}

#[derive(Deserialize)]
struct Header {
    version: u32,
}

#[derive(Deserialize)]
struct Earlier {
    violations: Vec<Finding>,
    #[serde(default)]
    known: Vec<Finding>,
    #[serde(default)]
    possible: Vec<Finding>,
}

impl Baseline {
    /// Returns what excuses a violation, and what excuses a possible one. A violation that was only
    /// possible before is new.
    pub fn load(path: &Path) -> Result<(Self, Self)> {
        let read = || Self::parse(&read_text(path, MAX_MEBIBYTES)?);
        read().map_err(|error| {
            anyhow!(
                "cannot use the baseline {}: {error:#}\n  {HOW_TO_MAKE}",
                path.display()
            )
        })
    }

    fn parse(json: &str) -> Result<(Self, Self)> {
        const NOT_A_REPORT: &str = "it is not a JSON report of atomsan";
        let Header { version } = serde_json::from_str(json).context(NOT_A_REPORT)?;
        ensure!(
            version == FORMAT_VERSION,
            "its format is version {version}, and this atomsan reads {FORMAT_VERSION}"
        );
        let earlier: Earlier = serde_json::from_str(json).context(NOT_A_REPORT)?;
        let seen = || earlier.violations.iter().chain(&earlier.known);
        Ok((
            Self::of(seen())?,
            Self::of(seen().chain(&earlier.possible))?,
        ))
    }

    fn of<'a>(findings: impl Iterator<Item = &'a Finding>) -> Result<Self> {
        let mut scopes = HashMap::<_, Vec<_>>::new();
        for (index, finding) in findings.enumerate() {
            ensure!(
                !finding.cycle.is_empty(),
                "one of its violations has no cycle"
            );
            for signature in Signature::all_of(finding) {
                let alike = scopes.entry(signature.scope.clone()).or_default();
                alike.push((index, signature));
            }
        }
        Ok(Self {
            signatures: scopes,
            claimed: HashSet::new(),
        })
    }

    /// Each earlier violation excuses only one, so a second bug in the same function is new.
    pub fn claim(&mut self, finding: &Finding) -> bool {
        let best = |new: &Signature| {
            let candidates = self.signatures.get(&new.scope)?.iter();
            let unclaimed = candidates.filter(|(index, _)| !self.claimed.contains(index));
            let scored = unclaimed.filter_map(|(index, old)| Some((likeness(old, new)?, *index)));
            scored.max()
        };
        let found = Signature::all_of(finding).iter().find_map(best);
        found.is_some_and(|(_, index)| self.claimed.insert(index))
    }
}

/// Whether the source text and the variables are the same, or `None` for a different violation.
/// One of the two may have changed, but not both.
fn likeness(old: &Signature, new: &Signature) -> Option<(bool, bool)> {
    let same = |old: &Option<_>, new: &Option<_>| Some(old.as_ref()? == new.as_ref()?);
    match (same(&old.text, &new.text), same(&old.objects, &new.objects)) {
        (Some(false), Some(false) | None) | (None, Some(false)) => None,
        (text, objects) => Some((text == Some(true), objects == Some(true))),
    }
}
