//! What `cargo xtask bench` needs compiled with optimisation: it makes workloads, and races the
//! engine against other algorithms on them.

mod baselines;
mod families;
mod files;
mod simulation;
mod trace;

use std::fs::File;
use std::hint::black_box;
use std::io;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::Parser;

use crate::baselines::{ALGORITHMS, Check};
use crate::files::Format;
use crate::simulation::{Behaviour, Simulation};
use crate::trace::Trace;

/// A check that is over sooner is repeated.
const SHORTEST_TIMING: Duration = Duration::from_millis(40);

#[derive(Parser)]
enum Task {
    /// Write a simulated trace to standard output
    Write {
        format: Format,
        behaviour: Behaviour,
        threads: usize,
        events: usize,
    },
    /// Turn a stretch of the trace on standard input into a serializable RapidBin workload
    Excerpt { events: usize },
    /// Time each algorithm on each workload, and print a line of JSON for each workload
    Race(Race),
}

#[derive(clap::Args)]
struct Race {
    /// Excerpts to add to the built-in workloads
    excerpts: Vec<PathBuf>,
    #[arg(long, default_value_t = 3)]
    runs: u32,
    /// Only workloads with this in their names
    #[arg(long, default_value = "")]
    workload: String,
    /// Only algorithms with this in their names
    #[arg(long, default_value = "")]
    algorithm: String,
}

fn main() -> Result<()> {
    match Task::parse() {
        Task::Write {
            format,
            behaviour,
            threads,
            events,
        } => {
            files::write(
                format,
                Simulation::new(behaviour, threads),
                events,
                io::stdout().lock(),
            )?;
        }
        Task::Excerpt { events } => {
            let mut trace = Trace::new(files::read(io::stdin().lock(), events)?);
            ensure!(
                trace.threads > 1,
                "the trace ended before two threads had run"
            );
            trace.refine();
            let count = trace.events.len();
            files::write(Format::RapidBin, trace.events, count, io::stdout().lock())?;
        }
        Task::Race(race) => race.run()?,
    }
    Ok(())
}

/// `scale` is 100 for the benchmark. Traces get shorter with more threads, whose square the
/// literal algorithm pays for each conflict.
fn workloads(scale: u32) -> Vec<(String, Trace)> {
    let simulated = |name: &str, behaviour, threads: usize| {
        let events = (160_000 / threads).min(10_000) * scale as usize;
        let trace = Trace::new(Simulation::new(behaviour, threads).take(events));
        (format!("{name}, {threads} threads"), trace)
    };
    let mut all =
        Vec::from([2, 8, 64, 256].map(|threads| simulated("mixed", Behaviour::Mixed, threads)));
    for (name, behaviour) in [
        ("lock-heavy", Behaviour::LockHeavy),
        ("read-shared", Behaviour::ReadShared),
        ("long open", Behaviour::LongOpen),
    ] {
        all.extend([8, 64].map(|threads| simulated(name, behaviour, threads)));
    }
    for (name, events) in [
        ("Velodrome", families::velodrome(1000 * scale)),
        ("AeroDrome", families::aerodrome(32, scale / 10 + 1)),
        ("RegionTrack", families::regiontrack(32, scale / 10 + 1)),
    ] {
        all.push((format!("{name} family"), Trace::new(events)));
    }
    all
}

impl Race {
    fn run(&self) -> Result<()> {
        let mut workloads = workloads(100);
        for path in &self.excerpts {
            let file =
                File::open(path).with_context(|| format!("cannot open {}", path.display()))?;
            let name = format!(
                "{}, recorded",
                path.file_stem().unwrap_or_default().display()
            );
            workloads.push((name, Trace::new(files::read(file, usize::MAX)?)));
        }
        for (name, trace) in workloads
            .iter()
            .filter(|(name, _)| name.contains(&self.workload))
        {
            let algorithms = ALGORITHMS
                .iter()
                .filter(|(name, _)| name.contains(&self.algorithm));
            let mut timings: Vec<_> = algorithms
                .clone()
                .map(|(name, _)| (name, Vec::new()))
                .collect();
            for _ in 0..self.runs {
                for ((_, check), (algorithm, seconds)) in algorithms.clone().zip(&mut timings) {
                    seconds.push(
                        time(*check, trace).with_context(|| format!("{algorithm} on {name}"))?,
                    );
                }
            }
            println!(
                "{}",
                serde_json::to_string(&(name, trace.events.len(), timings))?
            );
        }
        Ok(())
    }
}

/// In seconds.
fn time(check: Check, trace: &Trace) -> Result<f64> {
    let (start, mut checks) = (Instant::now(), 0.0);
    while checks == 0.0 || start.elapsed() < SHORTEST_TIMING {
        let violation = check(black_box(trace));
        ensure!(
            violation.is_none(),
            "a violation at event {violation:?} cut the check short"
        );
        checks += 1.0;
    }
    Ok(start.elapsed().as_secs_f64() / checks)
}

#[cfg(test)]
mod tests {
    use atomsan_engine::Op;

    use super::*;

    #[test]
    fn every_workload_is_well_formed_and_serializable() {
        for (name, trace) in workloads(1) {
            assert!(
                trace.events.iter().all(|event| event.op != Op::Other),
                "{name}"
            );
            assert_eq!(ALGORITHMS[0].1(&trace), None, "{name}");
        }
    }
}
