//! Checks an unmodified process through eBPF uprobes and hardware watchpoints.
//!
//! ```text
//! plan ──> tracee ──> kernel ══ring══> drain (stack, merge) ══queue══> consumer (interpret) ──> Sink
//!            ^
//!        supervisor <── fork, exec, library loads
//! ```

mod attachment;
mod blind_spots;
mod breakpoints;
mod budget;
mod consumer;
mod context;
mod drain;
mod hunt;
mod image;
mod interpret;
pub mod kernel;
mod merge;
mod optional;

mod pipeline;
mod plan;
pub mod reach;
mod refine;
mod stack;
mod supervisor;
pub mod threads;
mod token_bucket;
mod tracee;
mod watchpoints;
mod x86;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Context as _, Result, bail};

pub use hunt::Hunt;
pub use optional::OptionalTracer;
pub use refine::Refinement;

use crate::config::Resolver;
use crate::imports;
use crate::options::Options;
use crate::process::{Observer, PtraceMonitor};
use crate::report::Reporter;
use crate::sink::Sink;
use crate::symbols::Module;
use budget::Budget;
use consumer::Consumer;
use context::Context;
use image::Hooks;
use kernel::Kernel;
use pipeline::Pipeline;
use supervisor::{SharedSupervisor, Supervisor};

const NO_LOCKS: &str = "transactions ran, but no lock was seen in any of them, so there was nothing \
    to conflict. If the program has locks of its own (Rust's std::sync::Mutex is a bare futex), \
    describe them with [[lock]], or use the instrumented mode: `atomsan cc` or `atomsan cargo`";
const NO_CONFLICTS: &str = "`lock_conflicts = false` leaves the tracer nothing to check, since it \
    sees no memory; add --watch or [[access]], or rebuild with `atomsan cc`";
const NO_FREES: &str = "the probe on `free` came off, because the program frees memory too often \
    or forked. From then on, a lock that was freed with no destroy call, such as a std::mutex, \
    counted as one with the next at its address; the instrumented mode (`atomsan cc`) tells them apart";
const NO_JOINS: &str = "this kernel has no BTF, so joins are not seen";
const NO_PROVOKING: &str = "--provoke steers only instrumented programs; rebuild with `atomsan cc`";

pub struct Tracer {
    supervisor: SharedSupervisor,
    pipeline: Option<Pipeline>,
    /// The process that [`Self::attach`] was given.
    attached: Option<i32>,
    /// Follows that process, if the user asked for ptrace.
    monitor: Option<PtraceMonitor>,
    budget: Option<Budget>,
    resolver: Resolver,
    reporter: Reporter,
    provoke: bool,
}

/// What `attach` found in a process.
pub struct Attached {
    pub threads: usize,
    pub probes: usize,
}

/// What is known once the probes are off.
pub struct Finished {
    /// How many processes had probes.
    pub probed: usize,
    /// Whether the attached process called `_exit`, if that was probed.
    pub called_exit: Option<bool>,
}

impl Tracer {
    /// Loads the probes into the kernel. They are in no process yet.
    pub fn start(
        resolver: Resolver,
        options: &Options,
        sink: Sink,
        refinement: Option<Refinement>,
    ) -> Result<Self> {
        Self::load(resolver, options, sink, refinement, None)
    }

    /// [`Self::start`] for a config with no atomic block. The tracer checks what `hunt` finds.
    pub fn start_hunt(
        resolver: Resolver,
        options: &Options,
        sink: Sink,
        hunt: Hunt,
    ) -> Result<Self> {
        Self::load(resolver, options, sink, None, Some(hunt))
    }

