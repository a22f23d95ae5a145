//! Running other programs, and finding our way around the checkout.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};

pub fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .parent()
        .expect("xtask lives in the repository")
}

/// A directory of that name under Cargo's target directory.
pub fn work_directory(name: &str) -> Result<PathBuf> {
    let target = std::env::var_os("CARGO_TARGET_DIR").unwrap_or("target".into());
    let directory = root().join(target).join(name);
    std::fs::create_dir_all(&directory)?;
    Ok(directory)
}

/// The Cargo that is running us, at the root of the checkout.
pub fn cargo() -> Command {
    let mut cargo = Command::new(std::env::var_os("CARGO").unwrap_or("cargo".into()));
    cargo.current_dir(root());
    cargo
}

pub fn is_root() -> bool {
    // SAFETY: geteuid has no preconditions.
    unsafe { libc::geteuid() == 0 }
}

/// Fails unless the command succeeds.
pub fn run(command: &mut Command) -> Result<()> {
    let status = command
        .status()
        .with_context(|| format!("cannot start {command:?}"))?;
    ensure!(status.success(), "{command:?} ended with {status}");
    Ok(())
}

/// The standard output of a command that must succeed.
pub fn output(command: &mut Command) -> Result<String> {
    let output = command.stderr(Stdio::inherit()).output();
    let output = output.with_context(|| format!("cannot start {command:?}"))?;
    ensure!(
        output.status.success(),
        "{command:?} ended with {}",
        output.status
    );
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

/// The binary that `ATOMSAN_BIN` names, or else the checkout's release build.
pub fn atomsan() -> Result<PathBuf> {
    match std::env::var_os("ATOMSAN_BIN") {
        Some(path) => Ok(std::path::absolute(path)?),
        None => build_release("atomsan"),
    }
}

/// Builds a package's binary with optimisation and returns its path.
pub fn build_release(package: &str) -> Result<PathBuf> {
    build(package, "release")
}

/// Builds a package's binary with a Cargo profile and returns its path.
pub fn build(package: &str, profile: &str) -> Result<PathBuf> {
    let build = ["build", "--profile", profile, "--package", package];
    let mut built = executables(cargo().args(build))?;
    // Of several, the one that is named after the package.
    built.sort_by_key(|path| path.ends_with(package));
    built.pop().context("cargo built no binary")
}

/// Runs a Cargo command that builds, and returns the executables that it names.
pub fn executables(cargo: &mut Command) -> Result<Vec<PathBuf>> {
    let messages = output(cargo.arg("--message-format=json-render-diagnostics"))?;
    let executable = |line| {
        let message: serde_json::Value = serde_json::from_str(line).ok()?;
        message["executable"].as_str().map(PathBuf::from)
    };
    Ok(messages.lines().filter_map(executable).collect())
}
