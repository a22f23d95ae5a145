//! How the cost of checking grows with the number of tasks that are suspended in a transaction.

use std::process::Command;

use anyhow::{Context, Result};

use super::Results;
use super::process::{measure, peak_megabytes};
use super::table::{Table, median, ratio};
use crate::shell;

const TASKS: [u32; 3] = [1000, 10_000, 100_000];
const CLEAN_OR_INCOMPLETE: [i32; 2] = [0, 67];

pub fn run(runs: u32) -> Result<Results> {
    let (atomsan, directory) = (shell::atomsan()?, shell::work_directory("bench")?);
    let program = directory.join("tasks");
    let source = shell::root().join("xtask/programs/tasks.cpp");
    let compile = ["c++", "-std=c++20", "-O2", "-o"];
    shell::run(
        Command::new(&atomsan)
            .args(compile)
            .args([&program, &source]),
    )?;

    let columns = [
        "tasks",
        "live",
        "CPU seconds",
        "over 1,000 tasks",
        "peak MiB",
    ];
    let mut table = Table::new("`atomsan run` on the instrumented program:", columns);
    for shape in ["independent", "chained"] {
        let mut baseline = None;
        for count in TASKS.map(|count| count.to_string()) {
            let (mut seconds, mut megabytes) = (Vec::new(), Vec::new());
            for _ in 0..runs {
                let mut command = Command::new(&atomsan);
                command
                    .args(["run", "--atomic", "serve", "--"])
                    .arg(&program);
                let run = measure(command.args([&count, shape]), &CLEAN_OR_INCOMPLETE)?;
                let own = peak_megabytes(&run.stdout).context("the program printed no status")?;
                seconds.push(run.cpu_seconds);
                megabytes.push(run.megabytes + own);
            }
            let seconds = median(seconds);
            table.row([
                shape.into(),
                count,
                format!("{seconds:.2}"),
                ratio(seconds / *baseline.get_or_insert(seconds)),
                format!("{:.0}", median(megabytes)),
            ]);
        }
    }
    Ok(Results {
        tables: table.to_string(),
        chart: None,
    })
}
