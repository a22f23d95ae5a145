//! Finding which functions are atomic, by refinement (Tunç, Dong and Pavlogiannis, section 6.2).
//!
//! Every function starts out atomic, and those that a run blames are dropped until runs are clean.
//! The paper stops there. In an instrumented program, further runs then check the dropped functions
//! with locks left out. A cycle over data says more than one over locks about how likely a bug is.

mod findings;
mod rank;
mod spec;

use std::collections::BTreeSet;
use std::process::ExitStatus;
use std::time::Duration;

use anyhow::Result;

pub use self::findings::Findings;
pub use self::spec::render;
use crate::config::{self, Config, Origin, Pattern, PatternKind, Resolver};
use crate::options::Options;
use crate::process::signals;
use crate::report::{Evidence, Report, Reporter, counted};
use crate::runner::{
    Ended, Failed, Investigation, Outcome, Runner, Series, Subject, without_reports,
};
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
const MIN_PROVOKED_RANKING_RUNS: u32 = 2;

pub struct Inference<'a> {
    config: Config,
    /// The options of each run, without reports: only the final ranking is shown to the user.
    options: Options,
    reporter: &'a Reporter,
    series: Series<'a>,
    investigation: Investigation,
    /// With what tells its config from others.
    last_runner: Option<((usize, bool), Runner)>,
    history: History,
    /// How long the last run took, and whether it had a violation.
    last_took: Duration,
    had_violation: bool,
    predicts: bool,
    /// Whether any process was instrumented.
    sees_memory: bool,
    /// Whether a failure has been explained. That finding ranks first whatever else is found.
    has_cause: bool,
    pub findings: Findings,
    /// The program's first failure, if it had one.
    pub failure: Option<ExitStatus>,
    pub interrupted: bool,
}

