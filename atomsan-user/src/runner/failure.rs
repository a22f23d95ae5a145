//! Finding the pause that made a provoked run fail, and the function that is at fault.
//!
//! The program is run again with its threads taking turns, so that no transaction is interrupted
//! but at one site. A pause there is the cause if the program then fails nearly every time, and
//! passes every control, which is a run with no such site. Several of each are needed, or a program
//! that fails at random would blame a harmless pause.

use std::collections::BTreeMap;

use anyhow::Result;
use atomsan_common::channel::provoking::SiteId;

use super::Runner;
use super::replay::{Failed, Replay};
use super::suspects::{self, Gap};
use crate::report::Finding;
use crate::runtime::Pause;

/// How many pauses are tried alone, and how many of the likeliest get a second chance.
const SUSPECTS: usize = 8;
const SECOND_CHANCES: usize = 3;
const TRIES_PER_SITE: u32 = 2;
/// How many gaps between calls are tried after each suspect.
const GAPS_PER_SUSPECT: usize = 2;
/// How many gaps are tried in a program that has not failed, or in the callers of a culprit.
const GAPS_EXPLORED: usize = 8;
const SITES_OF_BLOCKED: usize = 4;
/// A suspect must make this many runs fail before two pass although another thread got in, and
/// before more than `MISSES` pass in all.
const FAILURES: usize = 3;
const MISSES: usize = 3;
const CONTROLS: usize = 4;
/// After this many runs for all the failures of one command, no further suspect is tried.
const MAX_REPLAYS: u32 = 40;
const MAX_PAUSES: usize = 1000;

/// What one failed run is put down to.
pub enum Outcome {
    /// A pause, whose finding has `failure` evidence.
    Cause(Box<Finding>),
    /// Nothing new, and why, to follow "the program failed".
    Unexplained(&'static str),
}

const FAILS_ANYWAY: &str = "it also fails with no transaction interrupted";
const NO_SUSPECT: &str = "no other thread got into a paused transaction";
const NO_CAUSE: &str = "no single pause made it fail again";
const KNOWN_CAUSE: &str = "a cause is known already";
const NOT_TRIED: &str = "its pauses were not tried one by one";

/// Remembers what earlier failures of one command have shown.
#[derive(Default)]
pub struct Investigation {
    /// The pauses of every run so far, latest last.
    pauses: Vec<Pause>,
    /// Those of the latest control.
    gaps: Vec<Gap>,
    /// How often each site was tried in vain.
    tries: BTreeMap<SiteId, u32>,
    /// Why further failures are not looked into.
    closed: Option<&'static str>,
    replays: u32,
    /// It changes only after a replay in which a pause did not make the program fail.
    seed: u64,
    last_runner: Option<Runner>,
}

impl Investigation {
    /// Call this after every run. A pause that did no harm once may have been just as close to it.
    pub fn note_pauses(&mut self, runner: &Runner) {
        if self.closed.is_none() {
            self.pauses.extend(runner.host().history().pauses);
            self.pauses
                .drain(..self.pauses.len().saturating_sub(MAX_PAUSES));
        }
    }

    /// Whether more pauses would be tried, if further runs brought any.
    pub fn is_open(&self) -> bool {
        self.closed.is_none()
    }

    pub fn explain(&mut self, failed: Failed) -> Result<Outcome> {
        let suspects = self.suspects();
        let none_left = if self.pauses.is_empty() {
            NO_SUSPECT
        } else {
            NO_CAUSE
        };
        if let Some(why) = self.closed.or(suspects.is_empty().then_some(none_left)) {
            return Ok(Outcome::Unexplained(why));
        }
        failed.reporter.note(format!(
            "run {} failed, so it is repeated silently to find the pause that did it",
            failed.series.runs()
        ));
        self.start(failed)?;
        for &suspect in suspects.iter().chain(suspects.iter().take(SECOND_CHANCES)) {
            let mut sites = self.untried_gaps(|_| true);
            sites.retain(|&site| site != suspect);
            sites.truncate(GAPS_PER_SUSPECT);
            for site in [suspect].into_iter().chain(sites) {
                let first = self.force(failed, site, 0)?;
                if let Some(finding) = self.conclude(failed, site, first)? {
                    return Ok(Outcome::Cause(finding.into()));
                }
            }
        }
        Ok(Outcome::Unexplained(self.closed.unwrap_or(NO_CAUSE)))
    }

