//! Running a program that has failed again, with one pause, and describing what that brings about.

use std::cmp::Reverse;
use std::time::Duration;

use anyhow::Result;
use atomsan_common::channel::provoking::SiteId;
use atomsan_engine::Kind;

use super::{Ended, Runner, Series, without_reports};
use crate::config::{Config, Resolver};
use crate::options::Options;
use crate::report::{Evidence, Failure, Finding, Reporter};
use crate::runtime::Pause;
use crate::sink::Sink;

/// A replay that takes this many times as long as the run that failed, and more, is stuck.
const SLOWDOWN: u32 = 10;
const GRACE: Duration = Duration::from_secs(5);

/// The last run of `series`, which `runner` made. It need not have failed to be explored.
#[derive(Clone, Copy)]
pub struct Failed<'a> {
    pub series: &'a Series<'a>,
    pub runner: &'a Runner,
    /// What is atomic when the run is repeated.
    pub config: &'a Config,
    pub took: Duration,
    /// The user's own.
    pub reporter: &'a Reporter,
}

pub struct Replay {
    pub ended: Ended,
    /// `None` if no other thread got into the transaction, or it never paused.
    pub pause: Option<Pause>,
    /// Of a control: the places between two calls at which it could have paused.
    pub gaps: Vec<Pause>,
    seed: u64,
    pub violations: Vec<Finding>,
}

impl Replay {
    /// The functions that had a violation although the pause was not inside them.
    pub fn also_interrupted(&self) -> Vec<&str> {
        let Some(pause) = &self.pause else {
            return Vec::new();
        };
        let scopes = pause.scopes();
        let is_paused = |name: &str| {
            name == pause.finding.name() || scopes.iter().any(|it| it.function == name)
        };
        let names = self.violations.iter().map(Finding::name);
        names.filter(|name| !is_paused(name)).collect()
    }

    /// A failure with no conflict during the pause is one of timing, not of atomicity.
    pub fn shows_cause(&self) -> bool {
        self.pause.is_some() && self.ended.failure().is_some()
    }
}

impl Failed<'_> {
    /// `last` is the runner of the last replay of this failure, and becomes that of this one.
    pub(super) fn replay(
        &self,
        site: SiteId,
        seed: u64,
        last: &mut Option<Runner>,
    ) -> Result<Replay> {
        let options = Options {
            pause: Some(site.to_string()),
            ..without_reports(&self.runner.options)
        };
        let sink = Sink::new(Reporter::quiet(&options)?, &options)?;
        let runner = match last {
            Some(last) => last.renewed(&options, sink)?,
            None => Runner::new(Resolver::new(self.config.clone()), &options, sink)?,
        };
        let runner = last.insert(runner);
        runner.has_fetched = true;
        runner.replay_limit = Some(self.took * SLOWDOWN + GRACE);
        if self.runner.refines {
            runner.refine();
        }
        runner.show_progress(self.reporter, format!("repeating with --pause {site}"));
        let ended = self.series.run_aside(runner, seed)?;
        let mut pauses = runner.host().history().pauses;
        let (pause, gaps) = match site {
            SiteId::NONE => (None, pauses),
            _ => (pauses.pop(), Vec::new()),
        };
        Ok(Replay {
            ended,
            pause,
            gaps,
            seed,
            violations: runner.sink.reporter().report().violations,
        })
    }

    /// What to report of a replay that failed. `culprit` is the function at fault, if that is known.
    pub(super) fn describe(&self, replay: &Replay, culprit: Option<&str>) -> Option<Finding> {
        let pause = replay.pause.as_ref()?;
        let name = culprit.unwrap_or(pause.finding.name());
        // A function that starts a thread is interrupted by it whether or not anything is paused.
        let own = (replay.violations.iter())
            .filter(|it| it.name() == name && it.opening().op != Kind::Fork);
        let finding = match own.min_by_key(|it| Reverse(it.strength())) {
            Some(violation) => violation.clone(),
            None if pause.has_intruder => renamed(pause.finding.clone(), name),
            None => return None,
        };
        let options = &self.runner.options;
        let atomic = match self.runner.refines {
            true => vec![name.to_owned()],
            false => options.atomic.clone(),
        };
        let status = replay.ended.failure()?;
        let failure = Failure {
            status: status.to_string(),
            stack: pause.failure_stack(status),
            repeat: self
                .series
                .subject()
                .to_repeat(options, &atomic, pause.site, replay.seed),
        };
        Some(Finding {
            evidence: Evidence::Failure,
            reason: None,
            failure: Some(failure),
            count: 1,
            ..finding
        })
    }
}

fn renamed(mut finding: Finding, name: &str) -> Finding {
    let sites = finding
        .cycle
        .iter_mut()
        .flat_map(|edge| [&mut edge.from, &mut edge.to]);
    let names = sites.filter_map(|site| site.transaction.as_mut());
    names
        .chain(&mut finding.blamed)
        .for_each(|old| *old = name.into());
    finding
}
