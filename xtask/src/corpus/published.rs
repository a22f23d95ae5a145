//! The table of bugs in published crates, before and after their fixes.

use std::fs;
use std::path::PathBuf;

use anyhow::Result;
use serde_json::Value;

use super::catalog::Bug;
use super::{Bench, GOOD_RANK, median};
use crate::shell;

/// Strongest first.
const EVIDENCE: [&str; 4] = ["failure", "data", "locks", "benign"];

/// What one trial says of the bug's functions.
struct Found {
    rank: usize,
    /// The strongest, as an index into [`EVIDENCE`].
    evidence: Option<usize>,
}

pub fn print(bench: &Bench, bugs: &[Bug]) -> Result<()> {
    println!(
        "| crate | bug | first | top three | median rank | evidence | fix | evidence after the fix |"
    );
    println!("|---|---|--:|--:|--:|---|---|---|");
    for bug in bugs.iter().filter(|bug| bench.wants(bug.package)) {
        let (before, after) = (
            trials(bench, bug, bug.buggy)?,
            trials(bench, bug, bug.fixed)?,
        );
        let ranks: Vec<_> = before.iter().map(|found| found.rank).collect();
        let within = |most| ranks.iter().filter(|&&rank| rank <= most).count();
        println!(
            "| {} | {} | {} | {} | {} | {} | {} | {} |",
            bug.package,
            bug.buggy,
            within(1),
            within(GOOD_RANK),
            median(&ranks, bench.trials),
            tally(&before, bench.trials),
            bug.fixed,
            tally(&after, bench.trials),
        );
    }
    Ok(())
}

/// One entry for each trial that reported one of the bug's functions.
fn trials(bench: &Bench, bug: &Bug, version: &str) -> Result<Vec<Found>> {
    let package = write_package(bench, bug, version)?;
    let whole_crate = format!("{}::*", bug.package.replace('-', "_"));
    let mut found = Vec::new();
    for seed in bench.seeds() {
        let mut infer = bench.atomsan("cargo");
        infer.args(["infer", "--atomic", &whole_crate]);
        infer.current_dir(&package);
        infer.env("CARGO_TARGET_DIR", bench.directory.join("target"));
        let violations = bench.infer(infer, &seed, &[])?;
        let is_the_bug = |violation: &&Value| {
            let name = violation["cycle"][0]["from"]["transaction"].as_str();
            name.is_some_and(|name| bug.functions.iter().any(|part| name.contains(part)))
        };
        let strength =
            |violation: &Value| EVIDENCE.iter().position(|it| violation["evidence"] == *it);
        let first = violations.iter().position(|it| is_the_bug(&it));
        found.extend(first.map(|index| {
            Found {
                rank: index + 1,
                evidence: violations
                    .iter()
                    .filter(is_the_bug)
                    .filter_map(strength)
                    .min(),
            }
        }));
    }
    Ok(found)
}

/// A package whose program is the bug's driver. Cargo fetches the crate when it builds that.
fn write_package(bench: &Bench, bug: &Bug, version: &str) -> Result<PathBuf> {
    let Bug {
        package, features, ..
    } = bug;
    let name = format!("drive-{package}-{}", version.replace('.', "-"));
    let directory = bench.directory.join(&name);
    let driver = shell::root().join(format!("xtask/corpus/{package}.rs"));
    let driver = Value::from(driver.to_string_lossy());
    let manifest = format!(
        "[package]\nname = \"{name}\"\nedition = \"2024\"\n\n\
         [[bin]]\nname = \"{name}\"\npath = {driver}\n\n\
         [dependencies]\n\
         {package} = {{ version = \"={version}\", default-features = false, features = {features:?} }}\n\n\
         [workspace]\n"
    );
    fs::create_dir_all(&directory)?;
    fs::write(directory.join("Cargo.toml"), manifest)?;
    Ok(directory)
}

/// Such as `data 7, benign 1, not reported 2`.
fn tally(found: &[Found], trials: u32) -> String {
    let count = |index| found.iter().filter(|it| it.evidence == Some(index)).count();
    let counts = (0..)
        .zip(EVIDENCE)
        .map(|(index, name)| (name, count(index)));
    let parts: Vec<_> = counts
        .chain([("not reported", trials as usize - found.len())])
        .filter(|&(_, count)| count > 0)
        .map(|(name, count)| format!("{name} {count}"))
        .collect();
    parts.join(", ")
}
