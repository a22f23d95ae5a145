//! What `atomsan-cc` and `atomsan-cxx` share. They are for build systems that take a compiler as
//! one path, with no arguments.

use std::os::unix::process::CommandExt;
use std::process::{Command, ExitCode};

/// The status with which atomsan says that it could not do its job.
const EXIT_ERROR: u8 = 2;

/// Becomes the `atomsan` beside this executable, or else the one on `PATH`.
pub fn to(subcommand: &str) -> ExitCode {
    let beside = std::env::current_exe().map(|own| own.with_file_name("atomsan"));
    let atomsan = beside.ok().filter(|path| path.is_file());
    let error = Command::new(atomsan.unwrap_or_else(|| "atomsan".into()))
        .arg(subcommand)
        .args(std::env::args_os().skip(1))
        .exec();
    eprintln!("error: cannot run atomsan: {error}. Put it beside this wrapper, or on PATH");
    EXIT_ERROR.into()
}
