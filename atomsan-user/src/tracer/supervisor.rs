//! Keeps the probes in step with the processes as they fork, exec, load libraries and exit.

use std::collections::HashMap;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use anyhow::{Error, Result, bail};
use atomsan_common::probe::gate;

use super::blind_spots::{self, CHILD_UNCHECKED, LIBRARY_UNSEEN, PROBED_LATE, PROBES_LOST};
use super::context::Context;

use super::image::{ImageId, Message, Usage};
use super::kernel::Anchor;
use super::threads;
use super::tracee::Tracee;
use crate::imports;
use crate::process::{Follow, Observer};
use crate::runtime;
use crate::symbols::{Loaded, Module};

/// How often a step is tried, if the thread that it goes through keeps exiting.
const ATTEMPTS: usize = 8;

pub struct Supervisor {
    pub context: Context,
    tracees: HashMap<i32, Tracee>,
    /// The first process to call `exec`, which under `run` is the program.
    root: Option<i32>,
    images: ImageId,
    /// The images that had probes and have ended, and whether each one's children were checked.
    probed: Vec<(Arc<Usage>, bool)>,
    /// The hits of the hook on library loads that polling has dealt with.
    loader_hits: u64,
    /// How many modules were seen to come or go in the images that have ended.
    module_changes: u64,
    /// Whether ptrace follows the tracees, so that a library load can wait for its probes.
    following: bool,
    /// Whether the probes are off, to keep to a budget.
    is_paused: bool,
    /// Whether children are checked too, as under `run`.
    pub descendants: bool,
    /// Whether the first program must be stopped if a pattern can never match.
    pub fail_early: bool,
    pub failure: Option<Error>,
}

impl Supervisor {
    pub fn new(context: Context) -> Self {
        Self {
            context,
            tracees: HashMap::new(),
            root: None,
            images: 0,
            probed: Vec::new(),
            loader_hits: 0,
            module_changes: 0,
            following: false,
            is_paused: false,
            descendants: false,
            fail_early: false,
            failure: None,
        }
    }

    /// Starts a new image of the process, and reads its modules.
    pub fn adopt(&mut self, anchor: Anchor) -> Result<()> {
        self.retire(anchor.pid)?;
        self.images += 1;
        let tracee = self
            .tracees
            .entry(anchor.pid)
            .or_insert(Tracee::new(self.images, anchor));
        tracee.read_modules()
    }

    pub fn tracee(&self, pid: i32) -> Option<&Tracee> {
        self.tracees.get(&pid)
    }

    /// Places the first probes in a process that was running already.
    pub fn attach(&mut self, anchor: Anchor) -> Result<()> {
        self.update(anchor)?;
        if let Some(tracee) = self.tracees.get_mut(&anchor.pid) {
            tracee.module_changes = 0;
            if let Some(reason) = &tracee.missing_probes {
                bail!("{reason}");
            }
        }
        Ok(())
    }

    pub fn modules(&self, pid: i32) -> &[Loaded] {
        self.tracee(pid)
            .map_or(&[], |tracee| tracee.image().space.modules())
    }

    pub fn executable(&self, pid: i32) -> Option<Arc<Module>> {
        self.tracee(pid)?.executable().cloned()
    }

    /// Probes what is new in the process, unless its dynamic linker is in the middle of a change.
    /// Returns whether it did.
    fn update(&mut self, anchor: Anchor) -> Result<bool> {
        let Some(tracee) = self.tracees.get_mut(&anchor.pid) else {
            return Ok(false);
        };
        let held = self.following && !tracee.released;
        let state = if held { gate::PAUSING } else { gate::OPEN };
        tracee.hook_loader(&mut self.context, anchor, state)?;
        if held && tracee.is_loading(anchor) {
            return Ok(false);
        }
        tracee.read_modules()?;
        if !self.is_paused {
            tracee.probe(&mut self.context, anchor)?;
        }
        if !self.descendants {
            tracee.hook_exit(&mut self.context, anchor)?;
        }
        let unreadable = tracee.image().space.unreadable();
        for path in unreadable.iter().filter(|_| tracee.is_probed()) {
            let warning = format!("{} could not be read, so it is not probed", path.display());
            self.context.reporter.warn(warning);
        }
        Ok(true)
    }

    pub fn is_paused(&self) -> bool {
        self.is_paused
    }

    /// Takes the probes off until [`Self::resume`].
    pub fn pause(&mut self) -> Result<()> {
        self.is_paused = true;
        let mut tracees = self.tracees.values_mut();
        tracees.try_for_each(|tracee| tracee.pause(&mut self.context))
    }

