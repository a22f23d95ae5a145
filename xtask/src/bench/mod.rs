//! `cargo xtask bench`: every figure in `docs/performance.md`, as ratios within one run.

mod contention;
mod engines;
mod process;
mod programs;
mod table;
mod tasks;
mod tracer;
mod traces;

use std::fs;

use anyhow::{Context, Result};
use clap::ValueEnum;

use crate::shell;

const PAGE: &str = "docs/performance.md";

#[derive(Clone, Copy, Debug, ValueEnum)]
enum Benchmark {
    /// `atomsan check` against awk, and its memory on long traces
    Traces,
    /// The engine against the paper's pseudocode, Velodrome and AeroDrome
    Engines,
    /// The runtime against ThreadSanitizer on two small programs
    Small,
    /// The runtime against ThreadSanitizer on five real programs and on long reads of one array
    Programs,
    /// Those programs run ten times longer
    Length,
    /// Those programs on 2 to 64 threads
    Threads,
    /// The same violating calls spread over 250 to 4,000 threads
    Contention,
    /// 1,000 to 100,000 coroutines, all suspended inside a transaction
    Tasks,

    /// The tracer's cost for each lock, and its time to attach (needs root)
    Tracer,
    /// What memcached loses to the tracer, and what a hunt finds in it (needs root)
    Memcached,
}

#[derive(clap::Args)]
pub struct Args {
    /// [default: all]
    benchmarks: Vec<Benchmark>,
    /// How many runs each figure is the median of
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..))]
    runs: u32,
    /// Put the tables and the chart into docs/performance.md
    #[arg(long)]
    publish: bool,
    #[command(flatten)]
    programs: programs::Options,
}

struct Results {
    /// Markdown.
    tables: String,
    /// SVG.
    chart: Option<String>,
}

pub fn run(args: Args) -> Result<()> {
    let all = Benchmark::value_variants();
    for &benchmark in if args.benchmarks.is_empty() {
        all
    } else {
        &args.benchmarks
    } {
        let name = format!("{benchmark:?}").to_lowercase();
        let results = measure(benchmark, &args)?;
        print!("## {name}\n\n{}", results.tables);
        let directory = shell::work_directory("bench")?;
        fs::write(directory.join(format!("{name}.md")), &results.tables)?;
        if let Some(chart) = &results.chart {
            fs::write(directory.join(format!("{name}.svg")), chart)?;
        }
        if args.publish {
            publish(&name, &results)?;
        }
    }
    Ok(())
}

fn measure(benchmark: Benchmark, args: &Args) -> Result<Results> {
    let programs = |plan| programs::run(plan, &args.programs, args.runs);
    match benchmark {
        Benchmark::Traces => traces::run(args.runs),
        Benchmark::Engines => engines::run(&args.programs, args.runs),
        Benchmark::Small => programs(&programs::SMALL_PROGRAMS),
        Benchmark::Programs => programs(&programs::COMPARISON),
        Benchmark::Length => programs(&programs::LENGTH),
        Benchmark::Threads => programs(&programs::THREADS),
        Benchmark::Contention => contention::run(args.runs),
        Benchmark::Tasks => tasks::run(args.runs),
        Benchmark::Tracer => tracer::run(args.runs),
        Benchmark::Memcached => tracer::memcached::run(),
    }
}

/// Replaces what stands between the page's two marks for the benchmark `name`.
fn publish(name: &str, results: &Results) -> Result<()> {
    let path = shell::root().join(PAGE);
    let page = fs::read_to_string(&path).with_context(|| format!("cannot read {PAGE}"))?;
    let (start, end) = (format!("<!-- bench {name} -->"), "<!-- end -->");
    let parts = page
        .split_once(&start)
        .and_then(|(before, rest)| Some((before, rest.split_once(end)?.1)));
    let (before, after) =
        parts.with_context(|| format!("{PAGE} lacks `{start}` and then `{end}`"))?;
    if let Some(chart) = &results.chart {
        fs::write(path.with_extension("svg"), chart)?;
    }
    Ok(fs::write(
        path,
        format!("{before}{start}\n\n{}{end}{after}", results.tables),
    )?)
}
