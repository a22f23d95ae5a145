//! Starting a program under both the runtime's host and the tracer, for `run` and `infer`.

mod debug_files;
mod series;

use std::ffi::OsString;
use std::process::ExitStatus;
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};

pub use self::debug_files::fetch_for_process;
pub use self::series::Series;
use crate::config::Resolver;
use crate::imports::is_debugger;
use crate::options::Options;
use crate::process::{Child, Launch, Program, signals};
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
    /// Whether programs that are not instrumented are traced.
    pub tracing: bool,
}

impl Runner {
    pub fn new(resolver: Resolver, options: &Options, sink: Sink) -> Result<Self> {
        Ok(Self {
            host: Host::listen(resolver.clone(), options, sink.clone())?,
            tracing: true,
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

    pub fn run(&mut self, command: &[OsString], seed: u64) -> Result<Ended> {
        let program = Program::find(command)?;
        if !std::mem::replace(&mut self.has_fetched, true) {
            let (config, reporter) = (self.resolver.config(), self.sink.reporter());
            debug_files::fetch_for_program(&program.path, config, reporter);
        }
        let module = Module::open(&program.path).ok();
        let environment = self.host.begin_run(module.as_deref(), seed)?;
        let mut tracer = self.tracer(module.as_deref())?;
        let child = Child::spawn(Launch::new(&program, environment)?, tracer.observer())?;
        let status = self.wait(child, &mut tracer)?;
        let checked = tracer.finish(self.host.end_run()?)?;
        ensure!(
            self.tracing || checked > 0,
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
        })
    }

    fn tracer(&self, program: Option<&Module>) -> Result<OptionalTracer> {
        if !self.tracing {
            return Ok(OptionalTracer::NotNeeded);
        }
        if program.is_some_and(|it| is_debugger(it) && !it.is_instrumented()) {
            return Ok(OptionalTracer::Unavailable(anyhow!(
                "nothing was checked: a program that a debugger starts is checked only if it is \
                 instrumented\nBuild it with `atomsan cc`, and start it with the debugger's `run`"
            )));
        }
        let refinement = self.refinement.clone();
        OptionalTracer::new(
            program,
            &self.resolver,
            &self.options,
            &self.sink,
            refinement,
        )
    }

    fn wait(&self, mut child: Child, tracer: &mut OptionalTracer) -> Result<Option<ExitStatus>> {
        let mut stopped = false;
        loop {
            if let Some(status) = child.wait_timeout(POLL)? {
                return Ok((!stopped).then_some(status));
            }
            if !tracer.poll() || self.host.failed() || self.sink.reporter().should_halt() {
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
