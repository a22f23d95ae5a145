//! Finding the file that a command line names.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use rustix::fs::{Access, access};

/// What `execvp` searches when `PATH` is not set.
const DEFAULT_PATH: &str = "/bin:/usr/bin";

/// A command line whose program exists.
#[derive(Clone, Debug)]
pub struct Program {
    pub path: PathBuf,
    /// With the program's name as the user wrote it first.
    pub arguments: Vec<OsString>,
}

impl Program {
    /// Looks the first word up as a shell would.
    pub fn find(command: &[OsString]) -> Result<Self> {
        let name = Path::new(command.first().context("no program to run")?);
        let path = if name.as_os_str().as_bytes().contains(&b'/') {
            check(name)?;
            name.to_owned()
        } else {
            search(name)?
        };
        Ok(Self {
            path,
            arguments: command.to_vec(),
        })
    }
}

fn check(path: &Path) -> Result<()> {
    let shown = path.display();
    let metadata = path
        .metadata()
        .with_context(|| format!("cannot run {shown}"))?;
    ensure!(metadata.is_file(), "cannot run {shown}: it is not a file");
    ensure!(
        access(path, Access::EXEC_OK).is_ok(),
        "cannot run {shown}: it is not executable\nTry: chmod +x {shown}"
    );
    Ok(())
}

fn search(name: &Path) -> Result<PathBuf> {
    let directories = std::env::var_os("PATH").unwrap_or_else(|| DEFAULT_PATH.into());
    let mut candidates = std::env::split_paths(&directories)
        .map(|directory| Path::new(".").join(directory).join(name));
    if let Some(path) = candidates.find(|path| check(path).is_ok()) {
        return Ok(path);
    }
    let shown = name.display();
    if name.is_file() {
        bail!(
            "cannot run {shown}: it is not on PATH\nFor the file in this directory, write ./{shown}"
        );
    }
    bail!("cannot run {shown}: it is not on PATH")
}
