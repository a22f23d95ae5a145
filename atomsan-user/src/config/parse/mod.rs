//! Reading a config file, with the line of everything in it.

use std::path::Path;
use std::sync::Arc;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::suggest::near_matches;
use super::{Access, AccessKind, Config, Error, Lock, Origin, Pattern, PatternKind, Region, Waits};

const MAX_MEBIBYTES: u64 = 16;
const TOP_KEYS: &[&str] = &[
    "atomic",
    "not_atomic",
    "watch",
    "waits",
    "lock_conflicts",
    "region",
    "lock",
    "wait",
    "access",
    "ignore",
    "library",
    "version",
];
const ARGUMENTS: &[(&str, u8)] = &[
    ("arg0", 0),
    ("arg1", 1),
    ("arg2", 2),
    ("arg3", 3),
    ("arg4", 4),
    ("arg5", 5),
];

type Value<'a> = Spanned<DeValue<'a>>;

pub(super) fn read(path: &Path) -> Result<Config, Error> {
    let text = crate::files::read_text(path, MAX_MEBIBYTES);
    parse(
        &text.map_err(|cause| Error::Unreadable {
            path: path.into(),
            cause,
        })?,
        path,
    )
}

fn parse(text: &str, path: &Path) -> Result<Config, Error> {
    let line_starts = text.match_indices('\n').map(|(at, _)| at + 1).collect();
    let file = File {
        path: path.into(),
        line_starts,
    };
    let root = DeTable::parse(text).map_err(|error| {
        let at = error
            .span()
            .map_or(0, |span| span.start)
            .min(text.trim_end().len());
        let line: String = text
            .lines()
            .nth(file.line(at) - 1)
            .unwrap_or_default()
            .chars()
            .take(120)
            .collect();
        let advice = match text.get(at..).and_then(|rest| rest.chars().next()) {
            // No-break spaces and curly quotes come from web pages, and look like the real thing.
            Some(odd) if !odd.is_ascii() => format!(
                "the character U+{:04X} is not ASCII; type it anew",
                odd as u32
            ),
            _ => "a config is TOML, such as: atomic = [\"withdraw\"]".into(),
        };
        file.error(at, format!("{}\n  | {line}\n  {advice}", error.message()))
    })?;
    file.config(root.get_ref())
}

struct File {
    path: Arc<Path>,
    /// Of every line but the first.
    line_starts: Vec<usize>,
}

/// One `[table]` or `[[table]]` whose keys are all known.
struct Table<'a> {
    file: &'a File,
    heading: &'a str,
    start: usize,
    entries: &'a DeTable<'a>,
}

impl File {
    fn line(&self, offset: usize) -> usize {
        self.line_starts.partition_point(|&start| start <= offset) + 1
    }

    fn origin(&self, offset: usize) -> Origin {
        Origin::Line(self.path.clone(), self.line(offset))
    }

    fn error(&self, offset: usize, problem: String) -> Error {
        Error::Invalid {
            origin: self.origin(offset),
            problem,
        }
    }

    fn expected(&self, key: &str, value: &Value, what: &str) -> Error {
        let found = match value.get_ref() {
            DeValue::String(text) => format!("{text:?}"),
            other => format!("this {}", other.type_str()),
        };
        self.error(
            value.span().start,
            format!("`{key}` must be {what}, not {found}"),
        )
    }

    fn config(&self, entries: &DeTable) -> Result<Config, Error> {
        self.check_version(entries)?;
        let root = Table {
            file: self,
            heading: "",
            start: 0,
            entries,
        }
        .with_keys(TOP_KEYS)?;
        let waits = [("split", Waits::Split), ("report", Waits::Report)];
        let mut config = Config {
            atomic: root.patterns("atomic", PatternKind::Function)?,
            not_atomic: root.patterns("not_atomic", PatternKind::Function)?,
            watch: root.patterns("watch", PatternKind::Variable)?,
            waits: root.choice("waits", &waits)?.unwrap_or_default(),
            lock_conflicts: root.boolean("lock_conflicts")?.unwrap_or(true),
            ..Config::default()
        };
        if let Some(value) = entries
            .get("lock_conflicts")
            .filter(|_| !config.lock_conflicts)
        {
            config.locks_off_at = Some(self.origin(value.span().start));
        }
        for table in root.tables("region", "[[region]]", &["begin", "end"])? {
            config.regions.push(Region {
                begin: table.function("begin")?,
                end: table.function("end")?,
            });
        }
        for table in root.tables(
            "lock",
            "[[lock]]",
            &["acquire", "release", "object", "shared"],
        )? {
            let (acquire, release) = (table.function("acquire")?, table.function("release")?);
            config.locks.push(Lock {
                acquire,
                release,
                argument: table.argument()?,
                is_shared: table.boolean("shared")?.unwrap_or(false),
            });
        }
        for table in root.tables("wait", "[[wait]]", &["function"])? {
            config.wait_functions.push(table.function("function")?);
        }
        for table in root.tables("library", "[library]", &["paths", "not_paths"])? {
            config.library.paths.extend(table.paths("paths")?);
            config.library.not_paths.extend(table.paths("not_paths")?);
        }
        for table in root.tables("access", "[[access]]", &["function", "kind", "object"])? {
            let kinds = [("read", AccessKind::Read), ("write", AccessKind::Write)];
            let kind = table
                .choice("kind", &kinds)?
                .ok_or_else(|| table.missing("kind", "read"))?;
            let function = table.function("function")?;
            config.accesses.push(Access {
                function,
                kind,
                argument: table.argument()?,
            });
        }
        for table in root.tables("ignore", "[ignore]", &["objects", "functions"])? {
            config
                .ignore
                .objects
                .extend(table.patterns("objects", PatternKind::Variable)?);
            config
                .ignore
                .functions
                .extend(table.patterns("functions", PatternKind::Function)?);
        }
        Ok(config)
    }

