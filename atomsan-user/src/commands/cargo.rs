//! `atomsan cargo`: `atomsan run` for what Cargo builds and starts.

use std::process::ExitCode;

use anyhow::{Result, ensure};

use crate::cli::{CargoArgs, RunArgs};
use crate::files::Owner;
use crate::toolchain::cargo;

pub fn execute(args: CargoArgs) -> Result<ExitCode> {
    // Cargo would run as the invoking user, who cannot read what root unpacks.
    ensure!(
        Owner::invoking().is_none(),
        "`atomsan cargo` needs no root; run it without sudo"
    );
    let program = cargo::command(&args.args)?;
    super::run::check(
        &RunArgs {
            program,
            options: args.options,
        },
        false,
    )
}