    fn load(
        resolver: Resolver,
        options: &Options,
        sink: Sink,
        refinement: Option<Refinement>,
        hunt: Option<Hunt>,
    ) -> Result<Self> {
        // Each watchpoint takes a descriptor in each thread, and on older kernels so does each probe.
        crate::process::allow_many_files();
        let (kernel, output) = Kernel::load(options.buffer_size)?;
        let (image_changes, receiver) = std::sync::mpsc::channel();
        let reporter = sink.reporter().clone();
        let consumer = Consumer::new(resolver.clone(), sink, refinement.clone(), hunt.clone());
        let hooks = Arc::<Hooks>::default();
        let context = Context {
            kernel,
            closer: kernel::Closer::default(),
            resolver: resolver.clone(),
            reporter: reporter.clone(),
            refinement,
            hunt,
            image_changes: Some(image_changes),
            modules: Vec::new(),
            missed_frees: false,
            time_placing: std::time::Duration::ZERO,
            breakpoints: breakpoints::Breakpoints::default(),
            hooks: hooks.clone(),
            skipped: Vec::new(),
        };
        Ok(Self {
            supervisor: SharedSupervisor::new(Supervisor::new(context)),
            pipeline: Some(Pipeline::start(output, receiver, consumer, hooks)?),
            attached: None,
            monitor: None,
            budget: None,
            resolver,
            reporter,
            provoke: options.provoke,
        })
    }

    /// For a program that is about to start. Its descendants are checked too.
    pub fn observer(&self) -> Box<dyn Observer> {
        let mut supervisor = self.supervisor.lock();
        supervisor.descendants = true;
        supervisor.fail_early = supervisor.context.refinement.is_none();
        Box::new(self.supervisor.clone())
    }

    /// Has [`Self::poll`] say what tracing costs process `pid`, and keep that to `share` of its time.
    pub fn set_budget(&mut self, pid: i32, share: f64) -> Result<()> {
        self.budget = Some(Budget::new(
            share,
            pid,
            &mut self.supervisor.lock().context,
        )?);
        Ok(())
    }

    /// Probes a running process, and it alone. With `ptrace`, it is stopped at each library load.
    pub fn attach(&mut self, pid: i32, ptrace: bool) -> Result<Attached> {
        let anchor = threads::anchor(pid).with_context(|| format!("process {pid} has exited"))?;
        self.attached = Some(pid);
        self.supervisor.lock().adopt(anchor)?;
        let waiting = self.awaits_library(pid)?;
        if ptrace {
            let monitor = PtraceMonitor::start(pid, Box::new(self.supervisor.clone()));
            self.monitor = Some(monitor.with_context(|| {
                format!("cannot follow process {pid} with ptrace, which takes root and no other debugger; leave out --ptrace")
            })?);
        }
        let mut supervisor = self.supervisor.lock();
        supervisor.attach(anchor)?;
        let tracees = supervisor.tracee(pid).into_iter();
        let plans = tracees.flat_map(|tracee| &tracee.image().gates);
        let probes = plans.map(|(_, plan)| plan.probes.len()).sum();
        if probes == 0 && !waiting {
            supervisor.context.refuse_if_skipped()?;
            let image = supervisor.tracee(pid).map(|it| it.image());
            let unseen = image.and_then(|it| blind_spots::unseen_locks(it, self.resolver.config()));
            if let Some(reason) = unseen.filter(|_| supervisor.context.hunt.is_some()) {
                bail!("there is nothing to hunt with: {reason}");
            }
        }
        self.budget.iter_mut().for_each(Budget::start);
        self.report_children();
        Ok(Attached {
            threads: threads::live_threads(pid).len(),
            probes,
        })
    }

    /// Whether a pattern matches nothing yet. Fails if no later library could change that.
    fn awaits_library(&self, pid: i32) -> Result<bool> {
        let mut supervisor = self.supervisor.lock();
        let modules = supervisor.modules(pid).to_vec();
        for loaded in &modules {
            supervisor.context.resolve(&loaded.module);
        }
        let verified = match supervisor.context.hunt {
            Some(_) => self.resolver.verify_patterns(),
            None => self.resolver.verify(),
        };
        let Err(unmatched) = verified else {
            return Ok(false);
        };
        if supervisor.executable(pid).is_none()
            && let Ok(executable) = Module::open(format!("/proc/{pid}/exe").as_ref())
            && !modules
                .iter()
                .any(|it| Arc::ptr_eq(&it.module, &executable))
        {
            bail!(blind_spots::code_copied(&executable));
        }
        let loads = modules
            .iter()
            .any(|it| imports::loads_libraries(&it.module));
        if !loads || self.resolver.unmatched().is_empty() {
            return Err(unmatched.into());
        }
        self.reporter.warn(format!(
            "waiting for the process to load a library, because so far:\n{unmatched}"
        ));
        Ok(true)
    }

