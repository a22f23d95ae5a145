//! What the user says is atomic: reading it, and finding it in a program.

mod index;
mod parse;
mod pattern;
mod resolution;
mod resolver;
mod search;
mod suggest;
mod tasks;
mod write;

use std::path::{Path, PathBuf};

use atomsan_common::model::Policy;

pub use pattern::{Origin, Pattern, PatternKind};
pub use resolution::{Atomic, Inlined, Resolution, Role, Special, Task, Variable};
pub use resolver::Resolver;
pub use suggest::{no_match, refuse_unmatched};
pub use write::{ConfigFile, pattern_list, quoted};

use crate::options::Options;
use crate::symbols::{Name, set_library_path};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot read the config {}: {cause}", path.display())]
    Unreadable {
        path: PathBuf,
        cause: std::io::Error,
    },
    #[error("{origin}: {problem}")]
    Invalid { origin: Origin, problem: String },
    /// One paragraph for each of the first patterns, and one for the rest.
    #[error("{}", .0.join("\n"))]
    Unmatched(Vec<String>),
    #[error(
        "no atomic block to check: {0}\n  \
         name a function that should run without interference: --atomic FUNCTION, or `atomic = [\"FUNCTION\"]` in a --config file\n  \
         or mark it with ATOMSAN_ATOMIC from atomsan.h, or let `atomsan infer -- PROGRAM` find candidates"
    )]
    NothingAtomic(&'static str),
}

/// What a condition wait does to the transaction around it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Waits {
    /// Ends it and starts another.
    #[default]
    Split,
    /// Nothing, so what other threads do meanwhile is reported.
    Report,
}

/// A transaction between calls to two functions.
#[derive(Clone, Debug)]
pub struct Region {
    pub begin: Pattern,
    pub end: Pattern,
}

/// The program's own lock.
#[derive(Clone, Debug)]
pub struct Lock {
    pub acquire: Pattern,
    pub release: Pattern,
    /// Which integer or pointer argument identifies the lock, from 0 to 5.
    pub argument: u8,
    /// Whether `acquire` takes it for reading.
    pub is_shared: bool,
}

/// Exceptions to the rule of what is a library, as parts of the paths of source files.
#[derive(Clone, Debug, Default)]
pub struct LibraryPaths {
    pub paths: Vec<String>,
    pub not_paths: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AccessKind {
    Read,
    Write,
}

/// A call that stands for a read or a write.
#[derive(Clone, Debug)]
pub struct Access {
    pub function: Pattern,
    pub kind: AccessKind,
    /// Which integer or pointer argument identifies the object, from 0 to 5.
    pub argument: u8,
}

#[derive(Clone, Debug, Default)]
pub struct Ignore {
    pub objects: Vec<Pattern>,
    /// These and all that they call.
    pub functions: Vec<Pattern>,
}

#[derive(Clone, Debug)]
pub struct Config {
    pub atomic: Vec<Pattern>,
    pub not_atomic: Vec<Pattern>,
    pub watch: Vec<Pattern>,
    pub waits: Waits,
    pub lock_conflicts: bool,
    /// Where the user turned `lock_conflicts` off.
    pub locks_off_at: Option<Origin>,
    pub regions: Vec<Region>,
    pub locks: Vec<Lock>,
    /// Functions that wait for a condition.
    pub wait_functions: Vec<Pattern>,
    pub library: LibraryPaths,
    pub accesses: Vec<Access>,
    pub ignore: Ignore,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            atomic: Vec::new(),
            not_atomic: Vec::new(),
            watch: Vec::new(),
            waits: Waits::Split,
            lock_conflicts: true,
            locks_off_at: None,
            regions: Vec::new(),
            locks: Vec::new(),
            wait_functions: Vec::new(),
            library: LibraryPaths::default(),
            accesses: Vec::new(),
            ignore: Ignore::default(),
        }
    }
}

impl Config {
    /// The file of `--config`, with the patterns of `--atomic` and `--watch` added.
    ///
    /// An empty config is no error here, since the program may use `atomsan.h`.
    pub fn load(file: Option<&Path>, atomic: &[String], watch: &[String]) -> Result<Self, Error> {
        let mut config = file.map(parse::read).transpose()?.unwrap_or_default();
        for (paths, is_library) in [
            (&config.library.paths, true),
            (&config.library.not_paths, false),
        ] {
            paths
                .iter()
                .for_each(|path| set_library_path(path, is_library));
        }
        for text in atomic {
            config.atomic.push(Pattern::new(
                text,
                Origin::Flag("--atomic"),
                PatternKind::Function,
            )?);
        }
        for text in watch {
            config.watch.push(Pattern::new(
                text,
                Origin::Flag("--watch"),
                PatternKind::Variable,
            )?);
        }
        Ok(config)
    }

    /// [`Self::load`] for a command's options, which it must not contradict.
    pub fn for_options(options: &Options) -> Result<Self, Error> {
        let config = Self::load(options.config.as_deref(), &options.atomic, &options.watch)?;
        if options.sync_only {
            config.require_lock_conflicts("--sync-only is given", "leave out --sync-only")?;
        }
        Ok(config)
    }

    /// Fails if the user turned `lock_conflicts` off. `cause` says why plain accesses go unchecked,
    /// and `fix` how to bring them back.
    pub fn require_lock_conflicts(&self, cause: &str, fix: &str) -> Result<(), Error> {
        let Some(origin) = self.locks_off_at.clone() else {
            return Ok(());
        };
        let problem = format!(
            "`lock_conflicts = false` relies on plain loads and stores, which are not checked \
             because {cause}\n  remove that line, or {fix}"
        );
        Err(Error::Invalid { origin, problem })
    }

    pub fn policy(&self) -> Policy {
        Policy {
            lock_conflicts: self.lock_conflicts,
            splits_at_waits: self.waits == Waits::Split,
        }
    }

    pub fn names_nothing_atomic(&self) -> bool {
        self.atomic.is_empty() && self.regions.is_empty()
    }

    /// Whether a transaction that a trace calls `name` is checked. With no `atomic`, all are.
    pub fn selects(&self, name: &str) -> bool {
        let name = Name::from_source(name);
        let matches = |patterns: &[Pattern]| patterns.iter().any(|pattern| pattern.matches(&name));
        (self.atomic.is_empty() || matches(&self.atomic)) && !matches(&self.not_atomic)
    }

    pub fn patterns(&self) -> impl Iterator<Item = &Pattern> {
        let lists = [
            &self.atomic,
            &self.not_atomic,
            &self.watch,
            &self.ignore.objects,
            &self.ignore.functions,
            &self.wait_functions,
        ];
        (lists.into_iter().flatten())
            .chain(
                self.regions
                    .iter()
                    .flat_map(|region| [&region.begin, &region.end]),
            )
            .chain(
                self.locks
                    .iter()
                    .flat_map(|lock| [&lock.acquire, &lock.release]),
            )
            .chain(self.accesses.iter().map(|access| &access.function))
    }
}
