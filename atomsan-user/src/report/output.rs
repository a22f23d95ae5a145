//! The files that `--output` asks for.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};

use super::model::Report;
use super::{html, sarif};
use crate::files::Destination;
use crate::options::Options;

/// This many violations are saved the moment they are found.
const ALWAYS_SAVED: usize = 16;
/// After those, this many times the duration of the last save must pass before the next.
const WORK_PER_SAVE: u32 = 50;

#[derive(Clone, Copy)]
enum Format {
    Json,
    Sarif,
    Html,
}

struct Output {
    path: PathBuf,
    format: Format,
    destination: Destination,
    /// A part of a run would drop the known violations that it had not reached yet.
    is_baseline: bool,
}

impl Output {
    fn check(path: &Path, options: &Options) -> Result<Self> {
        let name = path.to_string_lossy().to_ascii_lowercase();
        let format = match name.rsplit_once('.') {
            Some((stem, "json")) if stem.ends_with(".sarif") => Format::Sarif,
            Some((_, "json")) => Format::Json,
            Some((_, "sarif")) => Format::Sarif,
            Some((_, "html" | "htm")) => Format::Html,
            _ => bail!(
                "--output {}: end the name in .json, .sarif or .html to choose a format",
                path.display()
            ),
        };
        let destination = Destination::check(path).with_context(|| cannot_write(path))?;
        Ok(Self {
            path: path.into(),
            format,
            destination,
            is_baseline: options.updates_baseline(path),
        })
    }

    fn write(&self, report: &Report) -> Result<()> {
        let mut contents = match self.format {
            Format::Json => serde_json::to_string_pretty(report)?,
            Format::Sarif => serde_json::to_string_pretty(&sarif::log(report))?,
            Format::Html => html::Page(report).to_string(),
        };
        contents.push('\n');
        self.destination
            .write(contents.as_bytes())
            .with_context(|| cannot_write(&self.path))
    }
}

fn cannot_write(path: &Path) -> String {
    format!("cannot write the report {}", path.display())
}

pub struct Outputs {
    files: Vec<Output>,
    last_save: Instant,
    last_cost: Duration,
    finished: bool,
}

impl Outputs {
    /// Fails now, before a long run, rather than after it.
    pub fn check(options: &Options) -> Result<Self> {
        let files = options
            .output
            .iter()
            .map(|path| Output::check(path, options))
            .collect::<Result<_>>()?;
        Ok(Self {
            files,
            last_save: Instant::now(),
            last_cost: Duration::ZERO,
            finished: false,
        })
    }

    pub fn save_is_due(&self, violations: usize) -> bool {
        violations <= ALWAYS_SAVED || self.last_save.elapsed() > self.last_cost * WORK_PER_SAVE
    }

    /// Writes what is known so far, in case atomsan is killed along with a program that hangs.
    pub fn save(&mut self, report: impl FnOnce() -> Report) {
        if self.finished || self.files.is_empty() {
            return;
        }
        let (start, mut report) = (Instant::now(), report());
        report
            .incomplete
            .push("atomsan did not see the end of the run".into());
        for file in self
            .files
            .iter()
            .filter(|file| !file.destination.is_stream() && !file.is_baseline)
        {
            // The last write reports any failure.
            let _ = file.write(&report);
        }
        (self.last_save, self.last_cost) = (Instant::now(), start.elapsed());
    }

    /// Writes every file, even after one has failed.
    pub fn finish(&mut self, report: &Report) -> Result<()> {
        self.finished = true;
        let results: Vec<_> = self.files.iter().map(|file| file.write(report)).collect();
        results.into_iter().collect()
    }
}
