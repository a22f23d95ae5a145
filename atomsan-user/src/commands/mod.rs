//! One module for each subcommand.

pub mod attach;
pub mod cargo;
pub mod cc;
pub mod check;
pub mod doctor;
pub mod infer;
pub mod manual;
pub mod run;

pub mod serve;

use std::process::ExitCode;

use crate::cli::Command;

/// Runs one subcommand. An error means that atomsan could not do its job.
pub fn execute(command: Command) -> anyhow::Result<ExitCode> {
    // The compiler wrappers become the compiler, which must inherit the signals as they are.
    if !matches!(command, Command::Cc(_) | Command::Cxx(_)) {
        crate::process::signals::init()?;
    }
    match command {
        Command::Run(args) => run::execute(args),
        Command::Attach(args) => attach::execute(args),
        Command::Check(args) => check::execute(args),
        Command::Infer(args) => infer::execute(args),
        Command::Cc(args) => cc::execute(args),
        Command::Cxx(args) => cc::execute_cxx(args),
        Command::Cargo(args) => cargo::execute(args),
        Command::Doctor(args) => doctor::execute(args),
        Command::Serve(args) => serve::execute(args),
        Command::Manual(args) => manual::execute(args),
    }
}
