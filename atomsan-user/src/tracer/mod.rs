//! Checks an unmodified process through eBPF uprobes and hardware watchpoints.
//!
//! ```text
//! plan ──> tracee ──> kernel ══ring══> drain (stack, merge) ══queue══> consumer (interpret) ──> Sink
//!            ^
//!        supervisor <── fork, exec, library loads
//! ```

mod attachment;
mod consumer;
mod context;
mod drain;
mod image;
mod interpret;
pub mod kernel;
mod merge;
mod optional;
mod outlook;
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

use anyhow::{Context as _, Result};

pub use optional::OptionalTracer;
pub use refine::Refinement;

use crate::config::Resolver;
use crate::options::Options;
use crate::process::{Observer, PtraceMonitor};
use crate::report::Reporter;
use crate::sink::Sink;
use consumer::Consumer;
use context::Context;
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
    /// Stops an attached process at its library loads, while a pattern is still to be matched.
    monitor: Option<PtraceMonitor>,
    resolver: Resolver,
    reporter: Reporter,
    provoke: bool,
}

/// What `attach` found in a process.
pub struct Attached {
    pub threads: usize,
    pub probes: usize,
}

impl Tracer {
    /// Loads the probes into the kernel. They are in no process yet.
    pub fn start(
        resolver: Resolver,
        options: &Options,
        sink: Sink,
        refinement: Option<Refinement>,
    ) -> Result<Self> {
        // Each watchpoint takes a descriptor in each thread, and on older kernels so does each probe.
        crate::process::allow_many_files();
        let (kernel, output) = Kernel::load(options.buffer_size)?;
        let (image_changes, receiver) = std::sync::mpsc::channel();
        let reporter = sink.reporter().clone();
        let consumer = Consumer::new(resolver.clone(), sink, refinement.clone());
        let context = Context {
            kernel,
            closer: kernel::Closer::default(),
            resolver: resolver.clone(),
            reporter: reporter.clone(),
            refinement,
            image_changes: Some(image_changes),
            modules: Vec::new(),
            missed_frees: false,
        };
        Ok(Self {
            supervisor: SharedSupervisor::new(Supervisor::new(context)),
            pipeline: Some(Pipeline::start(output, receiver, consumer)?),
            monitor: None,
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

    /// Probes a running process, and it alone.
    pub fn attach(&mut self, pid: i32) -> Result<Attached> {
        let anchor = threads::anchor(pid).with_context(|| format!("process {pid} has exited"))?;
        let mut supervisor = self.supervisor.lock();
        supervisor.adopt(anchor)?;
        for loaded in supervisor.modules(pid).to_vec() {
            supervisor.context.resolve(&loaded.module);
        }
        if let Err(unmatched) = self.resolver.verify() {
            let executable = supervisor.executable(pid);
            let loads = executable.is_some_and(|it| outlook::loads_libraries(&it));
            if !loads || self.resolver.unmatched().is_empty() {
                return Err(unmatched.into());
            }
            self.reporter.warn(format!(
                "waiting for the process to load a library, because so far:\n{unmatched}"
            ));
            drop(supervisor);
            // If ptrace is refused, a late library is still probed, a moment after it is loaded.
            self.monitor = PtraceMonitor::start(pid, Box::new(self.supervisor.clone())).ok();
            supervisor = self.supervisor.lock();
        }
        supervisor.update(anchor)?;
        let gates = supervisor
            .tracee(pid)
            .into_iter()
            .flat_map(|tracee| &tracee.image().gates);
        Ok(Attached {
            threads: threads::live_threads(pid).len(),
            probes: gates.map(|(_, plan)| plan.probes.len()).sum(),
        })
    }

    /// Call this often. Returns `false` once the tracer has failed, and [`Self::finish`] says why.
    pub fn poll(&mut self) -> bool {
        if self.monitor.is_some() && self.resolver.verify().is_ok() {
            self.monitor = None;
        }
        let mut supervisor = self.supervisor.lock();
        self.pipeline.as_ref().is_some_and(|pipeline| {
            supervisor.poll(pipeline.libraries_changed());
            supervisor.failure.is_none() && !pipeline.has_failed()
        })
    }

    /// Removes the probes and checks what is left. Returns how many processes had probes.
    pub fn finish(mut self) -> Result<usize> {
        self.monitor = None;
        let mut supervisor = self.supervisor.lock();
        let (probed, running) = supervisor.stop()?;
        let counts = self
            .pipeline
            .take()
            .map(Pipeline::join)
            .transpose()?
            .unwrap_or_default();
        supervisor.failure.take().map_or(Ok(()), Err)?;
        if probed == 0 {
            return Ok(0);
        }
        let config = self.resolver.config();
        if running && supervisor.descendants && !self.reporter.should_halt() {
            self.reporter.incomplete("a checked process outlived the program; make the program wait for it, or use `atomsan attach`");
        }
        if !config.lock_conflicts && config.watch.is_empty() && config.accesses.is_empty() {
            self.reporter.incomplete(NO_CONFLICTS);
        }
        let may_confuse_locks = supervisor.context.missed_frees && counts.touched_unnamed;
        let warnings = [
            (
                may_confuse_locks && self.reporter.violations() > 0,
                NO_FREES,
            ),
            (counts.transactions > 0 && !counts.touched, NO_LOCKS),
            (!supervisor.context.kernel.sees_thread_pointers, NO_JOINS),
            (self.provoke, NO_PROVOKING),
        ];
        warnings
            .into_iter()
            .filter(|it| it.0)
            .for_each(|it| self.reporter.warn(it.1));
        Ok(probed)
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
