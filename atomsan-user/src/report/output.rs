//! The files that `--output` asks for.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use super::files::Destination;
use super::model::Report;

pub struct Output {
    path: PathBuf,
    destination: Destination,
}

impl Output {
    pub fn check(path: &Path) -> Result<Self> {
        let destination =
            Destination::check(path).with_context(|| format!("cannot write {}", path.display()))?;
        Ok(Self {
            path: path.into(),
            destination,
        })
    }

    pub fn write(&self, report: &Report) -> Result<()> {
        let contents = serde_json::to_vec_pretty(report)?;
        self.destination
            .write(&contents)
            .with_context(|| format!("cannot write {}", self.path.display()))
    }
}
