//! The engine against other algorithms, on traces in memory.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};

use super::process::kill_tree;
use super::table::{Table, count, geometric_mean, median, ratio};
use super::{Results, programs};
use crate::shell;

const EXCERPT_EVENTS: &str = "2000000";

/// A workload, its number of events, and each algorithm's times in seconds, atomsan's first.
type Race = (String, f64, Vec<(String, Vec<f64>)>);

/// The program in `xtask/engines`.
pub fn helper() -> Result<PathBuf> {
    shell::build_release("engine-bench")
}

pub fn run(options: &programs::Options, runs: u32) -> Result<Results> {
    let (helper, directory) = (helper()?, shell::work_directory("bench/excerpts")?);
    let mut race = Command::new(&helper);
    race.args(["race", "--runs", &runs.to_string()]);
    for (name, recorder) in programs::recorders(options)? {
        let excerpt = directory.join(format!("{name}.data"));
        eprintln!("recording {name}");
        record(recorder, &helper, &excerpt).with_context(|| format!("cannot record {name}"))?;
        race.arg(excerpt);
    }
    let lines = shell::output(&mut race)?;
    let races: Vec<Race> = lines
        .lines()
        .map(serde_json::from_str)
        .collect::<Result<_, _>>()?;
    Ok(Results {
        tables: table(&races).to_string(),
        chart: None,
    })
}

/// A whole run would be hundreds of millions of events, so it is ended once the excerpt is full.
fn record(mut recorder: Command, helper: &Path, excerpt: &Path) -> Result<()> {
    let mut run = recorder
        .stdout(Stdio::piped())
        .stderr(Stdio::null())
        .spawn()?;
    let recording = run.stdout.take().context("no pipe")?;
    let mut cut = Command::new(helper);
    let status = cut
        .args(["excerpt", EXCERPT_EVENTS])
        .stdin(recording)
        .stdout(File::create(excerpt)?)
        .status();
    kill_tree(run.id());
    run.wait()?;
    ensure!(status?.success(), "{recorder:?} gave no usable recording");
    Ok(())
}

fn table(races: &[Race]) -> Table {
    let algorithms = races
        .iter()
        .take(1)
        .flat_map(|(_, _, times)| times.iter().map(|it| it.0.as_str()));
    let mut table = Table::new(
        "atomsan in nanoseconds an event, and the others' time over it:",
        ["workload", "events"].into_iter().chain(algorithms.clone()),
    );
    let mut columns = vec![Vec::new(); algorithms.count()];
    let cells = |figures: Vec<f64>| {
        let others = figures[1..].iter().copied().map(ratio);
        [format!("{:.1}", figures[0])]
            .into_iter()
            .chain(others)
            .collect::<Vec<_>>()
    };
    for (workload, events, times) in races {
        let seconds: Vec<f64> = times
            .iter()
            .map(|(_, runs)| median(runs.iter().copied()))
            .collect();
        let mut figures: Vec<f64> = seconds.iter().map(|time| time / seconds[0]).collect();
        figures[0] = seconds[0] * 1e9 / events;
        columns
            .iter_mut()
            .zip(&figures)
            .for_each(|(column, &figure)| column.push(figure));
        table.row([vec![workload.clone(), count(*events)], cells(figures)].concat());
    }
    let means = columns
        .iter()
        .map(|column| geometric_mean(column))
        .collect();
    table.row([vec!["geometric mean".into(), String::new()], cells(means)].concat());
    table
}
