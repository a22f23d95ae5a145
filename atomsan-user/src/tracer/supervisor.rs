//! Keeps the probes in step with the processes as they fork, exec, load libraries and exit.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use anyhow::{Error, Result};
use atomsan_common::probe::gate;

use super::image::{ImageId, Message};
use super::kernel::Anchor;
use super::target::Target;
use super::threads;
use super::tools::Tools;
use crate::process::{Follow, Observer};
use crate::symbols::{Loaded, Module};

const LOADS_LIBRARIES: &str = "dlopen dlmopen";
const STARTS_PROGRAMS: &str = "execve execv execvp execvpe execl execle execlp execveat fexecve posix_spawn posix_spawnp system popen";
/// LeakSanitizer stops the process with ptrace, which only one tracer can do.
const NEEDS_PTRACE: &str = "__asan_init __lsan_init";

/// Whether `module` calls one of the space-separated functions, or has it linked in.
fn uses(module: &Module, symbols: &str) -> bool {
    let uses = |symbol| module.imports(symbol) || !module.lookup(symbol).is_empty();
    !module.is_toolchain_library() && symbols.split(' ').any(uses)
}

pub fn starts_programs(module: &Module) -> bool {
    uses(module, STARTS_PROGRAMS)
}

/// Whether a pattern could yet be matched, by code that is not there now or by the runtime.
fn is_open_ended(Loaded { module, .. }: &Loaded) -> bool {
    uses(module, LOADS_LIBRARIES) || starts_programs(module) || module.is_instrumented()
}

pub struct Supervisor {
    pub tools: Tools,
    targets: HashMap<i32, Target>,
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

    pub fn loads_libraries(&self, pid: i32) -> bool {
        self.modules(pid)
            .iter()
            .any(|loaded| uses(&loaded.module, LOADS_LIBRARIES))
    }

    /// Probes what is new in the process, once its dynamic linker is at rest.
    pub fn update(&mut self, anchor: Anchor) -> Result<bool> {
        let Some(target) = self.targets.get_mut(&anchor.pid) else {
            return Ok(false);
        };
        let held = self.following && !target.released;
        target.hook_loader(
            &mut self.tools,
            anchor,
            if held { gate::PAUSING } else { gate::OPEN },
        )?;
        if held && target.is_loading(anchor) {
            return Ok(false);
        }
        target.read_modules()?;
        target.probe(&mut self.tools, anchor)?;
        for path in target
            .image()
            .space
            .unreadable()
            .iter()
            .filter(|_| target.is_probed())
        {
            self.tools.session.incomplete(format!(
                "{} could not be read, so it was not probed; run as root",
                path.display()
            ));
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
        let executed = !held && !vector.is_empty() && vector != target.auxiliary_vector;
        let lost_probes = !executed && target.has_lost_probes(self.tools.kernel.links(), anchor);
        let labels = |target: &Target| {
            target
                .image()
                .gates
                .iter()
                .map(|(_, plan)| plan.labels.len())
                .sum::<usize>()
        };
        let before = if executed { 0 } else { labels(target) };
        if lost_probes {
            target.detach(&mut self.tools);
            self.tools.session.incomplete(
                "the probes were lost for a moment, when the thread that they were tied to exited",
            );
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
            .is_some_and(|target| labels(target) > before)
        {
            self.tools.session.incomplete("atomic code was loaded while the process ran on, so its first calls may have been missed");
        }
        Ok(Follow::Continue)
    }

    /// Any step fails if the process ends meanwhile, which is no error.
    fn guarded(
        &mut self,
        pid: i32,
        step: impl FnOnce(&mut Self, Anchor) -> Result<Follow>,
    ) -> Follow {
        let Some(anchor) = threads::anchor(pid) else {
            return Follow::Continue;
        };
        match step(self, anchor) {
            Ok(follow) => follow,
            Err(_) if threads::anchor(pid).is_none() => Follow::Continue,
            Err(error) => {
                self.failure.get_or_insert(error);
                if self.descendants {
                    Follow::Kill
                } else {
                    Follow::Continue
                }
            }
        }
    }

    fn executed(&mut self, anchor: Anchor) -> Result<Follow> {
        self.adopt(anchor)?;
        let Some(executable) = self
            .target(anchor.pid)
            .and_then(Target::executable)
            .cloned()
        else {
            return Ok(Follow::Continue);
        };
        if executable.is_instrumented() {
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
        let modules = self.modules(anchor.pid);
        if first && !modules.is_empty() && !modules.iter().any(is_open_ended) {
            self.tools.resolver.verify()?;
        }
        let executable = self.target(anchor.pid).and_then(Target::executable);
        let needs_ptrace = executable.is_some_and(|module| uses(module, NEEDS_PTRACE));
        if needs_ptrace && let Some(target) = self.targets.get_mut(&anchor.pid) {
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
