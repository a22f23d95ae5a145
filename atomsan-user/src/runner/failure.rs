//! Finding the pause that made a provoked run fail.
//!
//! The program is run again with each likely pause alone. A pause is the cause if the program then
//! fails nearly every time, and passes every control, which is a run that pauses no transaction.
//! Several of each are needed, or a program that fails now and then would blame a harmless pause.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::process::ExitStatus;
use std::time::Duration;

use anyhow::Result;
use atomsan_common::channel::provoking::SiteId;
use atomsan_engine::Kind;

use super::{Ended, Runner, Series};
use crate::report::{Evidence, Failure, Finding, Reporter};
use crate::runtime::Pause;

/// How many pauses are tried alone, and how many of the likeliest get a second chance.
const SUSPECTS: usize = 8;
const SECOND_CHANCES: usize = 3;
/// A suspect must make this many runs fail before two pass although another thread got in, and
/// before more than `MISSES` pass in all.
const FAILURES: usize = 3;
const MISSES: usize = 3;
const CONTROLS: usize = 4;
/// The limit on runs for all the failures of one command.
const MAX_REPLAYS: u32 = 40;
/// A replay that takes this many times as long as the run that failed, and more, is stuck.
const SLOWDOWN: u32 = 10;
const GRACE: Duration = Duration::from_secs(5);

/// What one failed run is put down to.
pub enum Outcome {
    /// A pause, whose finding has `failure` evidence.
    Cause(Box<Finding>),
    /// Nothing new, and why, to follow "the program failed".
    Unexplained(&'static str),
}

const FAILS_ANYWAY: &str = "it also fails with no transaction paused";
const NO_SUSPECT: &str = "no other thread got into a paused transaction";
const NO_CAUSE: &str = "no single pause made it fail again";
const KNOWN_CAUSE: &str = "a pause that is known to make it fail was among this run's";
const NOT_TRIED: &str = "its pauses were not tried one by one";

/// Remembers what earlier failures of one command have shown.
#[derive(Default)]
pub struct Investigation {
    causes: BTreeSet<SiteId>,
    /// How often each site was tried in vain.
    tries: BTreeMap<SiteId, u32>,
    fails_anyway: bool,
    replays: u32,
}

/// One run with one pause site.
struct Replay {
    ended: Ended,
    pause: Option<Pause>,
    violations: Vec<Finding>,
}

/// The replays that follow one failed run.
struct Trial<'a> {
    series: &'a Series<'a>,
    runner: &'a Runner,
    reporter: &'a Reporter,
    limit: Duration,
    /// It changes only after a replay in which the suspect did not make the program fail.
    seed: u64,
    replays: u32,
    is_over: bool,
}

impl Investigation {
    /// `runner` has just made the last run of `series`, which has failed.
    pub fn explain(
        &mut self,
        series: &Series,
        runner: &Runner,
        ended: &Ended,
        reporter: &Reporter,
    ) -> Result<Outcome> {
        let pauses = runner.host().history().pauses;
        let suspects = suspects(&pauses, &self.tries);
        let why = match () {
            _ if self.fails_anyway => FAILS_ANYWAY,
            _ if pauses.is_empty() => NO_SUSPECT,
            _ if pauses.iter().any(|it| self.causes.contains(&it.site)) => KNOWN_CAUSE,
            _ if self.replays >= MAX_REPLAYS => NOT_TRIED,
            _ => {
                reporter.note(format!(
                    "run {} failed, so it is repeated silently to find the pause that did it",
                    series.runs()
                ));
                let limit = ended.took * SLOWDOWN + GRACE;
                let mut trial = Trial {
                    series,
                    runner,
                    reporter,
                    limit,
                    seed: series.last_seed(),
                    replays: self.replays,
                    is_over: false,
                };
                let outcome = self.try_suspects(&mut trial, &suspects);
                self.replays = trial.replays;
                return outcome;
            }
        };
        Ok(Outcome::Unexplained(why))
    }

    fn try_suspects(&mut self, trial: &mut Trial, suspects: &[SiteId]) -> Result<Outcome> {
        if let Some(why) = self.control(trial, 1)? {
            return Ok(Outcome::Unexplained(why));
        }
        for &site in suspects.iter().chain(suspects.iter().take(SECOND_CHANCES)) {
            if trial.is_over || trial.replays >= MAX_REPLAYS {
                break;
            }
            if let Some(finding) = trial.confirm(site)? {
                if let Some(why) = self.control(trial, CONTROLS - 1)? {
                    return Ok(Outcome::Unexplained(why));
                }
                self.causes.insert(site);
                return Ok(Outcome::Cause(finding.into()));
            }
            *self.tries.entry(site).or_default() += 1;
        }
        Ok(Outcome::Unexplained(NO_CAUSE))
    }

