//! A config as TOML text, for the commands that write one.

use std::fmt::{self, Display, Formatter};
use std::path::Path;

use anyhow::{Context, Result, ensure};

use super::{AccessKind, Config, Pattern, Waits};
use crate::files::{Destination, Files, is_same_file};
use crate::options::Options;

/// The file that `--write` names.
pub struct ConfigFile<'a> {
    path: &'a Path,
    force: bool,
}

impl<'a> ConfigFile<'a> {
    /// Fails now, before a long run, if `path` could not or must not be written after it.
    pub fn check(
        path: &'a Path,
        force: bool,
        options: &Options,
        files: &mut Files,
    ) -> Result<Self> {
        // What is written carries the starting config over, so with --force it may update that.
        if !(options.config.as_ref()).is_some_and(|config| is_same_file(config, path)) {
            files.output("--write", path)?;
        }
        let file = Self { path, force };
        file.destination().map(|_| file)
    }

    /// Returns a line that tells the user.
    pub fn write(&self, text: &str) -> Result<String> {
        self.destination()?
            .write(text.as_bytes())
            .with_context(|| self.cannot_write())?;
        Ok(format!("Wrote {}.", self.path.display()))
    }

    fn destination(&self) -> Result<Destination> {
        let destination = Destination::check(self.path).with_context(|| self.cannot_write())?;
        ensure!(
            self.force || destination.is_stream() || self.path.symlink_metadata().is_err(),
            "{} exists. Name another file, or add --force to replace it",
            self.path.display()
        );
        Ok(destination)
    }

    fn cannot_write(&self) -> String {
        format!("cannot write the config {}", self.path.display())
    }
}

impl Config {
    /// Every key but `atomic` and `not_atomic`, which must come before these.
    pub fn other_keys(&self) -> String {
        OtherKeys(self).to_string()
    }
}

struct OtherKeys<'a>(&'a Config);

impl Display for OtherKeys<'_> {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        self.settings(f)?;
        self.tables(f)
    }
}

impl OtherKeys<'_> {
    fn settings(&self, f: &mut Formatter) -> fmt::Result {
        f.write_str(&pattern_list("watch", &self.0.watch))?;
        if self.0.waits == Waits::Report {
            writeln!(f, "waits = \"report\"")?;
        }
        if !self.0.lock_conflicts {
            writeln!(f, "lock_conflicts = false")?;
        }
        Ok(())
    }

    fn tables(&self, f: &mut Formatter) -> fmt::Result {
        let Config {
            regions,
            locks,
            accesses,
            ignore,
            ..
        } = self.0;
        for region in regions {
            let [begin, end] = [&region.begin, &region.end].map(|pattern| quoted(pattern.text()));
            writeln!(f, "\n[[region]]\nbegin = {begin}\nend = {end}")?;
        }
        for lock in locks {
            let [acquire, release] =
                [&lock.acquire, &lock.release].map(|pattern| quoted(pattern.text()));
            writeln!(
                f,
                "\n[[lock]]\nacquire = {acquire}\nrelease = {release}\nobject = \"arg{}\"",
                lock.argument
            )?;
            if lock.is_shared {
                writeln!(f, "shared = true")?;
            }
        }
        for function in &self.0.wait_functions {
            writeln!(f, "\n[[wait]]\nfunction = {}", quoted(function.text()))?;
        }
        let library = &self.0.library;
        if !library.paths.is_empty() || !library.not_paths.is_empty() {
            let [paths, not_paths] =
                [&library.paths, &library.not_paths].map(|it| toml::Value::from(it.clone()));
            writeln!(f, "\n[library]\npaths = {paths}\nnot_paths = {not_paths}")?;
        }
        for access in accesses {
            let (function, argument) = (quoted(access.function.text()), access.argument);
            let kind = if access.kind == AccessKind::Read {
                "read"
            } else {
                "write"
            };
            writeln!(
                f,
                "\n[[access]]\nfunction = {function}\nkind = \"{kind}\"\nobject = \"arg{argument}\""
            )?;
        }
        if !ignore.objects.is_empty() || !ignore.functions.is_empty() {
            writeln!(f, "\n[ignore]")?;
        }
        f.write_str(&pattern_list("objects", &ignore.objects))?;
        f.write_str(&pattern_list("functions", &ignore.functions))
    }
}

/// The line for `key`, or nothing if there are no patterns.
pub fn pattern_list(key: &str, patterns: &[Pattern]) -> String {
    let items: Vec<_> = patterns
        .iter()
        .map(|pattern| quoted(pattern.text()))
        .collect();
    match items.is_empty() {
        true => String::new(),
        false => format!("{key} = [{}]\n", items.join(", ")),
    }
}

pub fn quoted(text: &str) -> String {
    toml::Value::from(text).to_string()
}