    /// Pauses alone at the gaps of the functions that `is_wanted` accepts, whether or not the program
    /// has failed. Returns their violations, and the cause if a pause makes it fail.
    pub fn explore(
        &mut self,
        last: Failed,
        is_wanted: impl Fn(&str) -> bool,
    ) -> Result<Vec<Finding>> {
        self.start(last)?;
        let mut findings = Vec::new();
        for site in self
            .untried_gaps(&is_wanted)
            .into_iter()
            .take(GAPS_EXPLORED)
        {
            if self.closed.is_some() {
                break;
            }
            let replay = self.replay(last, site)?;
            findings.extend(
                replay
                    .violations
                    .iter()
                    .filter(|it| is_wanted(it.name()))
                    .cloned(),
            );
            let first = Some(replay).filter(Replay::shows_cause);
            findings.extend(self.conclude(last, site, first)?);
        }
        Ok(findings)
    }

    fn start(&mut self, failed: Failed) -> Result<()> {
        (self.seed, self.last_runner) = (failed.series.last_seed(), None);
        self.control(failed, 1)
    }

    /// Ends the try of `site`. `first` is its replay, if that failed.
    fn conclude(
        &mut self,
        failed: Failed,
        site: SiteId,
        first: Option<Replay>,
    ) -> Result<Option<Finding>> {
        *self.tries.entry(site).or_default() += 1;
        let finding = match first {
            Some(first) => self.confirm(failed, site, first)?,
            None => None,
        };
        self.closed = match finding {
            Some(_) => Some(KNOWN_CAUSE),
            None => self
                .closed
                .or((self.replays >= MAX_REPLAYS).then_some(NO_CAUSE)),
        };
        Ok(finding)
    }

    fn may_try(&self, site: SiteId) -> bool {
        self.tries.get(&site) < Some(&TRIES_PER_SITE)
    }

    fn untried_gaps(&self, is_wanted: impl Fn(&str) -> bool) -> Vec<SiteId> {
        let gaps = self.gaps.iter().filter(|it| is_wanted(&it.function));
        gaps.map(|it| it.site)
            .filter(|site| !self.tries.contains_key(site))
            .collect()
    }

    /// The least tried first, and then the likeliest.
    fn suspects(&self) -> Vec<SiteId> {
        let mut sites = suspects::likeliest(&self.pauses);
        sites.retain(|&site| self.may_try(site));
        sites.sort_by_key(|site| self.tries.get(site));
        sites.truncate(SUSPECTS);
        sites
    }

    fn confirm(&mut self, failed: Failed, site: SiteId, first: Replay) -> Result<Option<Finding>> {
        let first = self.move_to_blocked(failed, first)?;
        let first = self.move_to_callers(failed, first)?;
        let paused_at = first.pause.as_ref().map(|pause| pause.site);
        let (replay, culprit) = match self.gaps.iter().find(|it| Some(it.site) == paused_at) {
            // The gaps of its callers have just been tried.
            Some(gap) => (first, Some(gap.function.clone())),
            None => self.move_outwards(failed, first)?,
        };
        let site = replay.pause.as_ref().map_or(site, |pause| pause.site);
        let mut replays = vec![replay];
        while replays.len() < FAILURES {
            match self.force(failed, site, MISSES)? {
                Some(replay) => replays.push(replay),
                None => return Ok(None),
            }
        }
        self.control(failed, CONTROLS - 1)?;
        let described = replays
            .iter()
            .rev()
            .find_map(|it| failed.describe(it, culprit.as_deref()));
        Ok(described.filter(|_| self.closed.is_none()))
    }

