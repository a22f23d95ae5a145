//! Finding the pause that made a provoked run fail, and the function that is at fault.
//!
//! The program is run again with its threads taking turns, so that no transaction is interrupted
//! but at one site. A pause there is the cause if the program then fails nearly every time, and
//! passes every control, which is a run with no such site. Several of each are needed, or a program
//! that fails at random would blame a harmless pause.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use atomsan_common::channel::provoking::SiteId;

use super::Runner;
use super::replay::{Failed, Replay};
use crate::report::Finding;
use crate::runtime::Pause;

/// How many pauses are tried alone, and how many of the likeliest get a second chance.
const SUSPECTS: usize = 8;
const SECOND_CHANCES: usize = 3;
const TRIES_PER_SITE: u32 = 2;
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
        (self.seed, self.last_runner) = (failed.series.last_seed(), None);
        self.control(failed, 1)?;
        for &site in suspects.iter().chain(suspects.iter().take(SECOND_CHANCES)) {
            if self.closed.is_some() {
                break;
            }
            if let Some(finding) = self.try_suspect(failed, site)? {
                self.closed = Some(KNOWN_CAUSE);
                return Ok(Outcome::Cause(finding.into()));
            }
            *self.tries.entry(site).or_default() += 1;
            self.closed = self
                .closed
                .or((self.replays >= MAX_REPLAYS).then_some(NO_CAUSE));
        }
        Ok(Outcome::Unexplained(self.closed.unwrap_or(NO_CAUSE)))
    }

    /// The least tried first, and then the likeliest. Of equals, the later is nearer to the failure.
    fn suspects(&self) -> Vec<SiteId> {
        let is_open = |it: &&Pause| self.tries.get(&it.site) < Some(&TRIES_PER_SITE);
        let mut ranked: Vec<_> = self.pauses.iter().rev().filter(is_open).collect();
        ranked.sort_by_key(|it| {
            let likelihood = (it.closed_a_cycle(), it.is_retouch, it.has_intruder);
            (self.tries.get(&it.site), Reverse(likelihood))
        });
        let mut seen = BTreeSet::new();
        let sites = ranked.iter().map(|it| it.site);
        sites
            .filter(|&site| seen.insert(site))
            .take(SUSPECTS)
            .collect()
    }

    fn try_suspect(&mut self, failed: Failed, site: SiteId) -> Result<Option<Finding>> {
        let Some(first) = self.force(failed, site, 0)? else {
            return Ok(None);
        };
        let (replay, culprit) = self.move_outwards(failed, first)?;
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
            // A failure with no conflict during the pause is one of timing, not of atomicity.
            if replay.pause.is_some() && replay.ended.failure().is_some() {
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
        Ok(replay)
    }
}
