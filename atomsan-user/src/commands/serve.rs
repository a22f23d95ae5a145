//! `atomsan serve`: what an instrumented program starts when it finds `ATOMSAN_OPTIONS`.

use std::os::fd::AsFd;
use std::process::ExitCode;

use anyhow::Result;

use crate::cli::ServeArgs;
use crate::process::signals;
use crate::runtime;

pub fn execute(_: ServeArgs) -> Result<ExitCode> {
    // Ctrl-C is for the program. We end when it does, with its report.
    signals::leave_to_program();
    runtime::serve(std::io::stdin().as_fd())
}
