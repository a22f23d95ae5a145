//! What was inferred, as a config file with comments.

use std::fmt::{self, Display, Formatter};

use super::Findings;
use crate::config::{AccessKind, Config, Pattern, Waits};
use crate::report::printable;

const HEADER: &str = "\
# Written by `atomsan infer`. Check a program against it with:
#     atomsan run --config THIS_FILE -- PROGRAM
";

/// `start` is the config that inference began with; all of it but `atomic` carries over.
pub fn render(findings: &Findings, start: &Config) -> String {
    Spec { findings, start }.to_string()
}

struct Spec<'a> {
    findings: &'a Findings,
    start: &'a Config,
}

impl Display for Spec<'_> {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        writeln!(
            f,
            "{HEADER}\n# These ran and were never interrupted.\natomic = ["
        )?;
        self.entries(f, self.findings.atomic().map(String::as_str))?;
        writeln!(f, "]\n\nnot_atomic = [")?;
        self.not_atomic(f)?;
        writeln!(f, "]")?;
        self.settings(f)?;
        self.tables(f)
    }
}

impl Spec<'_> {
    fn not_atomic(&self, f: &mut Formatter) -> fmt::Result {
        let ranked = self.findings.ranked();
        if !ranked.is_empty() {
            writeln!(
                f,
                "    # Interrupted, likeliest bug first. Once one is fixed, move it to `atomic`."
            )?;
        }
        for finding in ranked
            .iter()
            .filter(|finding| self.is_function(finding.name()))
        {
            let why = printable(finding.assessment.as_deref().unwrap_or_default());
            writeln!(f, "    {}, # {why}", quoted(finding.name()))?;
        }
        let others = self
            .findings
            .others()
            .map(|(why, names)| (why, names.into_iter().map(String::as_str).collect()));
        let given: Vec<_> = self.start.not_atomic.iter().map(Pattern::text).collect();
        for (why, names) in others
            .into_iter()
            .chain([("From the config that inference started with", given)])
        {
            if !names.is_empty() {
                writeln!(f, "    # {why}.")?;
                self.entries(f, names.into_iter())?;
            }
        }
        Ok(())
    }

    fn entries<'n>(&self, f: &mut Formatter, names: impl Iterator<Item = &'n str>) -> fmt::Result {
        names
            .filter(|name| self.is_function(name))
            .try_for_each(|name| writeln!(f, "    {},", quoted(name)))
    }

    /// A region's transactions are named after the call that begins them.
    fn is_function(&self, name: &str) -> bool {
        !self
            .start
            .regions
            .iter()
            .any(|region| region.begin.matches_text(name))
    }

    fn settings(&self, f: &mut Formatter) -> fmt::Result {
        list(f, "watch", &self.start.watch)?;
        if self.start.waits == Waits::Report {
            writeln!(f, "waits = \"report\"")?;
        }
        if !self.start.lock_conflicts {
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
        } = self.start;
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
        list(f, "objects", &ignore.objects)?;
        list(f, "functions", &ignore.functions)
    }
}

fn list(f: &mut Formatter, key: &str, patterns: &[Pattern]) -> fmt::Result {
    let items: Vec<_> = patterns
        .iter()
        .map(|pattern| quoted(pattern.text()))
        .collect();
    if items.is_empty() {
        return Ok(());
    }
    writeln!(f, "{key} = [{}]", items.join(", "))
}

fn quoted(text: &str) -> String {
    toml::Value::from(text).to_string()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_key_of_the_starting_config_carries_over() {
        let fixture = concat!(
            env!("CARGO_MANIFEST_DIR"),
            "/src/config/parse/version-1.toml"
        );
        let start = Config::load(Some(fixture.as_ref()), &[], &[]).unwrap();
        let written: toml::Table = render(&Findings::default(), &start).parse().unwrap();
        let original: toml::Table = std::fs::read_to_string(fixture).unwrap().parse().unwrap();
        for (key, value) in original
            .iter()
            .filter(|(key, _)| !["atomic", "version"].contains(&key.as_str()))
        {
            assert_eq!(written.get(key), Some(value), "{key}");
        }
    }
}
