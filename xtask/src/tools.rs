//! Installing, or naming, the system packages that a task needs.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Result, bail};

use crate::shell;

/// A command on `PATH` or an absolute path, and the Debian package that has it.
pub type Tool = (&'static str, &'static str);

pub fn is_present(tool: &str) -> bool {
    Path::new(tool).is_absolute() && Path::new(tool).exists() || find(tool).is_some()
}

/// Finds a command on `PATH`.
pub fn find(command: &str) -> Option<PathBuf> {
    let path = std::env::var_os("PATH")?;
    let mut candidates = std::env::split_paths(&path).map(|directory| directory.join(command));
    candidates.find(|file| file.is_file())
}

/// Installs what is missing if this is root on a system with apt. Returns what is still missing.
pub fn install(tools: &[Tool]) -> Vec<&'static str> {
    let missing = || {
        tools
            .iter()
            .filter(|tool| !is_present(tool.0))
            .map(|tool| tool.1)
            .collect::<Vec<_>>()
    };
    if !missing().is_empty() && shell::is_root() && is_present("apt-get") {
        eprintln!("installing {}", missing().join(" "));
        let apt = |args: &[&str]| {
            shell::run(
                Command::new("apt-get")
                    .env("DEBIAN_FRONTEND", "noninteractive")
                    .arg("-qq")
                    .args(args),
            )
        };
        let install = [
            &["install", "--yes", "--no-install-recommends"],
            &missing()[..],
        ]
        .concat();
        for step in [&["update"], &install[..]] {
            if let Err(error) = apt(step) {
                eprintln!("{error:#}");
            }
        }
    }
    missing()
}

/// Fails with the command to run unless every tool is, or can be, installed.
pub fn require(tools: &[Tool]) -> Result<()> {
    let missing = install(tools);
    if !missing.is_empty() {
        bail!("{}", advice(&missing));
    }
    Ok(())
}

pub fn advice(packages: &[&str]) -> String {
    format!(
        "some packages are missing; on Debian or Ubuntu: sudo apt-get install {}",
        packages.join(" ")
    )
}
