//! What all the processes of one command have in common.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

use anyhow::{Result, ensure};
use atomsan_common::channel::provoking::SiteId;
use atomsan_common::channel::{MAX_LABELS, flag};
use atomsan_engine::Mode;

use super::plan::Plan;
use super::provoking::Pause;
use crate::config::Resolver;
use crate::options::Options;
use crate::report::Reporter;
use crate::sink::Sink;
use crate::symbols::{Loaded, Module};
use crate::toolchain::SyncOnly;

/// What runs have found out, for later runs to start from.
#[derive(Clone, Debug, Default)]
pub struct History {
    /// The functions that refining has dropped because a violation blamed them.
    pub dropped: BTreeSet<String>,
    /// Those that it has dropped because they wait for other threads.
    pub waiting: BTreeSet<String>,
    /// `main` and the functions that threads start in.
    pub entry_points: BTreeSet<String>,
    /// For each executable, how often provoking tried each site and how often that brought a conflict.
    pub site_statistics: HashMap<PathBuf, Vec<u64>>,
    /// The latest run's pauses that let another thread in, in the order in which they ended.
    pub pauses: Vec<Pause>,
}

impl History {
    pub(super) fn has_dropped(&self, function: &str) -> bool {
        self.dropped.contains(function) || self.waiting.contains(function)
    }
}

pub(super) struct Context {
    pub resolver: Resolver,
    pub sink: Sink,
    pub reporter: Reporter,
    state: Mutex<State>,
}

#[derive(Default)]
pub(super) struct State {
    /// Bits from [`flag`].
    pub flags: u32,
    pub seed: u64,
    /// `--pause`.
    pub only_site: Option<SiteId>,
    /// Whether [`History::pauses`] is filled.
    pub keeps_pauses: bool,
    pub history: History,
    pub labels: Labels,
    /// The transactions that ran in any process.
    pub ran: HashSet<String>,
    pub plans: Vec<(Weak<Module>, Arc<Plan>)>,
    /// By pattern, or by name where there is none.
    requests: BTreeMap<String, Request>,
    /// What [`Plan::unhooked`] says of every module so far.
    unhooked: BTreeSet<String>,
}

/// All the transactions that one pattern or annotation asks for.
#[derive(Default)]
struct Request {
    names: HashSet<String>,
    /// Why some of them cannot be seen.
    unseen: Option<String>,
}

/// One numbering serves every process, since a forked child carries on in its parent's transaction.
#[derive(Default)]
pub(super) struct Labels {
    /// The highest label that belongs to earlier sessions.
    pub base: u32,
    numbers: HashMap<String, u32>,
    names: Vec<String>,
}

impl Labels {
    pub fn number(&mut self, name: &str) -> Result<u32> {
        if let Some(&known) = self.numbers.get(name) {
            return Ok(known);
        }
        let label = self.next();
        ensure!(
            (label as usize) < MAX_LABELS,
            "there are more than {MAX_LABELS} atomic functions; narrow the patterns"
        );
        self.numbers.insert(name.into(), label);
        self.names.push(name.into());
        Ok(label)
    }

    pub fn next(&self) -> u32 {
        self.base.saturating_add(self.names.len() as u32 + 1)
    }

    pub fn name(&self, label: u32) -> &str {
        let index = label
            .checked_sub(self.base)
            .and_then(|past| past.checked_sub(1));
        index
            .and_then(|index| self.names.get(index as usize))
            .map_or("an atomic block", String::as_str)
    }
}

