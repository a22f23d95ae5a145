//! Applies one config to every module of every process, and remembers what matched anywhere.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

use super::{Config, Error, Pattern, PatternKind, Resolution, no_match, refuse_unmatched, search};
use crate::symbols::{Module, is_library_function};

/// How many modules are kept open, so that their names can be suggested for a wrong pattern.
const REMEMBERED_MODULES: usize = 64;
const MODULES_NAMED: usize = 3;

/// Clones share what has been resolved and matched.
#[derive(Clone)]
pub struct Resolver {
    config: Arc<Config>,
    seen: Arc<Mutex<Seen>>,
}

#[derive(Default)]
struct Seen {
    resolutions: Vec<(Weak<Module>, Arc<Resolution>)>,
    modules: Vec<Arc<Module>>,
    matched: HashSet<Pattern>,
    near_misses: HashMap<Pattern, String>,
    atomic_blocks: bool,
    /// The warning about one atomic function that was inlined.
    inlined: Option<(Pattern, String)>,
}

impl Resolver {
    pub fn new(config: Config) -> Self {
        Self {
            config: Arc::new(config),
            seen: Arc::default(),
        }
    }

    pub fn config(&self) -> &Config {
        &self.config
    }

    fn seen(&self) -> MutexGuard<'_, Seen> {
        self.seen.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn resolve(&self, module: &Arc<Module>) -> Arc<Resolution> {
        let mut seen = self.seen();
        seen.resolutions
            .retain(|(known, _)| known.strong_count() > 0);
        let mut known = seen.resolutions.iter();
        if let Some((_, known)) = known.find(|(known, _)| known.as_ptr() == Arc::as_ptr(module)) {
            return known.clone();
        }
        let resolution = Arc::new(search::resolve(&self.config, module));
        seen.add(module, &resolution);
        resolution
    }

    /// The patterns that have matched nothing so far.
    pub fn unmatched(&self) -> Vec<&Pattern> {
        let seen = self.seen();
        self.config
            .patterns()
            .filter(|pattern| !seen.matched.contains(pattern))
            .collect()
    }

    /// Whether a transaction can begin in any module seen so far.
    pub fn has_atomic_blocks(&self) -> bool {
        self.seen().atomic_blocks
    }

    /// Fails if a pattern has matched nothing so far.
    pub fn verify_patterns(&self) -> Result<(), Error> {
        let unmatched = self.unmatched();
        let seen = self.seen();
        refuse_unmatched(&unmatched, |pattern| seen.explain(pattern))
    }

    /// [`Self::verify_patterns`], and fails too if there is nothing atomic to check.
    pub fn verify(&self) -> Result<(), Error> {
        self.verify_patterns()?;
        let seen = self.seen();
        match &seen.inlined {
            _ if seen.atomic_blocks => Ok(()),
            Some((pattern, warning)) => Err(Error::Invalid {
                origin: pattern.origin().clone(),
                problem: format!("there is nothing to check: {warning}"),
            }),
            None if self.config.atomic.is_empty() => {
                Err(Error::NothingAtomic("nothing is declared atomic"))
            }
            None => Err(Error::NothingAtomic(
                "`not_atomic` excludes all that `atomic` matches",
            )),
        }
    }
}

impl Seen {
    fn add(&mut self, module: &Arc<Module>, resolution: &Arc<Resolution>) {
        self.resolutions
            .push((Arc::downgrade(module), resolution.clone()));
        if !module.is_toolchain_library() {
            self.modules.push(module.clone());
            // Shells and test runners are loaded first, but suggestions should favour the user's code.
            self.modules.sort_by_key(|module| module.is_installed());
            self.modules.truncate(REMEMBERED_MODULES);
        }
        self.matched.extend(resolution.matched.iter().cloned());
        self.near_misses.extend(resolution.near_misses.clone());
        self.atomic_blocks |= resolution.has_atomic_blocks();
        if let Some(inlined) = resolution
            .inlined
            .iter()
            .find(|inlined| inlined.role.is_none())
        {
            self.inlined = Some((inlined.pattern.clone(), inlined.warning.clone()));
        }
    }

    fn explain(&self, pattern: &Pattern) -> String {
        if let Some(reason) = self.near_misses.get(pattern) {
            return format!(
                "{}: `{pattern}` matches nothing: {reason}",
                pattern.origin()
            );
        }
        let modules = self.modules.iter();
        let (kind, names): (_, Vec<&str>) = match pattern.kind() {
            PatternKind::Function => (
                "function",
                modules
                    .flat_map(|m| m.functions())
                    .map(|f| f.name())
                    .collect(),
            ),
            PatternKind::Variable => (
                "global variable",
                modules
                    .flat_map(|m| m.globals())
                    .map(|g| g.name.display())
                    .collect(),
            ),
        };
        let candidates = names.into_iter().filter(|name| !is_library_function(name));
        let text = no_match(pattern, &format!("{kind} in {}", self.places()), candidates);
        format!("{text}\n  {}", self.advice())
    }

    fn places(&self) -> String {
        let names: Vec<_> = self
            .modules
            .iter()
            .take(MODULES_NAMED)
            .map(|m| m.file_name())
            .collect();
        match self.modules.len() {
            0 => "the program".into(),
            1..=MODULES_NAMED => names.join(", "),
            _ => format!("{} or the other modules", names.join(", ")),
        }
    }

    fn advice(&self) -> String {
        const SPELLING: &str = "correct or remove the pattern (`nm -C PROGRAM` lists the names)";
        match self.modules.first() {
            Some(program) if !program.has_symbols() => format!(
                "{} is stripped: install its debug file, or use a build that has symbols",
                program.file_name()
            ),
            Some(program) if !program.has_debug_info() => {
                format!(
                    "{SPELLING}; if the compiler may have inlined it, build with -g -fno-inline"
                )
            }
            _ => SPELLING.into(),
        }
    }
}
