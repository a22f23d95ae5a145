//! Runs the variants of one program in turn, and checks that they agree.

use std::collections::hash_map::Entry;
use std::collections::{BTreeMap, HashMap};
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use serde_json::Value;

use super::build::{Builder, Compiler, Runtime};
use super::catalog::Program;
use crate::bench::process::{measure, peak_megabytes, time_until};
use crate::bench::table::median;

/// TSan at its fastest: it looks for races only, prints none, and does not sleep at exit.
const TSAN_OPTIONS: &str = "report_bugs=0 detect_deadlocks=0 atexit_sleep_ms=0 exitcode=0";
/// A driver's own functions start threads and loop over all the work.
/// The programs' sources are in Cargo's registry, where atomsan would take them for libraries.
const NO_LIBRARY: &str = "\n[library]\nnot_paths = '/registry/src/'\n";
const EVERY_FUNCTION: &str = "atomic = [\"*\"]\nnot_atomic = [\"main\", \"bench_*\"]\n";
const INFERENCE_THREADS: u32 = 8;
const INFER_RUN_LIMIT: Duration = Duration::from_secs(20);
/// A TSan that takes this many times as long as the other is run once, since no ratio is over it.
pub const CLEARLY_SLOWER: f64 = 1.5;
const CLEAN_OR_VIOLATION: [i32; 2] = [0, 66];

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, ValueEnum)]
pub enum Variant {
    Native,
    Empty,
    GccTsan,
    ClangTsan,
    /// Built by `atomsan cc` and started without options
    Dormant,
    /// A few public entry points are atomic
    Few,
    /// All that `atomsan infer` keeps is atomic
    Inferred,
    /// Every function is atomic
    All,
    /// As inferred, run with --sync-only
    SyncOnly,
    /// As inferred, built by `atomsan cc --sync-only`
    SyncOnlyBuild,
    /// The first run of `atomsan infer`
    InferRun,
}

