//! `atomsan cc` and `atomsan c++`: the compiler, building for the runtime.

use std::os::unix::process::CommandExt;
use std::process::ExitCode;

use anyhow::{Context, Result};

use crate::cli::CompilerArgs;
use crate::toolchain::{Compiler, Language};

pub fn execute(args: CompilerArgs) -> Result<ExitCode> {
    compile(Language::C, &args)
}

pub fn execute_cxx(args: CompilerArgs) -> Result<ExitCode> {
    compile(Language::Cxx, &args)
}

/// Replaces this process with the compiler, so that the build system deals with that directly.
fn compile(language: Language, args: &CompilerArgs) -> Result<ExitCode> {
    let mut command = Compiler::find(language)?.command(&args.args)?;
    log::debug!("{command:?}");
    Err(command.exec()).with_context(|| format!("cannot run {}", command.get_program().display()))
}
