//! `atomsan check` as a whole command: its speed on files, and its memory on long pipes.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use tempfile::NamedTempFile;

use super::process::{Finished, measure};
use super::table::{Table, count, median, ratio};
use super::{Results, engines};
use crate::{shell, tools};

const FILE_EVENTS: u32 = 10_000_000;
const PIPE_EVENTS: [u32; 2] = [10_000_000, 100_000_000];
const AWKS: [&str; 2] = ["gawk", "mawk"];

struct Bench {
    atomsan: PathBuf,
    helper: PathBuf,
    runs: u32,
}

pub fn run(runs: u32) -> Result<Results> {
    tools::require(&AWKS.map(|awk| (awk, awk)))?;
    let bench = Bench {
        atomsan: shell::atomsan()?,
        helper: engines::helper()?,
        runs,
    };
    Ok(Results {
        tables: format!("{}{}", bench.speed()?, bench.memory()?),
        chart: None,
    })
}

impl Bench {
    fn speed(&self) -> Result<Table> {
        let mut table = Table::new(
            format!(
                "Checking a file of {} events, beside `awk -F'|' '{{n+=$3}}'` on the STD one:",
                count(FILE_EVENTS.into())
            ),
            [
                "trace",
                "threads",
                "STD, events a second",
                "time over gawk",
                "time over mawk",
                "RapidBin, events a second",
            ],
        );
        for (title, behaviour, threads) in [
            ("few variables", "mixed", 8),
            ("few variables", "mixed", 64),
            ("many variables", "scattered", 64),
        ] {
            let [text, binary] = ["std", "rapid-bin"].map(|it| self.file(it, behaviour, threads));
            let (text, binary) = (text?, binary?);
            let mut times = [const { Vec::new() }; 4];
            for _ in 0..self.runs {
                let [gawk, mawk] = AWKS.map(|awk| split(awk, text.path()));
                let commands = [
                    self.check(text.path()),
                    gawk,
                    mawk,
                    self.check(binary.path()),
                ];
                for (mut command, times) in commands.into_iter().zip(&mut times) {
                    times.push(measure(&mut command, &[0])?.seconds);
                }
            }
            let [text, gawk, mawk, binary] = times.map(median);
            let rate = |seconds: f64| count(f64::from(FILE_EVENTS) / seconds);
            table.row([
                title.into(),
                threads.to_string(),
                rate(text),
                ratio(text / gawk),
                ratio(text / mawk),
                rate(binary),
            ]);
        }
        Ok(table)
    }

    fn memory(&self) -> Result<Table> {
        let lengths = PIPE_EVENTS.map(|events| format!("{} events", count(events.into())));
        let mut table = Table::new(
            "Peak memory in MiB, checking STD of 8 threads from a pipe:",
            ["trace", &lengths[0], &lengths[1]],
        );
        for (behaviour, title) in [
            ("mixed", "names repeat"),
            ("fresh", "ever new variables and locations"),
        ] {
            let [short, long] = PIPE_EVENTS.map(|events| self.check_pipe(behaviour, events));
            let [short, long] = [short?, long?].map(|run| format!("{:.1}", run.megabytes));
            table.row([title, &short, &long]);
        }
        Ok(table)
    }

    fn check_pipe(&self, behaviour: &str, events: u32) -> Result<Finished> {
        let mut writer = self
            .write("std", behaviour, 8, events)
            .stdout(Stdio::piped())
            .spawn()?;
        let pipe = writer.stdout.take().context("no pipe")?;
        let run = measure(self.check(Path::new("-")).stdin(pipe), &[0]);
        ensure!(
            writer.wait()?.success() || run.is_err(),
            "the trace was not written to its end"
        );
        run
    }

    fn file(&self, format: &str, behaviour: &str, threads: u32) -> Result<NamedTempFile> {
        let file = NamedTempFile::new_in(shell::work_directory("bench")?)?;
        shell::run(
            self.write(format, behaviour, threads, FILE_EVENTS)
                .stdout(file.reopen()?),
        )?;
        Ok(file)
    }

    fn write(&self, format: &str, behaviour: &str, threads: u32, events: u32) -> Command {
        let mut command = Command::new(&self.helper);
        command.args([
            "write",
            format,
            behaviour,
            &threads.to_string(),
            &events.to_string(),
        ]);
        command
    }

    fn check(&self, trace: &Path) -> Command {
        let mut command = Command::new(&self.atomsan);
        command.arg("check").arg(trace);
        command
    }
}

/// In the C locale, where awk is at its fastest.
fn split(awk: &str, trace: &Path) -> Command {
    let mut command = Command::new(awk);
    command
        .env("LC_ALL", "C")
        .args(["-F|", "{n+=$3}"])
        .arg(trace);
    command
}
