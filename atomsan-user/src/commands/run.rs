//! `atomsan run`: starts a program and checks it and its descendants.

use std::process::ExitCode;

use anyhow::Result;

use crate::cli::RunArgs;
use crate::config::{Config, Resolver};
use crate::files::Files;
use crate::options::Options;
use crate::report::Reporter;
use crate::runner::{Runner, Series, Subject};
use crate::sink::Sink;

pub fn execute(args: RunArgs) -> Result<ExitCode> {
    check(&Subject::program(args.program), &args.options)
}

pub(super) fn check(subject: &Subject, options: &Options) -> Result<ExitCode> {
    options.check_files(Files::of_command(&subject.command))?;
    let config = Config::for_options(options)?;
    let reporter = Reporter::new(options)?;
    let sink = Sink::new(reporter.clone(), options)?;
    let mut runner = Runner::new(Resolver::new(config), options, sink.clone())?;
    let ended = Series::new(subject, options).until_failure(&mut runner, options, &reporter);
    sink.conclude(ended.and_then(|status| runner.finish().map(|()| status)))
}
