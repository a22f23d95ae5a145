//! The table of the bugs in `tests/programs/corpus`, which were written for this project.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;
use serde_json::Value;

use super::{Bench, GOOD_RANK, median, silently};
use crate::{shell, tools};

const VIOLATION: i32 = 66;

pub fn print(bench: &Bench) -> Result<()> {
    tools::require(&[("gcc", "gcc"), ("g++", "g++")])?;
    println!(
        "| bug | fails alone | TSan | unaided | `--provoke` | `infer`: top three | `infer`: median rank | twin: `--provoke` | twin: `infer` |"
    );
    println!("|---|{}", "--:|".repeat(8));
    for bug in bugs()?.iter().filter(|bug| bench.wants(&bug.name)) {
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
            median(&ranks, self.trials),
            check(&twin, &["--provoke"])?,
            self.ranks(bug, &twin)?.len().to_string(),
        ])
    }

    fn build(&self, bug: &Bug, compiler: &mut Command, kind: &str) -> Result<PathBuf> {
        let program = self.directory.join(format!("{}-{kind}", bug.name));
        shell::run(
            compiler
                .args(["-g", "-O2", "-pthread"])
                .arg(&bug.source)
                .arg("-o")
                .arg(&program),
        )?;
        Ok(program)
    }

    /// How many trials end with `status`.
    fn count(&self, status: i32, command: impl Fn(&str) -> Command) -> Result<String> {
        let mut count = 0;
        for seed in self.seeds() {
            count += u32::from(silently(&mut command(&seed))? == Some(status));
        }
        Ok(count.to_string())
    }

    /// Where `infer` put the function, in the trials that named it at all.
    fn ranks(&self, bug: &Bug, program: &Path) -> Result<Vec<usize>> {
        let mut ranks = Vec::new();
        for seed in self.seeds() {
            let arguments = ["--".as_ref(), program.as_os_str()];
            let violations = self.infer(self.atomsan("infer"), &seed, &arguments)?;
            let names_it =
                |violation: &Value| violation["cycle"][0]["from"]["transaction"] == bug.function;
            ranks.extend(violations.iter().position(names_it).map(|index| index + 1));
        }
        Ok(ranks)
    }
}