impl<'a> Inference<'a> {
    /// `config` says where to start: from every function, unless it names some.
    pub fn new(
        config: Config,
        subject: &'a Subject,
        options: &Options,
        reporter: &'a Reporter,
    ) -> Result<Self> {
        Ok(Self {
            config: starting_config(config)?,
            options: without_reports(options),
            reporter,
            series: Series::new(subject, options),
            investigation: Investigation::default(),
            last_runner: None,
            history: History::default(),
            last_took: Duration::ZERO,
            had_violation: false,
            sees_memory: false,
            has_cause: false,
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
            let failure = match self.run(self.config_without(self.findings.dropped())?) {
                // Every function that the starting config names has been dropped.
                Err(error) if before > 0 && is_nothing_atomic(&error) => break,
                ran => ran?,
            };
            let dropped = self.findings.dropped().count() - before;
            (clean, refining) = match dropped {
                0 => (clean + 1, refining),
                _ => (0, refining + 1),
            };
            let dropped =
                (dropped > 0).then(|| format!("dropped {}", counted(dropped as u64, "function")));
            self.note_run(dropped, failure);
        }
        Ok(())
    }

    fn note_run(&self, what: Option<String>, failure: Option<String>) {
        let parts: Vec<_> = what.into_iter().chain(failure).collect();
        let outcome = match (parts.is_empty(), self.had_violation) {
            (true, false) => "clean".into(),
            (true, true) => "dropped no more functions".into(),
            (false, _) => parts.join("; "),
        };
        self.reporter
            .note(format!("run {}: {outcome}", self.runs()));
    }

    /// Checks the dropped functions again, on data alone, if some have shown nothing but locks, or
    /// if the program has failed and no pause is known to do that.
    pub fn rank_by_data(&mut self) -> Result<()> {
        self.explore()?;
        let rounds = if self.options.provoke {
            MAX_RANKING_RUNS
        } else {
            1
        };
        // Without plain accesses there is no more data to see, and locks are all there is to pause at.
        let has_data = !self.reporter.assumes_no_races();
        for round in 0..rounds {
            let seeks_cause =
                self.options.provoke && self.failure.is_some() && self.investigation.is_open();
            // Once dropped, a function is no longer paused, so it may have had only one try.
            let may_fail = self.options.provoke
                && round < MIN_PROVOKED_RANKING_RUNS
                && !self.findings.ranked().is_empty();
            let is_wanted = seeks_cause
                || (!self.has_cause
                    && (may_fail || has_data && self.findings.needs_more_evidence()));
            if !is_wanted || !self.sees_memory || self.interrupted {
                break;
            }
            let mut config = self.config_without(self.findings.left_out())?;
            config.lock_conflicts &= !has_data;
            // Provoking avoids what it has tried, and these interleavings are wanted once more.
            if round == 0 && !seeks_cause {
                self.history.site_statistics.clear();
            }
            let failure = self.run(config)?;
            let what = match has_data {
                true => "looked at data alone, for the ranking",
                false => "paused the dropped functions again, for the ranking",
            };
            self.note_run(Some(what.into()), failure);
        }
        Ok(())
    }

    /// Interrupts the dropped functions between their calls, at one place in each run. A provoked run
    /// may use up the other threads' work before it comes to the place that matters.
    fn explore(&mut self) -> Result<()> {
        let is_wanted = self.options.provoke
            && self.sees_memory
            && self.investigation.is_open()
            && !self.interrupted
            && self
                .findings
                .dropped()
                .any(|name| self.findings.is_suspect(name));
        let Some((_, runner)) = self.last_runner.as_ref().filter(|_| is_wanted) else {
            return Ok(());
        };
        self.reporter.note(
            "repeating the program silently, to pause between the calls of each dropped function",
        );
        let last = Failed {
            series: &self.series,
            runner,
            config: &self.config_without(self.findings.left_out())?,
            took: self.last_took,
            reporter: self.reporter,
        };
        let found = self
            .investigation
            .explore(last, |name| self.findings.is_suspect(name))?;
        if let Some(cause) = found.iter().find(|it| it.evidence == Evidence::Failure) {
            self.reporter.note(format!(
                "the program failed because of a pause in `{}`",
                cause.name()
            ));
            self.has_cause = true;
        }
        self.findings.add_violations(found);
        self.interrupted = signals::interrupted();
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

    /// Returns what to tell the user if the program fails.
    fn run(&mut self, config: Config) -> Result<Option<String>> {
        let reporter = Reporter::quiet(&self.options)?;
        let refinement = Refinement::default();
        let sink = Sink::new(reporter.clone(), &self.options)?;
        // Functions are only ever added to `not_atomic`, so its length tells configs apart.
        let version = (config.not_atomic.len(), config.lock_conflicts);
        let mut runner = match self.last_runner.take() {
            Some((last, runner)) if last == version => runner.renewed(&self.options, sink)?,
            _ => Runner::new(Resolver::new(config), &self.options, sink)?,
        };
        runner.narrow(refinement.clone());
        runner.refine();
        runner.show_progress(self.reporter, format!("run {}", self.runs() + 1));
        runner.host().set_history(&History {
            site_statistics: std::mem::take(&mut self.history.site_statistics),
            ..History::default()
        });
        let ended = self.series.run(&mut runner)?;
        self.investigation.note_pauses(&runner);
        self.history = runner.host().history();
        let traced = refinement.left_out().clone();
        self.findings.leave_out(
            self.history
                .entry_points
                .union(&traced.entry_points)
                .filter(may_start_a_thread),
            self.history.waiting.union(&traced.waiting),
        );
        let mut report = reporter.report();
        (self.last_took, self.had_violation) = (ended.took, !report.violations.is_empty());
        let mut failure = ended
            .failure()
            .map(|status| format!("the program failed with {status}"));
        if let Some(text) = failure.as_mut().filter(|_| self.options.provoke) {
            match self.explain(&runner, &ended)? {
                Outcome::Cause(finding) => {
                    *text += &format!(", because of a pause in `{}`", finding.name());
                    report.violations.push(*finding);
                    self.has_cause = true;
                }
                Outcome::Unexplained(why) => *text += &format!("; {why}"),
            }
        }
        // Later runs add patterns of our own, which may name a library that they do not load.
        if self.runs() == 1 {
            runner.finish()?;
        } else {
            self.last_runner = Some((version, runner));
        }

        self.interrupted = signals::interrupted();
        self.failure = self
            .failure
            .or(ended.status.filter(|status| !status.success()));
        self.sees_memory |= ended.was_instrumented;
        self.reporter.absorb(&report);
        self.findings.add(report, &self.history.dropped);
        Ok(failure)
    }

    /// Any function may be the one at fault, so those that were dropped are atomic again. An entry
    /// point is not, unless it was paused itself, since its loop would keep other threads out.
    fn explain(&mut self, runner: &Runner, ended: &Ended) -> Result<Outcome> {
        let was_paused = |name: &&String| {
            self.history
                .pauses
                .iter()
                .any(|it| it.finding.name() == *name)
        };
        let config = self.config_without(self.findings.left_out().filter(|it| !was_paused(it)))?;
        self.investigation.explain(Failed {
            series: &self.series,
            runner,
            config: &config,
            took: ended.took,
            reporter: self.reporter,
        })
    }
}

/// Starts from every function, unless the config names some.
pub fn starting_config(mut config: Config) -> Result<Config> {
    if config.atomic.is_empty() {
        config.atomic.push(pattern("*", PatternKind::Function)?);
    }
    Ok(config)
}

/// What one session of refining has shown, in a process that was already running.
pub fn judge_session(report: Report, history: &History) -> Findings {
    let mut findings = Findings::default();
    findings.leave_out(
        history.entry_points.iter().filter(may_start_a_thread),
        history.waiting.iter(),
    );
    findings.add(report, &history.dropped);
    findings
}

/// The standard library calls destructors and trait methods too, but not to start a thread.
fn may_start_a_thread(name: &&String) -> bool {
    let is_closure = name
        .rsplit(">::")
        .next()
        .is_some_and(|it| it.contains("{closure"));
    let is_trait_method = name.starts_with('<') && name.contains(" as ") && !is_closure;
    !is_trait_method && !name.contains("::~")
}

fn is_nothing_atomic(error: &anyhow::Error) -> bool {
    matches!(error.downcast_ref(), Some(config::Error::NothingAtomic(_)))
}

fn pattern(name: &str, kind: PatternKind) -> Result<Pattern> {
    Ok(Pattern::new(name, Origin::Flag("infer"), kind)?)
}
