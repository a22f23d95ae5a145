//! Serving one process that was started directly, with `ATOMSAN_OPTIONS`.

use std::ffi::{OsStr, OsString};
use std::os::fd::BorrowedFd;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context as _, Result};
use atomsan_common::channel::{OPTIONS_VARIABLE, flag};

use super::connection::{Connection, End, Moment};
use super::context::Context;
use super::{memory, options, socket};
use crate::config::{Config, Resolver};
use crate::files::Files;
use crate::report::{EXIT_ERROR, Reporter, Verdict, print_error};
use crate::sink::Sink;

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
    let text = std::env::var_os(variable).or_else(|| first_value(pid, variable));
    let text = text.unwrap_or_default();
    let (context, strict) = match prepare(&text.to_string_lossy(), pid, child) {
        // An error would make a child exit in the middle of its parent's work, so it runs unchecked.
        Err(error) if child => {
            let (context, strict) = prepare("", pid, child)?;
            let reason = format!("process {pid} is not checked: {error:#}");
            context.reporter.incomplete(reason);
            (context, strict)
        }
        prepared => prepared?,
    };
    let mut process = Connection::open(&context, pid, &memfd, Moment::Waiting)
        .context("cannot check this program")?;
    if strict {
        process.verify_config()?;
    }
    // Each violation is printed before the program leaves its transaction, or as it crashes.
    process.start(flag::ASK_ON_VIOLATION | flag::ASK_ON_EXIT, None);
    socket::release(socket);

    let end = process.serve(|| false);
    process.finish();
    let status = conclude(&context, strict, child).unwrap_or_else(|error| {
        print_error(&error);
        EXIT_ERROR
    });
    if end == End::Exiting {
        process.answer((status != 0).then_some(status));
    }
    Ok(status.into())
}

/// Also gives whether every pattern must match.
fn prepare(text: &str, pid: u32, child: bool) -> Result<(Context, bool)> {
    let mut options = options::parse(text).context(OPTIONS_VARIABLE.to_str()?)?;
    options.name_files(pid, child);
    // The config was written for the program, and may say nothing of the helpers that it starts.
    let strict = !child && !options.allow_unmatched;

    let options = &options.common;
    if let Some(config) = &options.config {
        return_to(config, pid);
    }
    options.check_files(Files::of_process(pid))?;
    let config = Config::for_options(options)?;
    let context = Context::new(
        Resolver::new(config),
        options,
        Sink::new(Reporter::new(options)?, options)?,
    );
    Ok((context, strict))
}

/// Goes back to where the user named `config`, if the program has changed directory since.
fn return_to(config: &Path, pid: u32) {
    if let Some(start) = first_value(pid, "PWD").map(PathBuf::from)
        && !config.exists()
        && start.join(config).exists()
    {
        let _ = std::env::set_current_dir(start);
    }
}

/// What a variable was when the program started. It may have cleared its environment since.
fn first_value(pid: u32, name: &str) -> Option<OsString> {
    let process = procfs::process::Process::new(pid as i32).ok()?;
    process.environ().ok()?.remove(OsStr::new(name))
}

fn conclude(context: &Context, strict: bool, child: bool) -> Result<u8> {
    context.conclude();
    match context.resolver.verify() {
        Err(error) if strict && context.reporter.violations() == 0 => return Err(error.into()),
        Err(error) if !child => context.reporter.warn(error.to_string()),
        _ => {}
    }
    let report = context.reporter.report();
    // Every `system()` forks, and a summary for each would bury the program's own.
    if !(child && report.verdict == Verdict::Serializable) {
        context.sink.conclude(Ok(None))?;
    }
    Ok(report.exit_status(None))
}