    /// A thread that blocks on the paused thread's lock is interrupted as well, and may be the one at
    /// fault. So a pause in its function that fails with no second interruption replaces `replay`.
    fn move_to_blocked(&mut self, failed: Failed, replay: Replay) -> Result<Replay> {
        let blocked = replay.also_interrupted();
        let mut sites = self.untried_gaps(|name| blocked.contains(&name));
        let paused = self
            .pauses
            .iter()
            .filter(|it| blocked.contains(&it.finding.name()));
        sites.extend(paused.map(|it| it.site));
        for site in sites.into_iter().take(SITES_OF_BLOCKED) {
            let other = self.force(failed, site, 0)?;
            if let Some(other) = other.filter(|it| it.also_interrupted().is_empty()) {
                return Ok(other);
            }
        }
        Ok(replay)
    }

    /// A replay that fails at a gap further out, or else `replay`. The step that follows a call can
    /// depend on what the pause let happen, so a replay's own bounds may miss such a gap.
    fn move_to_callers(&mut self, failed: Failed, replay: Replay) -> Result<Replay> {
        let Some(pause) = &replay.pause else {
            return Ok(replay);
        };
        let mut spanning = pause.scopes();
        spanning.retain(|it| it.bounds[0] != Some(pause.site));
        let is_caller = |name: &str| spanning.iter().skip(1).any(|it| it.function == name);
        let gaps = self
            .gaps
            .iter()
            .filter(|it| is_caller(&it.function) && self.may_try(it.site));
        let sites: Vec<_> = gaps.map(|it| it.site).take(GAPS_EXPLORED).collect();
        for site in sites {
            *self.tries.entry(site).or_default() += 1;
            if let Some(outer) = self.force(failed, site, 0)? {
                return Ok(outer);
            }
        }
        Ok(replay)
    }

    /// A function is not at fault if a pause just before or after it fails as well. So the pause
    /// moves out through its callers, and the function that it cannot leave is the culprit.
    fn move_outwards(
        &mut self,
        failed: Failed,
        mut replay: Replay,
    ) -> Result<(Replay, Option<String>)> {
        let scopes = replay.pause.as_ref().map(Pause::scopes).unwrap_or_default();
        // A pause outside the outermost function would be inside no transaction.
        let limits = scopes.last().map(|it| it.bounds).unwrap_or_default();
        'scopes: for scope in scopes {
            let site = replay.pause.as_ref().map(|pause| pause.site);
            if scope.bounds.contains(&site) && !limits.contains(&site) {
                continue;
            }
            let bounds = scope.bounds.into_iter().filter(|it| !limits.contains(it));
            // The second round is for a pause that fails only with some seeds.
            for bound in bounds.clone().chain(bounds).flatten() {
                if let Some(outer) = self.force(failed, bound, 0)? {
                    replay = outer;
                    continue 'scopes;
                }
            }
            return Ok((replay, Some(scope.function)));
        }
        Ok((replay, None))
    }

    /// A replay in which a pause at `site` let another thread in, and the program failed.
    fn force(&mut self, failed: Failed, site: SiteId, misses: usize) -> Result<Option<Replay>> {
        let mut harmless = 0;
        for _ in 0..=misses {
            if self.closed.is_some() || harmless > 1 {
                break;
            }
            let replay = self.replay(failed, site)?;
            if replay.shows_cause() {
                return Ok(Some(replay));
            }
            harmless += usize::from(replay.pause.is_some());
            self.seed = self.seed.wrapping_add(1);
        }
        Ok(None)
    }

    /// Closes the investigation unless `runs` controls all pass.
    fn control(&mut self, failed: Failed, runs: usize) -> Result<()> {
        for _ in 0..runs {
            if self.closed.is_none() && self.replay(failed, SiteId::NONE)?.ended.failure().is_some()
            {
                self.closed = Some(FAILS_ANYWAY);
            }
        }
        Ok(())
    }

    fn replay(&mut self, failed: Failed, site: SiteId) -> Result<Replay> {
        self.replays += 1;
        let replay = failed.replay(site, self.seed, &mut self.last_runner)?;
        if replay.ended.interrupted || replay.ended.status.is_none() {
            self.closed = Some(NOT_TRIED);
        }
        if site == SiteId::NONE {
            self.gaps = suspects::gaps(&replay.gaps);
        }
        Ok(replay)
    }
}