    /// Comes first, since a newer format would otherwise be blamed for its unknown keys.
    fn check_version(&self, root: &DeTable) -> Result<(), Error> {
        match root.get("version") {
            Some(value)
                if value
                    .get_ref()
                    .as_integer()
                    .is_none_or(|n| n.as_str() != "1") =>
            {
                let problem =
                    "this atomsan reads only `version = 1`; a newer config needs a newer atomsan";
                Err(self.error(value.span().start, problem.into()))
            }
            _ => Ok(()),
        }
    }
}

/// One value stands for a list of one.
fn items<'a>(value: Option<&'a Value<'a>>) -> &'a [Value<'a>] {
    match value.map(|value| (value, value.get_ref())) {
        Some((_, DeValue::Array(items))) => items,
        Some((value, _)) => std::slice::from_ref(value),
        None => &[],
    }
}

impl<'a> Table<'a> {
    fn with_keys(self, known: &[&str]) -> Result<Self, Error> {
        let unknown = self
            .entries
            .keys()
            .filter(|key| !known.contains(&key.get_ref().as_ref()));
        let Some(key) = unknown.min_by_key(|key| key.span().start) else {
            return Ok(self);
        };
        let name: &str = key.get_ref();
        let mut problem = format!("unknown key `{name}`");
        if !self.heading.is_empty() {
            problem += &format!(" in {}", self.heading);
        }
        if TOP_KEYS.contains(&name) {
            problem += &format!(
                "\n  move `{name}` above the first [table]: below one, it belongs to that table"
            );
        } else if let Some(near) = near_matches(name, known.iter().copied()).first() {
            problem += &format!("\n  did you mean `{near}`?");
        }
        problem += &format!("\n  the keys here are: {}", known.join(", "));
        Err(self.file.error(key.span().start, problem))
    }

    fn tables(&self, key: &str, heading: &'a str, known: &[&str]) -> Result<Vec<Self>, Error> {
        let table = |value: &'a Value<'a>| match value.get_ref() {
            DeValue::Table(entries) => Table {
                file: self.file,
                heading,
                start: value.span().start,
                entries,
            }
            .with_keys(known),
            _ => {
                let what = format!("a {heading} table with the keys {}", known.join(", "));
                Err(self.file.expected(key, value, &what))
            }
        };
        items(self.entries.get(key)).iter().map(table).collect()
    }

    fn missing(&self, key: &str, example: &str) -> Error {
        let problem = format!(
            "{} lacks `{key}`; add a line such as: {key} = \"{example}\"",
            self.heading
        );
        self.file.error(self.start, problem)
    }

    fn pattern(&self, key: &str, value: &Value, kind: PatternKind) -> Result<Pattern, Error> {
        let text = value.get_ref().as_str();
        let text = text.ok_or_else(|| self.file.expected(key, value, "a name in quotes"))?;
        Pattern::new(text, self.file.origin(value.span().start), kind)
    }

    fn patterns(&self, key: &str, kind: PatternKind) -> Result<Vec<Pattern>, Error> {
        items(self.entries.get(key))
            .iter()
            .map(|value| self.pattern(key, value, kind))
            .collect()
    }

    fn paths(&self, key: &str) -> Result<Vec<String>, Error> {
        let path = |value: &Value| {
            let text = value
                .get_ref()
                .as_str()
                .map(str::trim)
                .filter(|text| !text.is_empty());
            text.map(String::from).ok_or_else(|| {
                self.file
                    .expected(key, value, "a part of a path, such as \"third_party/\"")
            })
        };
        items(self.entries.get(key)).iter().map(path).collect()
    }

    fn function(&self, key: &str) -> Result<Pattern, Error> {
        let value = self
            .entries
            .get(key)
            .ok_or_else(|| self.missing(key, "function_name"))?;
        self.pattern(key, value, PatternKind::Function)
    }

    fn argument(&self) -> Result<u8, Error> {
        Ok(self.choice("object", ARGUMENTS)?.unwrap_or(0))
    }

    fn boolean(&self, key: &str) -> Result<Option<bool>, Error> {
        let Some(value) = self.entries.get(key) else {
            return Ok(None);
        };
        let flag = value.get_ref().as_bool();
        flag.map(Some).ok_or_else(|| {
            self.file
                .expected(key, value, "true or false, without quotes")
        })
    }

    fn choice<T: Copy>(&self, key: &str, choices: &[(&str, T)]) -> Result<Option<T>, Error> {
        let Some(value) = self.entries.get(key) else {
            return Ok(None);
        };
        let text = value.get_ref().as_str().unwrap_or_default().trim();
        let found = choices
            .iter()
            .find(|(name, _)| name.eq_ignore_ascii_case(text));
        found.map(|&(_, choice)| Some(choice)).ok_or_else(|| {
            let names: Vec<_> = choices
                .iter()
                .map(|(name, _)| format!("{name:?}"))
                .collect();
            self.file.expected(key, value, &names.join(" or "))
        })
    }
}

#[cfg(test)]
mod tests;
