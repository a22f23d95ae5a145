//! `atomsan cargo`: `atomsan run` or `atomsan infer` for what Cargo builds and starts, or the build alone.

use std::os::unix::process::CommandExt;
use std::process::{Command, ExitCode};

use anyhow::{Context, Result, ensure};

use crate::cli::CargoArgs;
use crate::files::{Files, Owner};
use crate::runner::Subject;
use crate::toolchain::cargo::{self, Hooks};

pub fn execute(args: CargoArgs) -> Result<ExitCode> {
    // Cargo would run as the invoking user, who cannot read what root unpacks.
    ensure!(
        Owner::invoking().is_none(),
        "`atomsan cargo` needs no root; run it without sudo"
    );
    let hooks = match args.options.sync_only {
        true => Hooks::SyncOnly,
        false => Hooks::All,
    };
    if args.only_builds() {
        let words = cargo::instrumented(&args.args, hooks)?;
        return Err(Command::new(&words[0]).args(&words[1..]).exec()).context("cannot start Cargo");
    }
    let Some(rest) = args.without_infer() else {
        let subject = Subject {
            command: cargo::command(&args.args, hooks)?,
            cargo: Some(args.args),
        };
        return super::run::check(&subject, &args.options);
    };
    super::infer::infer(&args.options, &args.saving, Files::default(), || {
        let arguments = cargo::with_subcommand(rest);
        Ok(Subject {
            command: cargo::build_once(&arguments, hooks)?,
            cargo: Some(arguments),
        })
    })
}
