//! Serving one process that was started directly, with `ATOMSAN_OPTIONS`.

use std::os::fd::BorrowedFd;
use std::process::ExitCode;

use anyhow::{Context as _, Result};
use atomsan_common::channel::{OPTIONS_VARIABLE, flag};

use super::context::Context;
use super::process::{End, Moment, Process};
use super::{memory, options, socket};
use crate::config::{Config, Resolver};
use crate::report::{EXIT_ERROR, Session, Verdict, print_error};

/// Reports for the process at the other end of `socket`, and chooses its exit status.
///
/// If this fails before the session starts, the runtime exits with status 2.
pub fn serve(socket: BorrowedFd) -> Result<ExitCode> {
    let variable = OPTIONS_VARIABLE.to_str()?;
    let (pid, _) = socket::peer(socket).with_context(|| {
        format!("`atomsan serve` is started by an instrumented program that finds {variable}")
    })?;
    let memfd = socket::receive_channel(socket)?;
    let child = socket::parent(pid).is_some_and(memory::is_mapped_by);
    let mut options =
        options::parse(&std::env::var(variable).context(variable)?).context(variable)?;
    options.name_files(pid, child);
    // The config was written for the program, and may say nothing of the helpers that it starts.
    let strict = !child && !options.allow_unmatched;

    let options = &options.common;
    let config = Config::load(options.config.as_deref(), &options.atomic, &options.watch)?;
    let context = Context::new(Resolver::new(config), options, Session::new(options)?);
    let mut process = Process::meet(&context, pid, &memfd, Moment::Waiting)
        .context("cannot check this program")?;
    if strict {
        process.verify_config()?;
    }
    // Each violation is printed before the program goes on, since it may be about to crash.
    process.start(flag::ASK_ON_VIOLATION | flag::ASK_ON_EXIT, None);
    socket::release(socket);

    let end = process.serve(|| false);
    process.settle();
    let status = conclude(&context, strict, child).unwrap_or_else(|error| {
        print_error(&error);
        EXIT_ERROR
    });
    if end == End::Exiting {
        process.answer((status != 0).then_some(status));
    }
    Ok(status.into())
}

fn conclude(context: &Context, strict: bool, child: bool) -> Result<u8> {
    context.conclude();
    match context.resolver.verify() {
        Err(error) if strict && context.session.violations() == 0 => return Err(error.into()),
        Err(error) if !child => context.session.warn(error.to_string()),
        _ => {}
    }
    let report = context.session.report();
    // Every `system()` forks, and a summary for each would bury the program's own.
    if !(child && report.verdict == Verdict::Serializable) {
        context.session.finish(None)?;
    }
    Ok(report.exit_status(None))
}