    /// Puts back the probes that are off, and those of a hunt's next round.
    pub fn resume(&mut self) {
        let hunt = self.context.hunt.as_ref();
        let changed = hunt
            .map(|it| it.next_round(self.is_paused))
            .unwrap_or_default();
        changed
            .iter()
            .for_each(|module| self.context.forget(module));
        if !std::mem::take(&mut self.is_paused) && changed.is_empty() {
            return;
        }
        let pids: Vec<_> = self.tracees.keys().copied().collect();
        for pid in pids {
            self.guarded(pid, |this, anchor| {
                if let Some(tracee) = this.tracees.get_mut(&pid) {
                    let is_stale =
                        |module: &Arc<Module>| changed.iter().any(|it| Arc::ptr_eq(it, module));
                    tracee.remove_stale(&mut this.context, is_stale)?;
                }
                this.update(anchor).map(|_| Follow::Continue)
            });
        }
    }

    fn retire(&mut self, pid: i32) -> Result<()> {
        if let Some(mut tracee) = self.tracees.remove(&pid) {
            self.module_changes += tracee.module_changes;
            if tracee.is_probed() {
                let (image, followed) = (tracee.image(), self.descendants && !tracee.released);
                self.probed.push((image.usage.clone(), followed));
                if let Some(reason) =
                    blind_spots::unseen_locks(image, self.context.resolver.config())
                {
                    self.context.reporter.incomplete(reason);
                }
            }
            tracee.detach(&mut self.context);
            let lost = self.context.kernel.lost()?;
            self.context.notify(Message::Ended {
                image: tracee.image().id,
                lost,
            });
        }
        Ok(())
    }

    /// Looks for an `exec`, a library load or lost probes in processes that ptrace does not stop.
    /// With `thorough`, it reads their mappings even if nothing says that those have changed.
    pub fn poll(&mut self, thorough: bool) {
        let hits = self.context.hooks.loader_hits.load(Relaxed);
        let libraries_changed = std::mem::replace(&mut self.loader_hits, hits) != hits;
        let watched = |(_, tracee): &(&i32, &Tracee)| tracee.is_probed() || !self.following;
        let pids: Vec<_> = self
            .tracees
            .iter()
            .filter(watched)
            .map(|(&pid, _)| pid)
            .collect();
        for pid in pids {
            self.guarded(pid, |this, anchor| {
                this.catch_up(anchor, libraries_changed || thorough && !this.following)?;
                if let Some(tracee) = this.tracees.get_mut(&pid) {
                    tracee.repair_copies(&mut this.context, anchor, thorough)?;
                }
                Ok(Follow::Continue)
            });
        }
    }

    fn catch_up(&mut self, anchor: Anchor, libraries_changed: bool) -> Result<()> {
        let Some(tracee) = self.tracees.get_mut(&anchor.pid) else {
            return Ok(());
        };
        let vector = threads::auxiliary_vector(anchor);
        let held = self.following && !tracee.released;
        tracee.limit_free_probe(&mut self.context, self.descendants && !tracee.released);
        let executed = !held && !vector.is_empty() && vector != tracee.auxiliary_vector;
        let lost_probes = !executed && tracee.has_lost_probes(self.context.kernel.links(), anchor);
        let before = if executed {
            0
        } else {
            tracee.configured_modules()
        };
        if lost_probes {
            tracee.detach(&mut self.context);
            self.context.reporter.incomplete(PROBES_LOST);
        }
        if executed {
            self.adopt(anchor)?;
            self.tracees
                .entry(anchor.pid)
                .and_modify(|tracee| tracee.released = true);
        }
        if executed || lost_probes || libraries_changed {
            self.update(anchor)?;
        }
        if self
            .tracee(anchor.pid)
            .is_some_and(|tracee| tracee.configured_modules() > before)
        {
            self.context.reporter.incomplete(PROBED_LATE);
        }
        Ok(())
    }

    /// Runs `step` through a live thread of the process. If that thread exits meanwhile the step
    /// fails, so it is tried again through another. Any other error ends the tracing.
    fn guarded(&mut self, pid: i32, step: impl Fn(&mut Self, Anchor) -> Result<Follow>) -> Follow {
        for attempt in 1..=ATTEMPTS {
            let Some(anchor) = threads::anchor(pid) else {
                break;
            };
            match step(self, anchor) {
                Ok(follow) => return follow,
                Err(_) if attempt < ATTEMPTS && !threads::is_alive(anchor) => {}
                Err(error) => {
                    self.failure.get_or_insert(error);
                    return if self.descendants {
                        Follow::Kill
                    } else {
                        Follow::Continue
                    };
                }
            }
        }
        Follow::Continue
    }

