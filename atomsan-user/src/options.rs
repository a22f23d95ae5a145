//! The options that every checking command shares.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Result;
use atomsan_engine::Mode;
use clap::builder::{PossibleValue, PossibleValuesParser, TypedValueParser};
use clap::{Args, ValueEnum};

use crate::files::{Files, is_same_file};

const WHAT: &str = "What to check";
const SCHEDULE: &str = "Steering the schedule";
const REPORTS: &str = "Reports";

#[derive(Clone, Debug, Default, Args)]
pub struct Options {
    /// A TOML file that says what is atomic
    #[arg(long, value_name = "FILE", help_heading = WHAT)]
    pub config: Option<PathBuf>,
    /// Functions that should be atomic, as a glob over demangled names (repeatable)
    #[arg(long, value_name = "PATTERN", help_heading = WHAT)]
    pub atomic: Vec<String>,
    /// A global, or var.field, to watch in a program that is not instrumented (repeatable)
    #[arg(long, value_name = "VARIABLE", help_heading = WHAT)]
    pub watch: Vec<String>,
    /// Which cycles count as violations
    #[arg(long, default_value = "serializability", value_parser = mode_parser(), help_heading = WHAT)]
    pub mode: Mode,
    /// Also list violations that did not happen but could have
    #[arg(long, help_heading = WHAT)]
    pub predict: bool,
    /// Leave plain loads and stores unchecked: much faster, and exact if there is no data race
    #[arg(long, help_heading = WHAT)]
    pub sync_only: bool,
    /// Stop at the first violation
    #[arg(long, help_heading = WHAT)]
    pub halt_on_first: bool,
    /// The size of the kernel's event ring when tracing, such as 64M
    #[arg(long, value_name = "BYTES", value_parser = parse_size, help_heading = WHAT)]
    pub buffer_size: Option<u64>,

    /// Pause threads inside transactions so that rare interleavings happen (instrumented programs)
    #[arg(long, help_heading = SCHEDULE)]
    pub provoke: bool,
    /// Fix the choices of --provoke
    #[arg(long, value_name = "N", help_heading = SCHEDULE)]
    pub seed: Option<u64>,
    /// With --provoke, pause only at this site, to repeat a failure
    #[arg(long, value_name = "SITE", help_heading = SCHEDULE)]
    pub pause: Option<String>,
    /// Run up to N times, each with a new seed, until a violation is found
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..), help_heading = SCHEDULE)]
    pub runs: Option<u32>,

    /// The weakest evidence that gives exit status 66
    #[arg(long, value_name = "EVIDENCE", default_value = "any", help_heading = REPORTS)]
    pub fail_on: FailOn,
    /// Also write the report to a .json, .sarif or .html file (repeatable)
    #[arg(long, value_name = "FILE", help_heading = REPORTS)]
    pub output: Vec<PathBuf>,
    /// Save the events for `atomsan check`; a name ending in .std gives STD text
    #[arg(long, value_name = "FILE", help_heading = REPORTS)]
    pub record: Option<PathBuf>,
    /// An earlier JSON report: fail only on violations that it does not have
    #[arg(long, value_name = "FILE", help_heading = REPORTS)]
    pub baseline: Option<PathBuf>,
    /// A file of kind:pattern lines that name violations to hide
    #[arg(long, value_name = "FILE", help_heading = REPORTS)]
    pub suppressions: Option<PathBuf>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum)]
pub enum FailOn {
    /// the program fails when the interleaving is forced
    Failure,
    /// its data went stale or was seen half changed
    Data,
    /// only its synchronisation was seen to interleave
    Locks,
    /// even a recognised correct idiom
    #[default]
    Any,
}

impl Options {
    /// Adds the files that these options name to a command's other `files`, and fails if an output
    /// would destroy one.
    pub(crate) fn check_files(&self, mut files: Files) -> Result<Files> {
        let updated = self.output.iter().any(|path| self.updates_baseline(path));
        for (what, path) in [
            ("the config", self.config.as_ref()),
            ("the suppressions", self.suppressions.as_ref()),
            ("the baseline", self.baseline.as_ref().filter(|_| !updated)),
        ] {
            if let Some(path) = path {
                files = files.input(what, path);
            }
        }
        for path in &self.output {
            files.output("--output", path)?;
        }
        if let Some(path) = &self.record {
            files.output("--record", path)?;
        }
        Ok(files)
    }

