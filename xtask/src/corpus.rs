//! `cargo xtask corpus`: how often each bug in `tests/programs/corpus` is found, as a table.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result};
use serde_json::Value;

use crate::{shell, tools};

const VIOLATION: i32 = 66;
const GOOD_RANK: usize = 3;

#[derive(clap::Args)]
pub struct Args {
    /// Runs for each cell of the table
    #[arg(long, default_value_t = 10, value_parser = clap::value_parser!(u32).range(1..))]
    trials: u32,
    /// Measure only the bugs whose names contain this
    #[arg(default_value = "")]
    filter: String,
}

pub fn run(Args { trials, filter }: Args) -> Result<()> {
    tools::require(&[("gcc", "gcc"), ("g++", "g++")])?;
    let bench = Bench {
        atomsan: shell::atomsan()?,
        directory: shell::work_directory("corpus")?,
        trials,
    };
    println!("Each count is out of {trials} runs.\n");
    println!(
        "| bug | fails alone | TSan | unaided | `--provoke` | `infer`: top three | `infer`: median rank | twin: `--provoke` | twin: `infer` |"
    );
    println!("|---|{}", "--:|".repeat(8));
    for bug in bugs()?.iter().filter(|bug| bug.name.contains(&filter)) {
        println!(
            "| {} | {} |",
            bug.name.replace('_', " "),
            bench.measure(bug)?.join(" | ")
        );
    }
    Ok(())
}

struct Bug {
    name: String,
    source: PathBuf,
    /// The function that should be atomic.
    function: String,
}

fn bugs() -> Result<Vec<Bug>> {
    let mut bugs = Vec::new();
    for entry in fs::read_dir(shell::root().join("tests/programs/corpus"))? {
        let source = entry?.path();
        let text = fs::read_to_string(&source)?;
        if let Some(function) = text
            .lines()
            .find_map(|line| line.strip_prefix("// atomic: "))
        {
            let name = source
                .file_stem()
                .unwrap_or_default()
                .to_string_lossy()
                .into();
            bugs.push(Bug {
                name,
                source,
                function: function.into(),
            });
        }
    }
    bugs.sort_by(|a, b| a.name.cmp(&b.name));
    Ok(bugs)
}

struct Bench {
    atomsan: PathBuf,
    directory: PathBuf,
    trials: u32,
}

impl Bench {
    fn measure(&self, bug: &Bug) -> Result<Vec<String>> {
        let cxx = bug
            .source
            .extension()
            .is_some_and(|extension| extension == "cpp");
        let native = || Command::new(if cxx { "g++" } else { "gcc" });
        let wrapped = || self.atomsan(if cxx { "c++" } else { "cc" });
        let plain = self.build(bug, &mut native(), "plain")?;
        let tsan = self.build(bug, native().arg("-fsanitize=thread"), "tsan")?;
        let checked = self.build(bug, &mut wrapped(), "checked")?;
        let twin = self.build(bug, wrapped().arg("-DFIXED"), "twin")?;

        let check = |program: &Path, flags: &[&str]| {
            self.count(VIOLATION, |seed| {
                let mut run = self.atomsan("run");
                run.args(["--atomic", &bug.function, "--seed", seed])
                    .args(flags)
                    .arg("--")
                    .arg(program);
                run
            })
        };
        let ranks = self.ranks(bug, &checked)?;
        // A trial that missed the bug ranks after all that found it.
        let median = ranks
            .get(self.trials as usize / 2)
            .map_or("none".into(), usize::to_string);
        Ok(vec![
            self.count(1, |_| Command::new(&plain))?,
            self.count(VIOLATION, |_| Command::new(&tsan))?,
            check(&checked, &[])?,
            check(&checked, &["--provoke"])?,
            ranks
                .iter()
                .filter(|&&rank| rank <= GOOD_RANK)
                .count()
                .to_string(),
            median,
            check(&twin, &["--provoke"])?,
            self.ranks(bug, &twin)?.len().to_string(),
        ])
    }

    fn atomsan(&self, subcommand: &str) -> Command {
        let mut command = Command::new(&self.atomsan);
        command.arg(subcommand);
        command
    }

    fn build(&self, bug: &Bug, compiler: &mut Command, kind: &str) -> Result<PathBuf> {
        let program = self.directory.join(format!("{}-{kind}", bug.name));
        shell::run(
            compiler
                .args(["-g", "-O2", "-fno-inline", "-pthread"])
                .arg(&bug.source)
                .arg("-o")
                .arg(&program),
        )?;
        Ok(program)
    }

    /// The seeds are far apart because `infer` uses those that follow each.
    fn seeds(&self) -> impl Iterator<Item = String> {
        (1..=u64::from(self.trials)).map(|trial| (trial * 1000).to_string())
    }

    /// How many trials end with `status`.
    fn count(&self, status: i32, command: impl Fn(&str) -> Command) -> Result<String> {
        let mut count = 0;
        for seed in self.seeds() {
            count += u32::from(silently(&mut command(&seed))? == Some(status));
        }
        Ok(count.to_string())
    }

    /// Where `infer` put the function, in the trials that named it at all. Sorted.
    fn ranks(&self, bug: &Bug, program: &Path) -> Result<Vec<usize>> {
        let path = self.directory.join("infer.json");
        let mut ranks = Vec::new();
        for seed in self.seeds() {
            silently(
                self.atomsan("infer")
                    .args(["--provoke", "--seed", &seed, "--output"])
                    .arg(&path)
                    .arg("--")
                    .arg(program),
            )?;
            let report: Value = serde_json::from_slice(&fs::read(&path)?)?;
            let violations = report["violations"]
                .as_array()
                .context("no violations in the report")?;
            let names_it =
                |violation: &Value| violation["cycle"][0]["from"]["transaction"] == bug.function;
            ranks.extend(violations.iter().position(names_it).map(|index| index + 1));
        }
        ranks.sort_unstable();
        Ok(ranks)
    }
}

/// A tool that could not run must not pass for one that found nothing.
fn silently(command: &mut Command) -> Result<Option<i32>> {
    let output = command.stdin(Stdio::null()).output()?;
    let stderr = String::from_utf8_lossy(&output.stderr);
    anyhow::ensure!(
        output.status.code() != Some(2) && !stderr.contains("FATAL: ThreadSanitizer"),
        "{command:?} failed:\n{stderr}"
    );
    Ok(output.status.code())
}
