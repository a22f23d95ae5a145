//! What was inferred, as a config file with comments.

use std::fmt::{self, Display, Formatter};

use super::Findings;
use crate::config::{Config, Pattern, quoted};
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
        f.write_str(&self.start.other_keys())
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