impl Context {
    pub fn new(resolver: Resolver, options: &Options, sink: Sink) -> Self {
        let policy = resolver.config().policy();
        let flags = [
            (flag::BLAME, options.mode == Mode::Blame),
            (flag::LOCK_CONFLICTS, policy.lock_conflicts),
            (flag::SPLIT_AT_WAITS, policy.splits_at_waits),
            (flag::RECORD, sink.wants_events()),
            (flag::OMIT_PLAIN_ACCESSES, !sink.wants_accesses()),
            (flag::PROVOKE, options.provoke),
            (flag::SYNC_ONLY, options.sync_only),
        ];
        let flags = flags
            .iter()
            .filter(|(_, set)| *set)
            .map(|(flag, _)| flag)
            .sum();
        let state = State {
            flags,
            seed: options.seed.unwrap_or_default(),
            only_site: options.pause.as_deref().and_then(SiteId::parse),
            ..State::default()
        };
        Self {
            resolver,
            reporter: sink.reporter().clone(),
            sink,
            state: Mutex::new(state),
        }
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The first time, this also tells the user what the module hides.
    pub fn plan(&self, module: &Arc<Module>) -> Arc<Plan> {
        let mut state = self.state();
        state.plans.retain(|(known, _)| known.strong_count() > 0);
        if let Some((_, plan)) = state
            .plans
            .iter()
            .find(|(known, _)| known.as_ptr() == Arc::as_ptr(module))
        {
            return plan.clone();
        }
        let is_sync_only = state.flags & flag::SYNC_ONLY != 0;
        let plan = Arc::new(Plan::new(
            module,
            &self.resolver.resolve(module),
            is_sync_only,
        ));
        state.plans.push((Arc::downgrade(module), plan.clone()));
        state.unhooked.extend(plan.unhooked.iter().cloned());
        // Refining starts from every function, and the user asked for none of them.
        if state.flags & flag::REFINE == 0 {
            plan.warnings
                .iter()
                .for_each(|warning| self.reporter.warn(warning));
            state.note_requests(&plan);
        }
        for declared in plan
            .declared
            .iter()
            .filter(|declared| declared.unseen.is_none())
        {
            self.reporter.add_coverage(&declared.name, 0, 0);
        }
        plan
    }

    /// Says what follows if a process with these modules leaves plain accesses unchecked, by the flag
    /// or by how it was built. Fails if the config rules that out.
    pub fn account_for_sync_only(&self, modules: &[Loaded]) -> Result<()> {
        let mut modules = modules.iter().map(|it| &it.module);
        if let Some(built) = modules
            .clone()
            .find(|it| self.plan(it).sync_only != SyncOnly::No)
        {
            let cause = format!("{} was built with --sync-only", built.file_name());
            (self.resolver.config()).require_lock_conflicts(&cause, "build it again without")?;
            self.reporter.assume_no_races();
        } else if self.state().flags & flag::SYNC_ONLY == 0 {
            return Ok(());
        }
        if let Some(tasks) = modules.find_map(|it| self.plan(it).tasks.clone()) {
            self.reporter.incomplete(format!(
                "--sync-only cannot clear {tasks}: tasks that share a thread or an async lock \
                 conflict through plain accesses alone, with no data race; build and run without it"
            ));
        }
        Ok(())
    }

    /// Says which keys mean nothing to the runtime.
    pub fn warn_of_unused_keys(&self) {
        let config = self.resolver.config();
        if let Some(access) = config.accesses.first() {
            self.reporter.warn(format!(
                "{}: [[access]] has no effect on an instrumented program, whose own loads and stores are checked",
                access.function.origin()
            ));
        }
        if let Some(watch) = config.watch.first() {
            self.reporter.warn(format!(
                "{}: watching is not needed in an instrumented program, where every variable is checked",
                watch.origin()
            ));
        }
    }

    /// Rules out an all-clear if all that a pattern names may have run without being seen.
    pub fn conclude(&self) {
        let state = self.state();
        for reason in state.unhooked.iter().filter(|_| !state.ran.is_empty()) {
            self.reporter.incomplete(reason);
        }
        for request in state
            .requests
            .values()
            .filter(|request| request.names.is_disjoint(&state.ran))
        {
            if let Some(reason) = &request.unseen {
                self.reporter.incomplete(reason);
            }
        }
    }
}

impl State {
    fn note_requests(&mut self, plan: &Plan) {
        for declared in &plan.declared {
            let name = &declared.name;
            let key = declared
                .pattern
                .as_ref()
                .map_or(&**name, |pattern| pattern.text());
            let request = self.requests.entry(key.into()).or_default();
            request.names.insert(name.clone());
            if let Some(cause) = declared.unseen {
                request.unseen.get_or_insert_with(|| {
                    format!("`{name}` {cause}, and no run of `{key}` was checked")
                });
            }
        }
    }
}