    fn executed(&mut self, anchor: Anchor) -> Result<Follow> {
        self.adopt(anchor)?;
        self.root.get_or_insert(anchor.pid);
        let Some(executable) = self.executable(anchor.pid) else {
            return Ok(Follow::Continue);
        };
        if executable.is_instrumented() {
            if let Some(reason) =
                runtime::why_unreachable(anchor.pid as _, &executable).filter(|_| self.descendants)
            {
                self.context.reporter.incomplete(reason);
            }
            self.retire(anchor.pid)?;
            return Ok(Follow::Release);
        }
        self.context.resolve(&executable);
        // A dynamic program is probed when its libraries are in, before their constructors run.
        if !executable.dependencies().needed.is_empty()
            && let Some(tracee) = self.tracees.get_mut(&anchor.pid)
            && tracee.hook_loader(&mut self.context, anchor, gate::PAUSING)?
        {
            return Ok(Follow::Continue);
        }
        self.loaded(anchor)
    }

    fn loaded(&mut self, anchor: Anchor) -> Result<Follow> {
        if !self.update(anchor)? {
            return Ok(Follow::Continue);
        }
        let first = std::mem::take(&mut self.fail_early) && self.images == 1;
        let any =
            |test: fn(&Module) -> bool| self.modules(anchor.pid).iter().any(|it| test(&it.module));
        if first && !any(imports::may_match_later) {
            self.context.resolver.verify()?;
            if !self.tracee(anchor.pid).is_some_and(Tracee::is_probed) {
                self.context.refuse_if_skipped()?;
            }
        }
        // The root is our child, so its end is seen without ptrace.
        let settled = self.root == Some(anchor.pid) && !any(imports::needs_following);
        let release = self.descendants && (settled || any(imports::needs_ptrace));
        if release && let Some(tracee) = self.tracees.get_mut(&anchor.pid) {
            tracee.hook_loader(&mut self.context, anchor, gate::OPEN)?;
            tracee.released = true;
            return Ok(Follow::Release);
        }
        Ok(Follow::Continue)
    }

    /// Ends all tracing. Returns how many images had probes, and whether one was still running.
    pub fn stop(&mut self) -> Result<(usize, bool)> {
        let stopped = self.context.kernel.stop();
        let mut tracees = self.tracees.iter();
        let running =
            tracees.any(|(&pid, tracee)| tracee.is_probed() && threads::anchor(pid).is_some());
        let pids: Vec<_> = self.tracees.keys().copied().collect();
        let retired = pids.into_iter().try_for_each(|pid| self.retire(pid));
        self.context.image_changes = None;
        stopped.and(retired).map(|()| (self.probed.len(), running))
    }

    /// Reports what went unchecked. Call it once the pipeline has read every record.
    pub fn report_gaps(&self) {
        let reporter = &self.context.reporter;
        for (usage, followed) in &self.probed {
            if usage.forked.load(Relaxed) && !followed {
                reporter.incomplete(CHILD_UNCHECKED);
            }
            if usage.moved.load(Relaxed) {
                reporter.incomplete(PROBED_LATE);
            }
        }
        let changes = self.context.hooks.loader_hits.load(Relaxed) / 2;
        if !self.descendants && changes > self.module_changes {
            reporter.incomplete(LIBRARY_UNSEEN);
        }
    }
}

/// Shared by the thread that follows the processes and the one that polls.
#[derive(Clone)]
pub struct SharedSupervisor(Arc<Mutex<Supervisor>>);

impl SharedSupervisor {
    pub fn new(supervisor: Supervisor) -> Self {
        Self(Arc::new(Mutex::new(supervisor)))
    }

    pub fn lock(&self) -> MutexGuard<'_, Supervisor> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Observer for SharedSupervisor {
    fn following(&mut self, following: bool) {
        let mut supervisor = self.lock();
        supervisor.following = following;
        if let Err(error) = supervisor.context.kernel.allow_pauses(following) {
            supervisor.failure.get_or_insert(error);
        }
    }

    fn executed(&mut self, pid: i32) -> Follow {
        self.lock().guarded(pid, Supervisor::executed)
    }

    fn forked(&mut self, pid: i32) -> Follow {
        self.lock().guarded(pid, |supervisor, anchor| {
            if !supervisor.descendants {
                return Ok(Follow::Release);
            }
            supervisor.adopt(anchor)?;
            supervisor.update(anchor).map(|_| Follow::Continue)
        })
    }

    fn paused(&mut self, pid: i32) -> Follow {
        self.lock().guarded(pid, Supervisor::loaded)
    }

    fn trapped(&mut self, pid: i32, address: u64) -> bool {
        let supervisor = &mut *self.lock();
        let (Some(tracee), Some(anchor)) = (supervisor.tracees.get_mut(&pid), threads::anchor(pid))
        else {
            return false;
        };
        let repaired = tracee.repair_at(&mut supervisor.context, anchor, address);
        repaired.unwrap_or(false)
    }

    fn exited(&mut self, pid: i32) {
        let mut supervisor = self.lock();
        if let Err(error) = supervisor.retire(pid) {
            supervisor.failure.get_or_insert(error);
        }
    }
}
