//! `atomsan run`: starts a program and checks it and its descendants.

use std::ffi::OsString;
use std::process::{ExitCode, ExitStatus};
use std::time::Duration;

use anyhow::Result;

use crate::cli::{Options, RunArgs};
use crate::config::{Config, Resolver};
use crate::process::{Child, Launch, Program, signals};
use crate::report::Session;

/// How often to look for a reason to stop the program.
const POLL: Duration = Duration::from_millis(50);

pub fn execute(args: RunArgs) -> Result<ExitCode> {
    let options = &args.options;
    let config = Config::load(options.config.as_deref(), &options.atomic, &options.watch)?;
    let session = Session::new(options)?;
    let mut runner = Runner::new(Resolver::new(config), options, session.clone())?;
    let ended = runner.run(&args.program, options.seed.unwrap_or_default())?;
    runner.finish()?;
    session.finish(ended.status)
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
    session: Session,
}

impl Runner {
    pub fn new(resolver: Resolver, _options: &Options, session: Session) -> Result<Self> {
        Ok(Self { resolver, session })
    }

    pub fn run(&mut self, command: &[OsString], _seed: u64) -> Result<Ended> {
        let program = Program::find(command)?;
        let child = Child::spawn(Launch::new(&program, [])?, None)?;
        let status = self.wait(child)?;
        Ok(Ended {
            status,
            interrupted: signals::interrupted(),
        })
    }

    fn wait(&self, mut child: Child) -> Result<Option<ExitStatus>> {
        let mut stopped = false;
        loop {
            if let Some(status) = child.wait_timeout(POLL)? {
                return Ok((!stopped).then_some(status));
            }
            if self.session.should_halt() {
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
