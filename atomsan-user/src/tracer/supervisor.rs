//! Keeps the probes in step with the processes as they fork, exec, load libraries and exit.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use anyhow::{Error, Result};
use atomsan_common::probe::gate;

use super::image::{ImageId, Message};
use super::kernel::Anchor;
use super::target::Target;
use super::tools::Tools;
use super::{outlook, threads};
use crate::process::{Follow, Observer};
use crate::runtime;
use crate::symbols::{Loaded, Module};

const PROBED_LATE: &str =
    "atomic code was loaded while the process ran on, so its first calls may have been missed";
const PROBES_LOST: &str =
    "the probes were lost for a moment, when the thread that they were tied to exited";
/// How often a step is tried, if the thread that it goes through keeps exiting.
const ATTEMPTS: usize = 8;

pub struct Supervisor {
    pub tools: Tools,
    targets: HashMap<i32, Target>,
    /// The first process to call `exec`, which under `run` is the program.
    root: Option<i32>,
    images: ImageId,
    /// How many images have had probes.
    probed: usize,
    /// Whether a library load holds its thread until the probes are in.
    following: bool,
    /// Whether children are checked too, as under `run`.
    pub descendants: bool,
    /// Whether the first program must be stopped if a pattern can never match.
    pub fail_early: bool,
    pub failure: Option<Error>,
}

impl Supervisor {
    pub fn new(tools: Tools) -> Self {
        Self {
            tools,
            targets: HashMap::new(),
            root: None,
            images: 0,
            probed: 0,
            following: false,
            descendants: false,
            fail_early: false,
            failure: None,
        }
    }

    /// Starts a new image of the process, and reads its modules.
    pub fn adopt(&mut self, anchor: Anchor) -> Result<()> {
        self.retire(anchor.pid)?;
        self.images += 1;
        let target = self
            .targets
            .entry(anchor.pid)
            .or_insert(Target::new(self.images, anchor));
        target.read_modules().map(drop)
    }

    pub fn target(&self, pid: i32) -> Option<&Target> {
        self.targets.get(&pid)
    }

    pub fn modules(&self, pid: i32) -> &[Loaded] {
        self.target(pid)
            .map_or(&[], |target| target.image().space.modules())
    }

    pub fn executable(&self, pid: i32) -> Option<Arc<Module>> {
        self.target(pid)?.executable().cloned()
    }

    /// Probes what is new in the process, once its dynamic linker is at rest.
    pub fn update(&mut self, anchor: Anchor) -> Result<bool> {
        let Some(target) = self.targets.get_mut(&anchor.pid) else {
            return Ok(false);
        };
        let held = self.following && !target.released;
        let state = if held { gate::PAUSING } else { gate::OPEN };
        target.hook_loader(&mut self.tools, anchor, state)?;
        if held && target.is_loading(anchor) {
            return Ok(false);
        }
        target.read_modules()?;
        target.probe(&mut self.tools, anchor)?;
        let unreadable = target.image().space.unreadable();
        for path in unreadable.iter().filter(|_| target.is_probed()) {
            let warning = format!("{} could not be read, so it is not probed", path.display());
            self.tools.reporter.warn(warning);
        }
        Ok(true)
    }

    fn retire(&mut self, pid: i32) -> Result<()> {
        if let Some(mut target) = self.targets.remove(&pid) {
            self.probed += usize::from(target.is_probed());
            target.detach(&mut self.tools);
            let lost = self.tools.kernel.lost()?;
            self.tools.notify(Message::Ended {
                image: target.image().id,
                lost,
            });
        }
        Ok(())
    }

    /// Looks for changes that nothing held the processes for.
    pub fn poll(&mut self, libraries_changed: bool) {
        let watched = |(_, target): &(&i32, &Target)| target.is_probed() || !self.following;
        let pids: Vec<_> = self
            .targets
            .iter()
            .filter(watched)
            .map(|(&pid, _)| pid)
            .collect();
        for pid in pids {
            self.guarded(pid, |this, anchor| this.catch_up(anchor, libraries_changed));
        }
    }

    fn catch_up(&mut self, anchor: Anchor, libraries_changed: bool) -> Result<Follow> {
        let Some(target) = self.targets.get_mut(&anchor.pid) else {
            return Ok(Follow::Continue);
        };
        let vector = threads::auxiliary_vector(anchor);
        let held = self.following && !target.released;
        target.ration_frees(&mut self.tools, held && self.descendants);
        let executed = !held && !vector.is_empty() && vector != target.auxiliary_vector;
        let lost_probes = !executed && target.has_lost_probes(self.tools.kernel.links(), anchor);
        let before = if executed { 0 } else { target.labels() };
        if lost_probes {
            target.detach(&mut self.tools);
            self.tools.reporter.incomplete(PROBES_LOST);
        }
        if executed {
            self.adopt(anchor)?;
            self.targets
                .entry(anchor.pid)
                .and_modify(|target| target.released = true);
        }
        if executed || lost_probes || libraries_changed {
            self.update(anchor)?;
        }
        if self
            .target(anchor.pid)
            .is_some_and(|target| target.labels() > before)
        {
            self.tools.reporter.incomplete(PROBED_LATE);
        }
        Ok(Follow::Continue)
    }

    /// Any step fails if its thread exits meanwhile, which is no error.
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
                self.tools.reporter.incomplete(reason);
            }
            self.retire(anchor.pid)?;
            return Ok(Follow::Release);
        }
        self.tools.resolve(&executable);
        // A dynamic program is probed when its libraries are in, before their constructors run.
        if !executable.dependencies().needed.is_empty()
            && let Some(target) = self.targets.get_mut(&anchor.pid)
            && target.hook_loader(&mut self.tools, anchor, gate::PAUSING)?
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
        if first && !any(outlook::may_match_later) {
            self.tools.resolver.verify()?;
        }
        // The root is our child, so its end is seen without ptrace.
        let settled = self.root == Some(anchor.pid) && !any(outlook::needs_following);
        let release = self.descendants && (settled || any(outlook::needs_ptrace));
        if release && let Some(target) = self.targets.get_mut(&anchor.pid) {
            target.hook_loader(&mut self.tools, anchor, gate::OPEN)?;
            target.released = true;
            return Ok(Follow::Release);
        }
        Ok(Follow::Continue)
    }

    /// Ends all tracing. Returns how many images had probes, and whether one was still running.
    pub fn stop(&mut self) -> Result<(usize, bool)> {
        let stopped = self.tools.kernel.stop();
        let mut targets = self.targets.iter();
        let running =
            targets.any(|(&pid, target)| target.is_probed() && threads::anchor(pid).is_some());
        let pids: Vec<_> = self.targets.keys().copied().collect();
        let retired = pids.into_iter().try_for_each(|pid| self.retire(pid));
        self.tools.notices = None;
        stopped.and(retired).map(|()| (self.probed, running))
    }
}

/// Shared by the thread that follows the processes and the one that polls.
#[derive(Clone)]
pub struct Shared(Arc<Mutex<Supervisor>>);

impl Shared {
    pub fn new(supervisor: Supervisor) -> Self {
        Self(Arc::new(Mutex::new(supervisor)))
    }

    pub fn lock(&self) -> MutexGuard<'_, Supervisor> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Observer for Shared {
    fn following(&mut self, following: bool) {
        let mut supervisor = self.lock();
        supervisor.following = following;
        if let Err(error) = supervisor.tools.kernel.allow_pauses(following) {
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

    fn exited(&mut self, pid: i32) {
        let mut supervisor = self.lock();
        if let Err(error) = supervisor.retire(pid) {
            supervisor.failure.get_or_insert(error);
        }
    }
}
