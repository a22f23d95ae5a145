//! `--suppressions`: `kind:pattern` lines, with ThreadSanitizer's rules for patterns.

use std::collections::BTreeSet;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use wildmatch::WildMatch;

use super::finding::{Finding, Site, StackFrame};
use super::model::Suppressed;
use super::sentence::{counted, list};
use crate::files::read_text;

const MAX_MEBIBYTES: u64 = 16;

/// Which names on a cycle a pattern is tried against.
#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Any,
    Transaction,
    Function,
    File,
    Object,
    /// ThreadSanitizer's other reports. Accepted so that both tools can share a file.
    Foreign,
}

const KINDS: &[(&str, Kind)] = &[
    ("atomicity", Kind::Any),
    ("transaction", Kind::Transaction),
    ("function", Kind::Function),
    ("file", Kind::File),
    ("object", Kind::Object),
    ("race", Kind::Any),
    ("race_top", Kind::Foreign),
    ("thread", Kind::Foreign),
    ("mutex", Kind::Foreign),
    ("signal", Kind::Foreign),
    ("deadlock", Kind::Foreign),
    ("called_from_lib", Kind::Foreign),
];
const EXPECTED: &str = "write kind:pattern, such as atomicity:withdraw; \
    the kinds are atomicity, transaction, function, file and object";

pub struct Rule {
    kind: Kind,
    glob: WildMatch,
    pub hidden: Suppressed,
}

pub fn load(path: &Path) -> Result<Vec<Rule>> {
    let text = read_text(path, MAX_MEBIBYTES)
        .with_context(|| format!("cannot read the suppressions {}", path.display()))?;
    let lines = (1..).zip(text.lines().map(without_comment));
    let parse = |(number, line)| {
        Rule::parse(line, number).with_context(|| format!("{}:{number}", path.display()))
    };
    lines
        .filter(|(_, line)| !line.is_empty())
        .map(parse)
        .collect()
}

/// The summary's lines: what each rule hid, and one line for all those that can never match.
pub fn describe(rules: &[Suppressed]) -> Vec<String> {
    let (mut lines, mut foreign) = (Vec::new(), Vec::new());
    for Suppressed { rule, line, count } in rules {
        let kind = rule.split(':').next().unwrap_or_default();
        match count {
            _ if KINDS.contains(&(kind, Kind::Foreign)) => foreign.push(kind.to_owned()),
            0 => lines.push(format!("unused suppression {rule} (line {line})")),
            _ => lines.push(format!(
                "suppressed {} by {rule} (line {line})",
                counted(*count, "violation")
            )),
        }
    }
    if !foreign.is_empty() {
        let skipped = counted(foreign.len() as u64, "suppression");
        let kinds = list(
            BTreeSet::from_iter(foreign).into_iter().collect(),
            KINDS.len(),
        );
        lines.push(format!(
            "skipped {skipped} of kinds that only ThreadSanitizer has: {kinds}"
        ));
    }
    lines
}

/// A `#` inside a word is not a comment: `{lambda#1}` is a name.
fn without_comment(line: &str) -> &str {
    let starts_word = |&at: &usize| {
        line[..at]
            .chars()
            .next_back()
            .is_none_or(char::is_whitespace)
    };
    let comment = line.match_indices('#').map(|(at, _)| at).find(starts_word);
    line[..comment.unwrap_or(line.len())].trim()
}

impl Rule {
    fn parse(text: &str, line: usize) -> Result<Self> {
        let shown = |text: &str| text.chars().take(80).collect::<String>();
        let Some((name, pattern)) = text.split_once(':') else {
            bail!("`{}` has no kind\n  {EXPECTED}", shown(text));
        };
        let (name, pattern) = (name.trim(), pattern.trim());
        let Some(&(name, kind)) = KINDS.iter().find(|kind| kind.0.eq_ignore_ascii_case(name))
        else {
            bail!(
                "`{}` is not a kind of suppression\n  {EXPECTED}",
                shown(name)
            );
        };
        ensure!(
            !pattern.is_empty(),
            "`{name}:` has no pattern\n  {EXPECTED}"
        );
        let start = pattern
            .strip_prefix('^')
            .map_or_else(|| format!("*{pattern}"), str::to_owned);
        let whole = start
            .strip_suffix('$')
            .map_or_else(|| format!("{start}*"), str::to_owned);
        let hidden = Suppressed {
            rule: format!("{name}:{pattern}"),
            line,
            count: 0,
        };
        Ok(Self {
            kind,
            glob: WildMatch::new(&whole),
            hidden,
        })
    }

    pub fn matches(&self, finding: &Finding) -> bool {
        match self.kind {
            Kind::Transaction => self.fits(finding.closing().transaction.as_deref()),
            _ => {
                let first = finding
                    .first_cycle
                    .iter()
                    .flat_map(|edge| [&edge.from, &edge.to]);
                finding
                    .sites()
                    .chain(first)
                    .any(|site| self.matches_site(site))
            }
        }
    }

    fn matches_site(&self, site: &Site) -> bool {
        let wants = |kind| self.kind == kind || self.kind == Kind::Any;
        let in_function = |frame: &StackFrame| self.fits(frame.function.as_deref());
        let in_file = |frame: &StackFrame| {
            let module = frame
                .address
                .as_deref()
                .and_then(|address| address.rsplit_once('+'));
            self.fits(frame.file.as_deref()) || self.fits(module.map(|(module, _)| module))
        };
        wants(Kind::Function)
            && (self.fits(site.transaction.as_deref()) || site.stack.iter().any(in_function))
            || wants(Kind::File) && site.stack.iter().any(in_file)
            || wants(Kind::Object) && self.fits(site.stable_object())
    }

    fn fits(&self, name: Option<&str>) -> bool {
        name.is_some_and(|name| self.glob.matches(name))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn patterns_are_substrings_unless_anchored() {
        let fits = |pattern: &str| {
            Rule::parse(&format!("function:{pattern}"), 1)
                .unwrap()
                .fits(Some("bank::withdraw"))
        };
        for pattern in ["withdraw", "k::w", "^bank", "draw$", "^bank::*draw$", "*"] {
            assert!(fits(pattern), "{pattern}");
        }
        for pattern in ["^withdraw", "bank$", "Withdraw", "^$", "deposit*"] {
            assert!(!fits(pattern), "{pattern}");
        }
    }

    #[test]
    fn a_hash_inside_a_name_is_no_comment() {
        assert_eq!(
            without_comment(" function:{lambda#1}\t# why"),
            "function:{lambda#1}"
        );
        assert_eq!(without_comment("#function:f"), "");
    }
}
