//! The functions that a hunt has found between a release and an acquire, and which of them to probe.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use crate::config::Atomic;
use crate::symbols::{Function, Module};

const MAX_PROBED: usize = 32;
/// What each round adds to the runs that the best kind of candidate is allowed, when the budget is
/// short. A hot function shows its gap at once, and its probes would starve the rare ones.
const RUNS_PER_ROUND: u64 = 128;
const MAX_CANDIDATES: usize = 1024;
/// Each new choice drops the open transactions, so choices get rarer.
const FIRST_ROUND: Duration = Duration::from_millis(200);
const LONGEST_ROUND: Duration = Duration::from_secs(2);

/// How much a candidate looks like check-then-act. The value is how many rounds a better
/// candidate is probed for each round of this one's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Promise {
    /// It takes the same lock again, and other threads use that lock.
    SameLock = 1,
    OtherLock = 4,
    /// No other thread has been seen to use both locks.
    Uncontended = 16,
}

struct Candidate {
    module: Arc<Module>,
    function: Function,
    promise: Promise,
    rounds: u32,
    /// How often it has run under its probes, and how often it may before it must rest.
    runs: u64,
    allowed_runs: u64,
    is_probed: bool,
}

#[derive(Default)]
struct State {
    candidates: Vec<Candidate>,
    /// The names of those that came after [`MAX_CANDIDATES`] others. They are never probed.
    left_out: BTreeSet<String>,
    /// When the current round began, and how long it lasts.
    round: Option<(Instant, Duration)>,
    saw_locks: bool,
}

/// Clones share the candidates.
#[derive(Clone, Default)]
pub struct Hunt(Arc<Mutex<State>>);

impl Hunt {
    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn saw_locks(&self) -> bool {
        self.state().saw_locks
    }

    /// The name of each candidate and whether it ran under its probes, the most promising first.
    pub fn candidates(&self) -> Vec<(String, bool)> {
        let state = self.state();
        let mut candidates: Vec<_> = state.candidates.iter().collect();
        candidates.sort_by_key(|it| it.promise);
        candidates
            .iter()
            .map(|it| (it.function.name().into(), it.runs > 0))
            .chain(state.left_out.iter().map(|name| (name.clone(), false)))
            .collect()
    }

    pub(super) fn note_lock(&self) {
        self.state().saw_locks = true;
    }

    pub(super) fn propose(&self, module: &Arc<Module>, function: &Function, promise: Promise) {
        let State {
            candidates,
            left_out,
            ..
        } = &mut *self.state();
        let has_room = candidates.len() < MAX_CANDIDATES;
        let is_same = |it: &&mut Candidate| {
            Arc::ptr_eq(&it.module, module) && it.function.entry() == function.entry()
        };
        match candidates.iter_mut().find(is_same) {
            Some(known) => known.promise = known.promise.min(promise),
            None if has_room => candidates.push(Candidate {
                module: module.clone(),
                function: function.clone(),
                promise,
                rounds: 0,
                runs: 0,
                allowed_runs: 0,
                is_probed: false,
            }),
            None => drop(left_out.insert(function.name().into())),
        }
    }

    pub(super) fn add_runs(&self, name: &str, runs: u64) {
        let candidates = &mut self.state().candidates;
        candidates
            .iter_mut()
            .filter(|it| it.function.name() == name)
            .for_each(|it| it.runs += runs);
    }

    pub(super) fn is_round_over(&self) -> bool {
        let state = self.state();
        let is_over = |(start, length): (Instant, Duration)| start.elapsed() >= length;
        !state.candidates.is_empty() && state.round.is_none_or(is_over)
    }

    /// Chooses the candidates of the next round, and returns the modules in which they changed.
    pub(super) fn next_round(&self, is_budget_short: bool) -> Vec<Arc<Module>> {
        let state = &mut *self.state();
        let length = state
            .round
            .map_or(FIRST_ROUND, |(_, length)| LONGEST_ROUND.min(2 * length));
        state.round = Some((Instant::now(), length));
        for candidate in &mut state.candidates {
            candidate.allowed_runs += RUNS_PER_ROUND / candidate.promise as u64;
        }
        let rests = |it: &Candidate| is_budget_short && it.runs > it.allowed_runs;
        state
            .candidates
            .sort_by_key(|it| (rests(it), (it.rounds + 1) * it.promise as u32));
        let mut changed: Vec<Arc<Module>> = Vec::new();
        for (rank, candidate) in state.candidates.iter_mut().enumerate() {
            let is_probed = rank < MAX_PROBED && !rests(candidate);
            candidate.rounds += u32::from(is_probed);
            if std::mem::replace(&mut candidate.is_probed, is_probed) != is_probed
                && !changed.iter().any(|it| Arc::ptr_eq(it, &candidate.module))
            {
                changed.push(candidate.module.clone());
            }
        }
        changed
    }

    /// This round's candidates in `module`.
    pub(super) fn atomic_functions(&self, module: &Arc<Module>) -> Vec<Atomic> {
        let state = self.state();
        let probed = state
            .candidates
            .iter()
            .filter(|it| it.is_probed && Arc::ptr_eq(&it.module, module));
        let atomic = |it: &Candidate| Atomic {
            name: it.function.name().into(),
            function: it.function.clone(),
            pattern: None,
        };
        probed.map(atomic).collect()
    }
}