    /// The probe on `fork` sees neither a child that was there already nor one made by `clone`.
    fn report_children(&self) {
        if self.attached.is_some_and(blind_spots::has_forked_child) {
            self.reporter.incomplete(blind_spots::CHILD_UNCHECKED);
        }
    }

    /// Call this often. Returns `false` once the tracer has failed, and [`Self::finish`] says why.
    pub fn poll(&mut self) -> bool {
        let mut supervisor = self.supervisor.lock();
        self.pipeline.as_ref().is_some_and(|pipeline| {
            supervisor.poll(false);
            if let Some(Err(error)) = self.budget.as_mut().map(|it| it.poll(&mut supervisor)) {
                supervisor.failure.get_or_insert(error);
            }
            if !supervisor.is_paused()
                && supervisor
                    .context
                    .hunt
                    .as_ref()
                    .is_some_and(Hunt::is_round_over)
            {
                supervisor.resume();
            }
            supervisor.failure.is_none() && !pipeline.has_failed()
        })
    }

    /// Removes the probes and checks what is left. `served` is how many processes the runtime checked.
    pub fn finish(mut self, served: usize) -> Result<Finished> {
        self.monitor = None;
        self.report_children();
        let mut supervisor = self.supervisor.lock();
        supervisor.poll(true);
        let (probed, running) = supervisor.stop()?;
        let counts = self
            .pipeline
            .take()
            .map(Pipeline::join)
            .transpose()?
            .unwrap_or_default();
        supervisor.failure.take().map_or(Ok(()), Err)?;
        self.budget.iter().for_each(|it| it.report(&self.reporter));
        let hooks = &supervisor.context.hooks;
        let finished = Finished {
            probed,
            called_exit: (hooks.exit_gate.load(Relaxed) != 0)
                .then(|| hooks.called_exit.load(Relaxed)),
        };
        if probed == 0 {
            if served == 0 {
                supervisor.context.refuse_if_skipped()?;
            }
            return Ok(finished);
        }
        supervisor.report_gaps();

        let config = self.resolver.config();
        if running && supervisor.descendants && !self.reporter.should_halt() {
            self.reporter.incomplete("a checked process outlived the program; make the program wait for it, or use `atomsan attach`");
        }
        if !config.lock_conflicts && config.watch.is_empty() && config.accesses.is_empty() {
            self.reporter.incomplete(NO_CONFLICTS);
        }
        if counts.switched_stacks {
            self.reporter.incomplete(blind_spots::STACK_SWITCHED);
        }
        let may_confuse_locks = supervisor.context.missed_frees && counts.touched_unnamed;
        let warnings = [
            (
                may_confuse_locks && self.reporter.violations() > 0,
                NO_FREES,
            ),
            (
                counts.transactions > 0 && !counts.touched && supervisor.context.hunt.is_none(),
                NO_LOCKS,
            ),
            (!supervisor.context.kernel.sees_thread_pointers, NO_JOINS),
            (self.provoke, NO_PROVOKING),
        ];
        warnings
            .into_iter()
            .filter(|it| it.0)
            .for_each(|it| self.reporter.warn(it.1));
        Ok(finished)
    }
}

impl Drop for Tracer {
    fn drop(&mut self) {
        self.monitor = None;
        if let Some(pipeline) = self.pipeline.take() {
            // Another error is already on its way to the user.
            let _ = self.supervisor.lock().stop();
            let _ = pipeline.join();
        }
    }
}
