//! Finding which functions are atomic, by refinement (Tunç, Dong and Pavlogiannis, section 6.2).
//!
//! Every function starts out atomic, and those that a run blames are dropped until runs are clean.
//! The paper stops there. In an instrumented program, further runs then check the dropped functions
//! with locks left out. A cycle over data says more than one over locks about how likely a bug is.

mod findings;
mod rank;
mod spec;

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::process::ExitStatus;

use anyhow::Result;

pub use self::findings::Findings;

pub use self::spec::render;
use crate::config::{self, Config, Origin, Pattern, PatternKind, Resolver};
use crate::options::Options;
use crate::report::{Reporter, counted};
use crate::runner::{Runner, Series};
use crate::runtime::History;
use crate::sink::Sink;
use crate::tracer::Refinement;

const CLEAN_RUNS: u32 = 2;
/// Each provoked run tries other interleavings, so one more is worth its time.
const CLEAN_PROVOKED_RUNS: u32 = 3;
/// The limit on runs that drop something. Under the tracer, a run blames only the outermost atomic
/// function, so each level of calls takes a run.
const MAX_REFINING_RUNS: u32 = 30;
const MAX_RANKING_RUNS: u32 = 3;

pub struct Inference<'a> {
    config: Config,
    /// The options of each run, without reports: only the final ranking is shown to the user.
    options: Options,
    reporter: &'a Reporter,
    series: Series<'a>,
    history: History,
    predicts: bool,
    /// Whether any process was instrumented.
    sees_memory: bool,
    pub findings: Findings,
    /// The program's first failure, if it had one.
    pub failure: Option<ExitStatus>,
    pub interrupted: bool,
}

impl<'a> Inference<'a> {
    /// `config` says where to start: from every function, unless it names some.
    pub fn new(
        mut config: Config,
        program: &'a [OsString],
        options: &Options,
        reporter: &'a Reporter,
    ) -> Result<Self> {
        if config.atomic.is_empty() {
            config.atomic.push(pattern("*", PatternKind::Function)?);
        }
        Ok(Self {
            config,
            options: Options {
                output: Vec::new(),
                baseline: None,
                suppressions: None,
                predict: false,
                ..options.clone()
            },
            reporter,
            series: Series::new(program, options),
            history: History::default(),
            sees_memory: false,
            predicts: options.predict,
            findings: Findings::default(),
            failure: None,
            interrupted: false,
        })
    }

    pub fn config(&self) -> &Config {
        &self.config
    }

    pub fn runs(&self) -> u32 {
        self.series.runs()
    }

    /// Drops blamed functions until enough runs in a row are clean.
    pub fn refine(&mut self) -> Result<()> {
        let (mut clean, mut refining) = (0, 0);
        let enough = if self.options.provoke {
            CLEAN_PROVOKED_RUNS
        } else {
            CLEAN_RUNS
        };
        while clean < self.options.runs.unwrap_or(enough) && !self.interrupted {
            if refining == MAX_REFINING_RUNS {
                self.reporter.incomplete(format!(
                    "each of {refining} runs found more functions that are not atomic"
                ));
                break;
            }
            let before = self.findings.dropped().count();
            match self.run(self.config_without(self.findings.dropped())?) {
                // Every function that the starting config names has been dropped.
                Err(error) if before > 0 && is_nothing_atomic(&error) => break,
                ran => ran?,
            }
            let outcome = match self.findings.dropped().count() - before {
                0 => {
                    clean += 1;
                    "clean".into()
                }
                dropped => {
                    (clean, refining) = (0, refining + 1);
                    format!("dropped {}", counted(dropped as u64, "function"))
                }
            };
            self.reporter
                .note(format!("run {}: {outcome}", self.runs()));
        }
        Ok(())
    }

    /// Checks the dropped functions again, on data alone, if some have shown nothing but locks.
    pub fn rank_by_data(&mut self) -> Result<()> {
        let rounds = if self.options.provoke {
            MAX_RANKING_RUNS
        } else {
            1
        };
        for _ in 0..rounds {
            if !self.sees_memory || self.interrupted || !self.findings.needs_more_evidence() {
                break;
            }
            let mut config = self.config_without(self.findings.left_out())?;
            config.lock_conflicts = false;
            // Provoking avoids what it has tried, and these interleavings are wanted once more.
            self.history.site_statistics.clear();
            self.run(config)?;
            self.reporter.note(format!(
                "run {}: looked at data alone, for the ranking",
                self.runs()
            ));
        }
        Ok(())
    }

    /// If the user asked for it, runs once more to see which of the functions that stayed atomic
    /// could have been interrupted.
    pub fn predict(&mut self) -> Result<()> {
        if !self.predicts || self.interrupted || self.findings.atomic().next().is_none() {
            return Ok(());
        }
        let reporter = Reporter::quiet(&self.options)?;
        let sink = Sink::new(reporter.clone(), &self.options)?.for_guesses(reporter.clone());
        let resolver = Resolver::new(self.config_without(self.findings.dropped())?);
        let mut runner = Runner::new(resolver, &self.options, sink)?;
        runner.narrow(Refinement::default());
        self.interrupted = self.series.run(&mut runner)?.interrupted;
        let mut report = reporter.report();
        self.reporter.absorb(&report);
        for finding in std::mem::take(&mut report.possible) {
            self.reporter.add_possible(finding);
        }
        self.findings.add(report, &BTreeSet::new());
        self.reporter.note(format!(
            "run {}: looked for possible violations",
            self.runs()
        ));
        Ok(())
    }

    fn config_without<'n>(&self, dropped: impl Iterator<Item = &'n String>) -> Result<Config> {
        let mut config = self.config.clone();
        for name in dropped {
            config
                .not_atomic
                .push(pattern(name, PatternKind::Function)?);
        }
        Ok(config)
    }

    fn run(&mut self, config: Config) -> Result<()> {
        let reporter = Reporter::quiet(&self.options)?;
        let refinement = Refinement::default();
        let mut runner = Runner::new(
            Resolver::new(config),
            &self.options,
            Sink::new(reporter.clone(), &self.options)?,
        )?;
        runner.narrow(refinement.clone());
        runner.host().refine();
        runner.host().set_history(&History {
            site_statistics: std::mem::take(&mut self.history.site_statistics),
            ..History::default()
        });
        let ended = self.series.run(&mut runner)?;
        self.history = runner.host().history();
        // Later runs add patterns of our own, which may name a library that they do not load.
        if self.runs() == 1 {
            runner.finish()?;
        }

        self.interrupted = ended.interrupted;
        self.failure = self
            .failure
            .or(ended.status.filter(|status| !status.success()));
        self.sees_memory |= !self.history.entry_points.is_empty();
        let (report, traced, history) = (reporter.report(), refinement.left_out(), &self.history);
        self.findings.leave_out(
            history.entry_points.union(&traced.entry_points),
            history.waiting.union(&traced.waiting),
        );
        self.reporter.absorb(&report);
        self.findings.add(report, &history.dropped);
        Ok(())
    }
}

fn is_nothing_atomic(error: &anyhow::Error) -> bool {
    matches!(error.downcast_ref(), Some(config::Error::NothingAtomic(_)))
}

fn pattern(name: &str, kind: PatternKind) -> Result<Pattern> {
    Ok(Pattern::new(name, Origin::Flag("infer"), kind)?)
}