impl Variant {
    pub fn title(self) -> &'static str {
        match self {
            Self::Native => "native",
            Self::Empty => "empty callbacks",
            Self::GccTsan => "gcc TSan",
            Self::ClangTsan => "clang TSan",
            Self::Dormant => "dormant",
            Self::Few => "few functions",
            Self::Inferred => "inferred",
            Self::All => "every function",
            Self::SyncOnly => "`--sync-only`",
            Self::SyncOnlyBuild => "`cc --sync-only`",
            Self::InferRun => "one run of `infer`",
        }
    }

    /// Whether it runs under `atomsan run`.
    pub fn is_checked(self) -> bool {
        self.specification().is_some()
    }

    /// The variant whose config it runs with.
    fn specification(self) -> Option<Self> {
        match self {
            Self::Few | Self::Inferred | Self::All => Some(self),
            Self::SyncOnly | Self::SyncOnlyBuild => Some(Self::Inferred),
            _ => None,
        }
    }

    fn runtime(self) -> Runtime {
        match self {
            Self::Native => Runtime::Native,
            Self::Empty => Runtime::Empty,
            Self::GccTsan => Runtime::Tsan(Compiler::Gcc),
            Self::ClangTsan => Runtime::Tsan(Compiler::Clang),
            Self::SyncOnlyBuild => Runtime::SyncOnly,
            Self::Dormant
            | Self::Few
            | Self::Inferred
            | Self::All
            | Self::SyncOnly
            | Self::InferRun => Runtime::Atomsan,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Workload {
    pub threads: u32,
    /// In multiples of the shortest run.
    pub length: u32,
}

/// The counts are zero unless atomsan was checking.
#[derive(Clone, Copy, Debug, Default)]
pub struct Sample {
    pub seconds: f64,
    /// Whether the run was stopped after `seconds`.
    pub was_stopped: bool,
    /// The program's peak, plus that of the `atomsan` command if there is one.
    pub megabytes: f64,
    pub events: f64,
    pub transactions: f64,
    pub violations: f64,
}

/// The medians of one program on one workload.
pub struct Row {
    pub program: &'static str,
    pub workload: Workload,
    pub samples: BTreeMap<Variant, Sample>,
}

impl Row {
    pub fn faster_tsan(&self) -> Option<&Sample> {
        let both = [Variant::GccTsan, Variant::ClangTsan];
        let measured = both.iter().filter_map(|variant| self.samples.get(variant));
        measured.min_by(|a, b| a.seconds.total_cmp(&b.seconds))
    }
}

/// A program, built and ready to run.
pub struct Subject<'a> {
    builder: &'a Builder,
    program: &'static Program,
    variants: &'a [Variant],
    binaries: HashMap<Runtime, PathBuf>,
}

impl<'a> Subject<'a> {
    pub fn build(
        builder: &'a Builder,
        program: &'static Program,
        variants: &'a [Variant],
    ) -> Result<Self> {
        let mut subject = Self {
            builder,
            program,
            variants,
            binaries: HashMap::new(),
        };
        let is_inferred = |variant: &Variant| variant.specification() == Some(Variant::Inferred);
        let must_infer =
            variants.iter().any(is_inferred) && !subject.config(Variant::Inferred).exists();
        let runtimes = variants.iter().map(|variant| variant.runtime());
        for runtime in runtimes.chain(must_infer.then_some(Runtime::Atomsan)) {
            if let Entry::Vacant(entry) = subject.binaries.entry(runtime) {
                entry.insert(builder.build(program, runtime)?);
            }
        }
        let entry_points: Vec<_> = program.entry_points.split_whitespace().collect();
        fs::write(
            subject.config(Variant::Few),
            format!("atomic = {entry_points:?}\n"),
        )?;
        fs::write(
            subject.config(Variant::All),
            [EVERY_FUNCTION, NO_LIBRARY].concat(),
        )?;
        fs::write(subject.config(Variant::InferRun), NO_LIBRARY)?;
        if must_infer {
            subject.infer()?;
        }
        Ok(subject)
    }

    fn config(&self, variant: Variant) -> PathBuf {
        let Builder {
            cache,
            output,
            compiler,
            ..
        } = self.builder;
        let directory = if variant == Variant::Inferred {
            cache
        } else {
            output
        };
        directory
            .join(format!("{}-{compiler:?}-{variant:?}.toml", self.program.name).to_lowercase())
    }

    fn infer(&self) -> Result<()> {
        let config = self.config(Variant::Inferred);
        eprintln!("inferring {}", config.display());
        let workload = Workload {
            threads: INFERENCE_THREADS,
            length: 1,
        };
        let options = [
            "--write",
            config.to_str().context("the cache's path is not UTF-8")?,
        ];
        let mut command = self.command_with(Variant::InferRun, workload, &options)?;
        let output = command.output()?;
        let inferred = output
            .status
            .code()
            .is_some_and(|code| CLEAN_OR_VIOLATION.contains(&code));
        ensure!(
            inferred,
            "{command:?} failed: {}",
            String::from_utf8_lossy(&output.stderr)
        );
        Ok(())
    }

    fn arguments(&self, Workload { threads, length }: Workload) -> Result<[String; 3]> {
        Ok([
            threads.to_string(),
            length.to_string(),
            self.builder.sources.text()?.display().to_string(),
        ])
    }

    fn report(&self) -> PathBuf {
        self.builder.output.join("report.json")
    }

    pub fn command(&self, variant: Variant, workload: Workload) -> Result<Command> {
        self.command_with(variant, workload, &[])
    }

    /// `options` are for `atomsan run` or `atomsan infer`.
    pub fn command_with(
        &self,
        variant: Variant,
        workload: Workload,
        options: &[&str],
    ) -> Result<Command> {
        let binary = &self.binaries[&variant.runtime()];
        let runs_alone = !variant.is_checked() && variant != Variant::InferRun;
        let mut command = Command::new(if runs_alone {
            binary
        } else {
            &self.builder.atomsan
        });
        if variant == Variant::InferRun {
            command
                .arg("infer")
                .args(options)
                .arg("--config")
                .arg(self.config(variant));
            command.arg("--").arg(binary);
        } else if let Some(specification) = variant.specification() {
            command
                .arg("run")
                .args(options)
                .arg("--config")
                .arg(self.config(specification));
            command.args((variant == Variant::SyncOnly).then_some("--sync-only"));
            command
                .arg("--output")
                .arg(self.report())
                .arg("--")
                .arg(binary);
        } else if matches!(variant.runtime(), Runtime::Tsan(_)) {
            command.env("TSAN_OPTIONS", TSAN_OPTIONS);
        }
        command.args(self.arguments(workload)?);
        Ok(command)
    }

    /// Takes the variants in turn, so that a slow spell of the machine hits them all alike.
    pub fn measure(&self, workload: Workload, runs: u32) -> Result<Row> {
        let mut samples: BTreeMap<Variant, Vec<Sample>> = BTreeMap::new();
        let mut expected = None;
        for &variant in (0..runs).flat_map(|_| self.variants) {
            if is_settled(variant, &samples) {
                continue;
            }
            if variant == Variant::InferRun {
                let sample = self.time_first_run(workload)?;
                samples.entry(variant).or_default().push(sample);
                continue;
            }
            let (sample, output) = self.run_once(variant, workload)?;
            let expected = expected.get_or_insert_with(|| output.clone());
            ensure!(
                output == *expected,
                "{:?} printed {output:?}, and the first run {expected:?}",
                self.command(variant, workload)?
            );
            samples.entry(variant).or_default().push(sample);
        }
        let samples = samples
            .into_iter()
            .map(|(variant, all)| (variant, medians(&all)))
            .collect();
        Ok(Row {
            program: self.program.name,
            workload,
            samples,
        })
    }

    fn time_first_run(&self, workload: Workload) -> Result<Sample> {
        // A killed atomsan leaves its temporary files behind.
        let scratch = tempfile::tempdir()?;
        let mut command = self.command(Variant::InferRun, workload)?;
        command.env("TMPDIR", scratch.path());
        let ended = time_until(&mut command, ends_first_run, INFER_RUN_LIMIT)?;
        if let Some((_, stderr)) = &ended {
            ensure!(
                peak_megabytes(stderr).is_some(),
                "{command:?} did not finish its work\n{stderr}"
            );
        }
        let seconds = ended.map(|(seconds, _)| seconds);
        Ok(Sample {
            seconds: seconds.unwrap_or(INFER_RUN_LIMIT.as_secs_f64()),
            was_stopped: seconds.is_none(),
            ..Sample::default()
        })
    }

    fn run_once(&self, variant: Variant, workload: Workload) -> Result<(Sample, String)> {
        let mut command = self.command(variant, workload)?;
        let run = measure(&mut command, &CLEAN_OR_VIOLATION)?;
        let megabytes = peak_megabytes(&run.stderr)
            .with_context(|| format!("{command:?} did not finish its work\n{}", run.stderr))?;
        let mut sample = Sample {
            seconds: run.seconds,
            megabytes,
            ..Sample::default()
        };
        if variant.is_checked() {
            sample.megabytes += run.megabytes;
            add_counts(&mut sample, &self.report())?;
            ensure!(
                sample.transactions > 0.0,
                "{command:?} checked no transaction"
            );
        }
        Ok((sample, run.stdout))
    }
}

/// Whether `infer` says that its first run is over, and not just how far it has come. That run costs
/// most, since every function is atomic.
fn ends_first_run(line: &str) -> bool {
    line.starts_with("run 1: ") && !line.contains(" so far")
}

/// Whether more runs of `variant` would only cost time.
fn is_settled(variant: Variant, samples: &BTreeMap<Variant, Vec<Sample>>) -> bool {
    let so_far = |variant| samples.get(&variant).map(|all| medians(all));
    let rival = match variant {
        Variant::GccTsan => so_far(Variant::ClangTsan),
        Variant::ClangTsan => so_far(Variant::GccTsan),
        _ => None,
    };
    so_far(variant).is_some_and(|own| {
        own.was_stopped || rival.is_some_and(|rival| own.seconds > CLEARLY_SLOWER * rival.seconds)
    })
}

fn add_counts(sample: &mut Sample, report: &Path) -> Result<()> {
    let report: Value = serde_json::from_slice(&fs::read(report)?)?;
    let list = |key: &str| report[key].as_array().into_iter().flatten();
    sample.events = report["events"].as_f64().unwrap_or_default();
    sample.transactions = list("coverage").filter_map(|it| it["runs"].as_f64()).sum();
    sample.violations = list("violations").count() as f64;
    Ok(())
}

fn medians(samples: &[Sample]) -> Sample {
    let of = |field: fn(&Sample) -> f64| median(samples.iter().map(field));
    Sample {
        seconds: of(|it| it.seconds),
        was_stopped: of(|it| it.was_stopped.into()) > 0.0,
        megabytes: of(|it| it.megabytes),
        events: of(|it| it.events),
        transactions: of(|it| it.transactions),
        violations: of(|it| it.violations),
    }
}
