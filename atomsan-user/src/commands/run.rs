//! `atomsan run`: starts a program and checks it and its descendants.

use std::process::ExitCode;

use anyhow::Result;

use crate::cli::RunArgs;
use crate::config::{Config, Resolver};
use crate::files::Files;
use crate::report::Reporter;
use crate::runner::{Runner, Series};
use crate::sink::Sink;

pub fn execute(args: RunArgs) -> Result<ExitCode> {
    check(&args, true)
}

/// Without `tracing`, only instrumented processes are checked.
pub(super) fn check(args: &RunArgs, tracing: bool) -> Result<ExitCode> {
    let options = &args.options;
    options.check_files(Files::of_command(&args.program))?;
    let config = Config::load(options.config.as_deref(), &options.atomic, &options.watch)?;
    let reporter = Reporter::new(options)?;
    let sink = Sink::new(reporter.clone(), options)?;
    let mut runner = Runner::new(Resolver::new(config), options, sink.clone())?;
    runner.tracing = tracing;
    let ended = Series::new(&args.program, options).until_failure(&mut runner, options, &reporter);
    sink.conclude(ended.and_then(|status| runner.finish().map(|()| status)))
}
