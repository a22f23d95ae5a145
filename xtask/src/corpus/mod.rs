//! `cargo xtask corpus`: how often known bugs are found, and their fixed twins spared, as tables.

mod catalog;
mod own;
mod published;

use std::ffi::OsStr;
use std::fs;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use crate::shell;

const GOOD_RANK: usize = 3;

#[derive(clap::Args)]
pub struct Args {
    /// Runs for each cell of a table
    #[arg(long, default_value_t = 10, value_parser = clap::value_parser!(u32).range(1..))]
    trials: u32,
    /// Print only this table (repeatable)
    #[arg(long)]
    table: Vec<Table>,
    /// The binary to measure [default: ATOMSAN_BIN, or else the checkout's release build]
    #[arg(long, value_name = "FILE")]
    atomsan: Option<PathBuf>,
    /// Measure only the bugs whose names contain this
    #[arg(default_value = "")]
    filter: String,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Table {
    /// Bugs in published crates, on which atomsan was tuned
    Tuning,
    /// Bugs in published crates, on which it must not be tuned
    HeldOut,
    /// Bugs in published crates that were chosen after the tuning
    Later,
    /// The programs in tests/programs/corpus
    Own,
}

pub fn run(args: Args) -> Result<()> {
    let bench = Bench {
        atomsan: match args.atomsan {
            Some(path) => fs::canonicalize(&path)
                .with_context(|| format!("cannot find --atomsan {}", path.display()))?,
            None => shell::atomsan()?,
        },
        directory: shell::work_directory("corpus")?,
        trials: args.trials,
        filter: args.filter,
    };
    println!("Each count is out of {} runs.", bench.trials);
    let wanted = |table| args.table.is_empty() || args.table.contains(&table);
    if wanted(Table::Tuning) {
        println!("\nPublished crates, tuning half:\n");
        published::print(&bench, &catalog::TUNING)?;
    }
    if wanted(Table::HeldOut) {
        println!("\nPublished crates, held-out half:\n");
        published::print(&bench, &catalog::HELD_OUT)?;
    }
    if wanted(Table::Later) {
        println!("\nPublished crates, added later:\n");
        published::print(&bench, &catalog::ADDED_LATER)?;
    }
    if wanted(Table::Own) {
        println!("\nThis project's programs:\n");
        own::print(&bench)?;
    }
    Ok(())
}

struct Bench {
    atomsan: PathBuf,
    directory: PathBuf,
    trials: u32,
    filter: String,
}

impl Bench {
    fn wants(&self, bug: &str) -> bool {
        bug.contains(&self.filter)
    }

    fn atomsan(&self, subcommand: &str) -> Command {
        let mut command = Command::new(&self.atomsan);
        command.arg(subcommand);
        command
    }

    /// The seeds are far apart because `infer` uses those that follow each.
    fn seeds(&self) -> impl Iterator<Item = String> {
        (1..=u64::from(self.trials)).map(|trial| (trial * 1000).to_string())
    }

    /// The ranked violations of one provoked `infer`. `rest` ends its command line.
    fn infer(&self, mut infer: Command, seed: &str, rest: &[&OsStr]) -> Result<Vec<Value>> {
        let report = tempfile::Builder::new().suffix(".json").tempfile()?;
        infer.args(["--provoke", "--seed", seed, "--output"]);
        silently(infer.arg(report.path()).args(rest))?;
        let mut report: Value = serde_json::from_slice(&fs::read(report.path())?)?;
        serde_json::from_value(report["violations"].take()).context("no violations in the report")
    }
}

/// A trial that missed the bug has no entry in `ranks`, and counts as behind all that found it.
fn median(ranks: &[usize], trials: u32) -> String {
    let mut sorted = ranks.to_vec();
    sorted.sort_unstable();
    let middle = sorted.get(trials as usize / 2);
    middle.map_or("none".into(), usize::to_string)
}

/// A tool that could not run must not pass for one that found nothing.
fn silently(command: &mut Command) -> Result<Option<i32>> {
    let output = command.stdin(Stdio::null()).output()?;
    let stderr = String::from_utf8_lossy(&output.stderr);
    ensure!(
        output.status.code() != Some(2) && !stderr.contains("FATAL: ThreadSanitizer"),
        "{command:?} failed:\n{stderr}"
    );
    Ok(output.status.code())
}
