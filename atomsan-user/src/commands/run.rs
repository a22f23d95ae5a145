//! `atomsan run`: starts a program and checks it and its descendants.

use std::ffi::OsString;
use std::process::{ExitCode, ExitStatus};
use std::time::Duration;

use anyhow::Result;

use crate::cli::{Options, RunArgs};
use crate::config::{Config, Resolver};
use crate::process::{Child, Launch, Program, signals};
use crate::report::Session;
use crate::symbols::Module;
use crate::tracer::{Escort, Refinement};

/// How often to look for a reason to stop the program.
const POLL: Duration = Duration::from_millis(50);

pub fn execute(args: RunArgs) -> Result<ExitCode> {
    let options = &args.options;
    let config = Config::load(options.config.as_deref(), &options.atomic, &options.watch)?;
    let session = Session::new(options)?;
    let mut runner = Runner::new(Resolver::new(config), options, session.clone())?;
    let ended = runner.run(&args.program, options.seed.unwrap_or_default());
    conclude(
        &session,
        ended.and_then(|ended| runner.finish().map(|()| ended.status)),
    )
}

/// Ends the session. Violations that were found before an error are still reported.
pub(super) fn conclude(session: &Session, outcome: Result<Option<ExitStatus>>) -> Result<ExitCode> {
    if outcome.is_err() && session.violations() > 0 {
        session.finish(None)?;
    }
    session.finish(outcome?)
}

/// How one run of a program ended.
#[derive(Clone, Copy, Debug)]
pub struct Ended {
    /// `None` if atomsan stopped the program.
    pub status: Option<ExitStatus>,
    /// Whether the user asked atomsan to end, so that no further run should start.
    pub interrupted: bool,
}

/// Runs programs under one config, as often as asked, and reports into one session.
pub struct Runner {
    resolver: Resolver,
    options: Options,
    session: Session,
    refinement: Option<Refinement>,
}

impl Runner {
    pub fn new(resolver: Resolver, options: &Options, session: Session) -> Result<Self> {
        Ok(Self {
            resolver,
            options: options.clone(),
            session,
            refinement: None,
        })
    }

    /// Has the tracer check only what `refinement` keeps of the functions that globs match.
    pub fn narrow(&mut self, refinement: Refinement) {
        self.refinement = Some(refinement);
    }

    pub fn run(&mut self, command: &[OsString], _seed: u64) -> Result<Ended> {
        let program = Program::find(command)?;
        let module = Module::open(&program.path).ok();
        let mut escort = self.escort(module.as_deref())?;
        let child = Child::spawn(Launch::new(&program, [])?, escort.observer())?;
        let status = self.wait(child, &mut escort)?;
        if escort.finish(0)? == 0 && self.resolver.has_atomic_blocks() && self.refinement.is_none()
        {
            self.session
                .incomplete("the program ended before any of it could be checked");
        }
        Ok(Ended {
            status,
            interrupted: signals::interrupted(),
        })
    }

    fn escort(&self, program: Option<&Module>) -> Result<Escort> {
        let refinement = self.refinement.clone();
        Escort::new(
            program,
            &self.resolver,
            &self.options,
            &self.session,
            refinement,
        )
    }

    fn wait(&self, mut child: Child, escort: &mut Escort) -> Result<Option<ExitStatus>> {
        let mut stopped = false;
        loop {
            if let Some(status) = child.wait_timeout(POLL)? {
                return Ok((!stopped).then_some(status));
            }
            if !escort.poll() || self.session.should_halt() {
                child.kill();
                stopped = true;
            }
        }
    }

    /// Fails if a pattern matched nothing in any process of any run.
    pub fn finish(self) -> Result<()> {
        Ok(self.resolver.verify()?)
    }
}