    /// Whether `output` is the baseline, and in the format that can be the next baseline.
    pub(crate) fn updates_baseline(&self, output: &Path) -> bool {
        let name = output.to_string_lossy().to_ascii_lowercase();
        let is_json = name.ends_with(".json") && !name.ends_with(".sarif.json");
        is_json && (self.baseline.as_ref()).is_some_and(|baseline| is_same_file(baseline, output))
    }
}

fn mode_parser() -> impl TypedValueParser<Value = Mode> {
    let modes = [
        PossibleValue::new("serializability").help("every cycle of conflicts"),
        PossibleValue::new("blame").help("only cycles for which one transaction is at fault"),
    ];
    PossibleValuesParser::new(modes).map(|name| match name.as_str() {
        "blame" => Mode::Blame,
        _ => Mode::Serializability,
    })
}

/// A bare number is seconds.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    let seconds = text
        .parse()
        .ok()
        .and_then(|s| Duration::try_from_secs_f64(s).ok());
    seconds
        .or_else(|| humantime::parse_duration(text).ok())
        .ok_or_else(|| "expected a time such as 500ms, 30s or 5m".into())
}

/// A share from 0 to 1, written as a percentage with or without its sign.
pub fn parse_percentage(text: &str) -> Result<f64, String> {
    let number = text
        .strip_suffix('%')
        .unwrap_or(text)
        .trim()
        .parse::<f64>()
        .ok();
    let share = number.filter(|number| (0.1..=100.0).contains(number));
    share
        .map(|it| it / 100.0)
        .ok_or_else(|| "expected a percentage from 0.1% to 100%, such as 5%".into())
}

/// Bytes, with an optional binary unit: `4096`, `64k`, `16MiB`.
fn parse_size(text: &str) -> Result<u64, String> {
    let digits = text
        .find(|c: char| !c.is_ascii_digit())
        .unwrap_or(text.len());
    let (number, unit) = text.split_at(digits);
    let scale = match unit.trim().to_ascii_lowercase().as_str() {
        "" | "b" => Some(1),
        "k" | "kb" | "kib" => Some(1 << 10),
        "m" | "mb" | "mib" => Some(1 << 20),
        "g" | "gb" | "gib" => Some(1 << 30),
        _ => None,
    };
    scale
        .and_then(|scale| number.parse::<u64>().ok()?.checked_mul(scale))
        .filter(|&bytes| bytes > 0)
        .ok_or_else(|| "expected a size such as 4096, 256K or 64M".into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_take_binary_units() {
        assert_eq!(parse_size("4096"), Ok(4096));
        assert_eq!(parse_size("4k"), Ok(4096));
        assert_eq!(parse_size("16 MiB"), Ok(16 << 20));
        for bad in ["", "0", "M", "-1", "1.5M", "4x", "99999999999999G"] {
            assert!(parse_size(bad).is_err(), "{bad}");
        }
    }

    #[test]
    fn a_percentage_needs_no_sign() {
        assert_eq!(parse_percentage("5%"), Ok(0.05));
        assert_eq!(parse_percentage("100"), Ok(1.0));
        for bad in ["", "%", "0", "0.05", "-5%", "101%", "nan", "five"] {
            assert!(parse_percentage(bad).is_err(), "{bad}");
        }
    }

    #[test]
    fn a_bare_duration_is_seconds() {
        assert_eq!(parse_duration("1.5"), Ok(Duration::from_millis(1500)));
        assert_eq!(parse_duration("2m"), Ok(Duration::from_secs(120)));
        for bad in ["soon", "-1", "nan", "inf"] {
            assert!(parse_duration(bad).is_err(), "{bad}");
        }
    }
}
