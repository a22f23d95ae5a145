//! How the cost of checking grows when the same violating calls are spread over more threads.

use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};

use super::Results;
use super::process::{measure, peak_megabytes};
use super::table::{Table, median, ratio};
use crate::shell;

const THREADS: [u32; 3] = [250, 1000, 4000];
const CALLS: u32 = 40_000;
const VIOLATION: i32 = 66;

/// CPU seconds and peak megabytes.
type Cost = (f64, f64);

pub fn run(runs: u32) -> Result<Results> {
    let (atomsan, directory) = (shell::atomsan()?, shell::work_directory("bench")?);
    let program = directory.join("contention");
    let source = shell::root().join("xtask/programs/contention.c");
    shell::run(
        Command::new(&atomsan)
            .args(["cc", "-O2", "-pthread", "-o"])
            .args([&program, &source]),
    )?;
    let instrumented = |threads: u32, recording: Option<&Path>| {
        let mut command = Command::new(&atomsan);
        command.args(["run", "--atomic", "borrow"]);
        if let Some(recording) = recording {
            command.arg("--record").arg(recording);
        }
        command.arg("--").arg(&program);
        command.args([threads, CALLS].map(|it| it.to_string()));
        measure(&mut command, &[VIOLATION])
    };

    let recordings = THREADS.map(|threads| directory.join(format!("contention-{threads}.rec")));
    for (threads, recording) in THREADS.into_iter().zip(&recordings) {
        instrumented(threads, Some(recording))?;
    }
    let [mut running, mut checking] = [(); 2].map(|()| THREADS.map(|_| Vec::new()));
    for _ in 0..runs {
        for (row, threads) in THREADS.into_iter().enumerate() {
            let run = instrumented(threads, None)?;
            let own = peak_megabytes(&run.stdout).context("the program printed no status")?;
            running[row].push((run.cpu_seconds, run.megabytes + own));
            let mut check = Command::new(&atomsan);
            let check = measure(check.arg("check").arg(&recordings[row]), &[VIOLATION])?;
            checking[row].push((check.cpu_seconds, check.megabytes));
        }
    }
    let tables = [
        table("`atomsan run` on the instrumented program:", &running),
        table("`atomsan check` on its recording:", &checking),
    ];
    Ok(Results {
        tables: tables.iter().map(Table::to_string).collect(),
        chart: None,
    })
}

/// `costs` has the runs for each of [`THREADS`].
fn table(caption: &str, costs: &[Vec<Cost>]) -> Table {
    let baseline = format!("over {} threads", THREADS[0]);
    let mut table = Table::new(caption, ["threads", "CPU seconds", &baseline, "peak MiB"]);
    let seconds = |runs: &[Cost]| median(runs.iter().map(|cost| cost.0));
    for (threads, runs) in THREADS.iter().zip(costs) {
        table.row([
            threads.to_string(),
            format!("{:.2}", seconds(runs)),
            ratio(seconds(runs) / seconds(&costs[0])),
            format!("{:.0}", median(runs.iter().map(|cost| cost.1))),
        ]);
    }
    table
}
