//! What the tracer costs its target. It needs root.

mod attachment;
pub mod memcached;

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use super::Results;
use super::process::measure;
use super::table::{Table, count, median, ratio};
use crate::{shell, tools};
use attachment::{Attachment, Running};

const TRACED_PAIRS: &str = "400000";
const USUAL_PAIRS: &str = "20000";

struct Bench {
    atomsan: PathBuf,
    program: PathBuf,
    report: PathBuf,
    runs: u32,
}

pub fn run(runs: u32) -> Result<Results> {
    ensure!(shell::is_root(), "the tracer's benchmarks need root");
    tools::require(&[("gcc", "gcc")])?;
    let directory = shell::work_directory("bench")?;
    let bench = Bench {
        atomsan: shell::atomsan()?,
        program: directory.join("lock_pairs"),
        report: directory.join("tracer.json"),
        runs,
    };
    let source = shell::root().join("xtask/programs/lock_pairs.c");
    shell::run(
        Command::new("gcc")
            .args(["-O2", "-g", "-pthread", "-o"])
            .args([&bench.program, &source]),
    )?;
    let tables = [bench.lock_pairs()?, bench.flat_out()?, bench.attaching()?];
    Ok(Results {
        tables: tables.iter().map(Table::to_string).collect(),
        chart: None,
    })
}

impl Bench {
    fn traced(&self) -> Command {
        let mut command = Command::new(&self.atomsan);
        command
            .args(["run", "--atomic", "pairs", "--output"])
            .arg(&self.report);
        command.arg("--").arg(&self.program);
        command
    }

    fn lock_pairs(&self) -> Result<Table> {
        let (mut usual, mut traced) = (Vec::new(), Vec::new());
        let microseconds = |command: &mut Command| -> Result<f64> {
            Ok(measure(command, &[0])?.stdout.trim().parse::<f64>()? / 1e3)
        };
        for _ in 0..self.runs {
            usual.push(microseconds(
                Command::new(&self.program).args(["usual", USUAL_PAIRS]),
            )?);
            traced.push(microseconds(self.traced().args(["pairs", TRACED_PAIRS]))?);
        }
        let (usual, traced) = (median(usual), median(traced));
        let mut table = Table::new("One lock and unlock:", ["probes", "µs", "ratio"]);
        for (name, cost) in [
            ("entry, uretprobe and entry, counting only", usual),
            ("atomsan", traced),
        ] {
            table.row([name.into(), format!("{cost:.2}"), ratio(cost / usual)]);
        }
        Ok(table)
    }

    fn flat_out(&self) -> Result<Table> {
        let header = [
            "threads",
            "events a second",
            "events lost",
            "atomsan's peak MB",
        ];
        let mut table = Table::new(
            "Threads that do nothing but lock, for five seconds:",
            header,
        );
        for threads in ["2", "16"] {
            let finished = measure(self.traced().args(["flat", threads]), &[0, 67])?;
            let report = read_report(&self.report)?;
            let rate = number(&report["events"])? / finished.stdout.trim().parse::<f64>()?;
            let lost = number(&report["lost_events"])?;
            table.row([
                threads.into(),
                count(rate),
                count(lost),
                format!("{:.0}", finished.megabytes),
            ]);
        }
        Ok(table)
    }

    fn attaching(&self) -> Result<Table> {
        let target = Running::start(
            Command::new(&self.program)
                .arg("idle")
                .stdin(Stdio::piped()),
        )?;
        let (mut attach, mut detach) = (Vec::new(), Vec::new());
        for _ in 0..self.runs {
            let start = Instant::now();
            let attachment = Attachment::new(&self.atomsan, &target, Some("many_*"), &self.report)?;
            attach.push(start.elapsed().as_secs_f64());
            let start = Instant::now();
            attachment.detach()?;
            detach.push(start.elapsed().as_secs_f64());
        }
        let mut table = Table::new("With 200 atomic functions:", ["step", "seconds"]);
        for (step, seconds) in [("attach", attach), ("detach", detach)] {
            table.row([step.into(), format!("{:.2}", median(seconds))]);
        }
        Ok(table)
    }
}

fn read_report(path: &Path) -> Result<Value> {
    Ok(serde_json::from_slice(&std::fs::read(path)?)?)
}

fn number(value: &Value) -> Result<f64> {
    value.as_f64().context("the report lacks a count")
}