    /// Says why no pause can be blamed, unless all of `runs` controls pass.
    fn control(&mut self, trial: &mut Trial, runs: usize) -> Result<Option<&'static str>> {
        for _ in 0..runs {
            let ended = trial.replay(SiteId::NONE)?.ended;
            if trial.is_over {
                return Ok(Some(NOT_TRIED));
            } else if ended.failure().is_some() {
                self.fails_anyway = true;
                return Ok(Some(FAILS_ANYWAY));
            }
        }
        Ok(None)
    }
}

/// The least tried first, and then the likeliest. Of equals, the later pause is nearer to the failure.
fn suspects(pauses: &[Pause], tries: &BTreeMap<SiteId, u32>) -> Vec<SiteId> {
    let mut ranked: Vec<_> = pauses.iter().rev().collect();
    ranked.sort_by_key(|it| Reverse((it.closed_a_cycle(), it.is_retouch, it.has_intruder)));
    ranked.sort_by_key(|it| tries.get(&it.site));
    let mut seen = BTreeSet::new();
    let sites = ranked.iter().map(|it| it.site);
    sites
        .filter(|&site| seen.insert(site))
        .take(SUSPECTS)
        .collect()
}

impl Trial<'_> {
    fn replay(&mut self, site: SiteId) -> Result<Replay> {
        self.replays += 1;
        let mut runner = self.runner.for_replay(site, self.limit)?;
        runner.show_progress(self.reporter, format!("repeating with --pause {site}"));
        let ended = self.series.run_aside(&mut runner, self.seed)?;
        self.is_over = ended.interrupted || ended.status.is_none();
        Ok(Replay {
            ended,
            pause: runner.host().history().pauses.pop(),
            violations: runner.sink.reporter().report().violations,
        })
    }

    /// The finding to report, if pausing at `site` alone makes the program fail again and again.
    fn confirm(&mut self, site: SiteId) -> Result<Option<Finding>> {
        let (mut failed, mut harmless, mut misses) = (Vec::new(), 0, 0);
        while failed.len() < FAILURES {
            let Replay {
                ended,
                pause,
                violations,
            } = self.replay(site)?;
            let was_forced = pause.is_some();
            // A failure without a conflict during the pause is one of timing, not of atomicity.
            if let Some((status, pause)) = ended.failure().zip(pause) {
                failed.push(self.finding(status, pause, violations));
                continue;
            }
            self.seed = self.seed.wrapping_add(1);
            (harmless, misses) = (harmless + usize::from(was_forced), misses + 1);
            if failed.is_empty() || harmless > 1 || misses > MISSES || self.is_over {
                return Ok(None);
            }
        }
        let best = failed
            .into_iter()
            .flatten()
            .min_by_key(|(merit, _)| Reverse(*merit));
        Ok(best.map(|(_, finding)| finding))
    }

    /// The violation that the pause brought about, or else the steps up to the pause.
    fn finding(
        &self,
        status: ExitStatus,
        pause: Pause,
        violations: Vec<Finding>,
    ) -> Option<(Option<Merit>, Finding)> {
        let stack = pause.last_stack();
        let judged = violations
            .into_iter()
            .filter_map(|it| Some((merit(&it, &pause.finding)?, it)));
        let (merit, finding) = match judged.min_by_key(|(merit, _)| Reverse(*merit)) {
            Some((merit, finding)) => (Some(merit), finding),
            None if pause.has_intruder => (None, pause.finding),
            None => return None,
        };
        let options = &self.runner.options;
        let atomic = match self.runner.refines {
            true => vec![finding.name().to_owned()],
            false => options.atomic.clone(),
        };
        let failure = Failure {
            status: status.to_string(),
            stack,
            repeat: self
                .series
                .subject()
                .to_repeat(options, &atomic, pause.site, self.seed),
        };
        let finding = Finding {
            evidence: Evidence::Failure,
            reason: None,
            failure: Some(failure),
            count: 1,
            ..finding
        };
        Some((merit, finding))
    }
}

/// The evidence, whether it is in the very transaction that was paused, and the frames that its
/// last step shares with the pause.
type Merit = (Evidence, bool, usize);

/// `None` unless the violation's function was running where the pause was.
fn merit(violation: &Finding, paused: &Finding) -> Option<Merit> {
    let (closing, next) = (violation.closing(), paused.closing());
    let is_named = |name: &Option<String>| name.as_deref() == Some(violation.name());
    let is_around =
        is_named(&next.transaction) || next.stack.iter().any(|it| is_named(&it.function));
    let is_same_run = closing.shares_transaction(next);
    let outermost_first = closing.stack.iter().rev().zip(next.stack.iter().rev());
    let shared = outermost_first.take_while(|(ours, theirs)| {
        (&ours.function, ours.line) == (&theirs.function, theirs.line)
    });
    // A function that starts a thread is interrupted by it whether or not anything is paused.
    let is_by_design = violation.opening().op == Kind::Fork;
    ((is_around || is_same_run) && !is_by_design)
        .then(|| (violation.evidence, is_same_run, shared.count()))
}
