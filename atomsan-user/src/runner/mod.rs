//! Starting a program under both the runtime's host and the tracer, for `run` and `infer`.

mod debug_files;
mod failure;
mod progress;
mod replay;
mod series;
mod subject;
mod suspects;

use std::process::ExitStatus;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};

pub use self::debug_files::fetch_for_process;
pub use self::failure::{Investigation, Outcome};
pub use self::progress::Progress;
pub use self::replay::Failed;
pub use self::series::Series;
pub use self::subject::Subject;
use crate::config::Resolver;
use crate::imports::is_debugger;
use crate::options::Options;
use crate::process::{Child, Launch, Program, signals};
use crate::report::Reporter;
use crate::runtime::Host;
use crate::sink::Sink;
use crate::symbols::Module;
use crate::tracer::{OptionalTracer, Refinement};

/// How often to look for a reason to stop the program.
const POLL: Duration = Duration::from_millis(50);

/// How one run of a program ended.
#[derive(Clone, Copy, Debug)]
pub struct Ended {
    /// `None` if atomsan stopped the program.
    pub status: Option<ExitStatus>,
    /// Whether the user asked atomsan to end, so that no further run should start.
    pub interrupted: bool,
    pub took: Duration,
    /// Whether any of its processes was instrumented.
    pub was_instrumented: bool,
}

impl Ended {
    /// How the program failed, unless the user made it.
    pub fn failure(&self) -> Option<ExitStatus> {
        self.status
            .filter(|status| !status.success() && !self.interrupted)
    }
}

/// Runs programs under one config, as often as asked, and reports into one sink.
pub struct Runner {
    resolver: Resolver,
    options: Options,
    sink: Sink,
    refinement: Option<Refinement>,
    host: Host,
    /// Whether debuginfod has been asked for the program's debug files.
    has_fetched: bool,
    refines: bool,
    progress: Option<Progress>,
    /// Set for a run that only repeats another: it is silent, and is stopped after this long.
    replay_limit: Option<Duration>,
}

impl Runner {
    pub fn new(resolver: Resolver, options: &Options, sink: Sink) -> Result<Self> {
        Ok(Self {
            host: Host::listen(resolver.clone(), options, sink.clone())?,
            refines: false,
            progress: None,
            replay_limit: None,
            has_fetched: false,
            resolver,
            options: options.clone(),
            sink,
            refinement: None,
        })
    }

    pub fn host(&self) -> &Host {
        &self.host
    }

    /// Has the tracer check only what `refinement` keeps of the functions that globs match.
    pub fn narrow(&mut self, refinement: Refinement) {
        self.refinement = Some(refinement);
    }

    /// Makes each violation in an instrumented process drop the functions at fault.
    pub fn refine(&mut self) {
        self.refines = true;
        self.host.refine();
    }

    /// Tells the user now and then that a long run, whose own reporter is quiet, is still going.
    pub fn show_progress(&mut self, reporter: &Reporter, name: String) {
        self.progress = Some(Progress::new(reporter.clone(), name));
    }

    /// A new runner with the same config, which takes over what this one has worked out from it.
    pub fn renewed(&self, options: &Options, sink: Sink) -> Result<Self> {
        let mut runner = Self::new(self.resolver.clone(), options, sink)?;
        runner.host.copy_plans(&self.host);
        runner.has_fetched = self.has_fetched;
        Ok(runner)
    }

    pub fn run(&mut self, subject: &Subject, seed: u64) -> Result<Ended> {
        let mut program = Program::find(&subject.command)?;
        if !std::mem::replace(&mut self.has_fetched, true) {
            let (config, reporter) = (self.resolver.config(), self.sink.reporter());
            debug_files::fetch_for_program(&program.path, config, reporter);
        }
        let module = Module::open(&program.path).ok();
        let environment = self.host.begin_run(module.as_deref(), seed)?;
        let mut tracer = match self.replay_limit {
            None if subject.may_be_traced() => self.tracer(&program, module.as_deref())?,
            _ => OptionalTracer::NotNeeded,
        };
        if self.replay_limit.is_some() {
            program = Program::find(&subject.silenced())?;
        }
        let started = Instant::now();
        let child = Child::spawn(Launch::new(&program, environment)?, tracer.observer())?;
        let status = self.wait(child, &mut tracer, started)?;
        let took = started.elapsed();
        let served = self.host.end_run()?;
        let checked = tracer.finish(served)?;
        ensure!(
            subject.may_be_traced() || checked > 0,
            "no instrumented program was built and run, so nothing was checked"
        );
        if checked == 0 && self.resolver.has_atomic_blocks() && self.refinement.is_none() {
            self.sink
                .reporter()
                .incomplete("the program ended before any of it could be checked");
        }
        Ok(Ended {
            status,
            interrupted: signals::interrupted(),
            took,
            was_instrumented: served > 0,
        })
    }

    fn tracer(&self, launched: &Program, program: Option<&Module>) -> Result<OptionalTracer> {
        if program.is_some_and(|it| is_debugger(it) && !it.is_instrumented()) {
            return Ok(OptionalTracer::Unavailable(anyhow!(
                "nothing was checked: a program that a debugger starts is checked only if it is \
                 instrumented\nBuild it with `atomsan cc`, and start it with the debugger's `run`"
            )));
        }
        let refinement = self.refinement.clone();
        let refinement = refinement.map(|it| it.launching(&launched.path));
        OptionalTracer::new(
            program,
            &self.resolver,
            &self.options,
            &self.sink,
            refinement,
        )
    }

    fn wait(
        &mut self,
        mut child: Child,
        tracer: &mut OptionalTracer,
        started: Instant,
    ) -> Result<Option<ExitStatus>> {
        let mut stopped = false;
        loop {
            if let Some(status) = child.wait_timeout(POLL)? {
                return Ok((!stopped).then_some(status));
            }
            if let Some(progress) = &mut self.progress {
                progress.tick(started.elapsed(), self.sink.reporter());
            }
            let is_late = self
                .replay_limit
                .is_some_and(|limit| started.elapsed() > limit);
            if is_late || !tracer.poll() || self.host.failed() || self.sink.reporter().should_halt()
            {
                child.kill();
                stopped = true;
            }
        }
    }

    /// Fails if a pattern matched nothing in any process of any run.
    pub fn finish(self) -> Result<()> {
        self.host.finish();
        Ok(self.resolver.verify()?)
    }
}

/// The options for a run whose findings are looked at before the user sees any.
pub fn without_reports(options: &Options) -> Options {
    Options {
        output: Vec::new(),
        record: None,
        baseline: None,
        suppressions: None,
        predict: false,
        halt_on_first: false,
        ..options.clone()
    }
}
