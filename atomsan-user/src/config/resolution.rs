//! A config applied to one module. All addresses here are vaddrs of that module.

use std::collections::{HashMap, HashSet};
use std::ops::Range;

use super::{AccessKind, Config, Pattern};
use crate::symbols::{
    Function, FunctionKind, InlinedCopy, Mark, MarkKind, Module, Name, is_library_function,
};
use crate::toolchain::{has_runtime, is_runtime_function};

/// Code that the linker adds, which no glob is meant for.
const STARTUP_CODE: &str = "_start _init _fini frame_dummy register_tm_clones deregister_tm_clones \
    __do_global_dtors_aux _dl_relocate_static_pie";
const INLINED_FUNCTIONS_SHOWN: usize = 8;
const INLINED_PLACES_SHOWN: usize = 3;

/// An entry point whose every call is a transaction.
#[derive(Clone, Debug)]
pub struct Atomic {
    /// The transaction's name: of the function's aliases, the one that matched.
    pub name: String,
    pub function: Function,
    /// `None` for `ATOMSAN_ATOMIC`.
    pub pattern: Option<Pattern>,
}

/// What a call stands for. Indices are into the config's lists, arguments count from 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    RegionBegin {
        region: usize,
    },
    RegionEnd {
        region: usize,
    },
    Acquire {
        argument: u8,
    },
    Release {
        argument: u8,
    },
    Access {
        kind: AccessKind,
        argument: u8,
    },
    /// Nothing counts until it returns.
    Ignored,
}

/// An entry point that `[[region]]`, `[[lock]]`, `[[access]]` or `[ignore]` names.
#[derive(Clone, Debug)]
pub struct Special {
    pub name: String,
    pub function: Function,
    pub role: Role,
}

#[derive(Clone, Debug)]
pub struct Variable {
    /// With its path, if it is a part: `account.balance`.
    pub name: String,
    pub range: Range<u64>,
}

/// The inlined copies of a function that the config names. No entry point shows them running.
#[derive(Clone, Debug)]
pub struct Inlined {
    pub name: String,
    /// `None` for an atomic function.
    pub role: Option<Role>,
    pub pattern: Pattern,
    pub copies: Vec<InlinedCopy>,
    /// Says where the copies are and what to do, for those who cannot check them.
    pub warning: String,
}

#[derive(Clone, Debug, Default)]
pub struct Resolution {
    /// By address, each entry point once.
    pub atomic: Vec<Atomic>,
    /// A function with several roles is here once for each.
    pub special: Vec<Special>,
    /// The begin and end marks of `atomsan.h`.
    pub marks: Vec<Mark>,
    pub ignored_objects: Vec<Variable>,
    pub watches: Vec<Variable>,
    pub inlined: Vec<Inlined>,
    /// Other things that the user should hear.
    pub warnings: Vec<String>,
    pub(super) matched: HashSet<Pattern>,
    /// Why a pattern that came close did not match.
    pub(super) near_misses: HashMap<Pattern, String>,
}

impl Resolution {
    /// Use [`super::Resolver`], which also keeps track of what matched.
    pub(super) fn new(config: &Config, module: &Module) -> Self {
        let mut search = Search {
            config,
            module,
            roles: roles(config),
            toolchain: module.is_toolchain_library(),
            found: Self::default(),
        };
        let runtime = has_runtime(module);
        for function in module.functions() {
            if !(runtime && is_runtime_function(function)) {
                search.function(function);
            }
        }
        search.header();
        search.inlined();
        search.found.watches = search.variables(&config.watch);
        search.found.ignored_objects = search.variables(&config.ignore.objects);
        search.found
    }

    /// The warnings about inlined functions, cut short where a glob matched very many.
    pub fn inlining_warnings(&self) -> Vec<String> {
        let (shown, rest) = self
            .inlined
            .split_at(self.inlined.len().min(INLINED_FUNCTIONS_SHOWN));
        let names: Vec<_> = rest.iter().map(|inlined| inlined.name.as_str()).collect();
        let others =
            (!rest.is_empty()).then(|| format!("these were inlined too: {}", names.join(", ")));
        shown
            .iter()
            .map(|inlined| inlined.warning.clone())
            .chain(others)
            .collect()
    }

    /// Whether a transaction can begin in this module.
    pub fn has_atomic_blocks(&self) -> bool {
        !self.atomic.is_empty()
            || self.marks.iter().any(|mark| mark.kind == MarkKind::Begin)
            || self
                .special
                .iter()
                .any(|special| matches!(special.role, Role::RegionBegin { .. }))
    }
}

fn roles(config: &Config) -> Vec<(&Pattern, Role)> {
    let mut roles = Vec::new();
    for (region, ends) in config.regions.iter().enumerate() {
        roles.push((&ends.begin, Role::RegionBegin { region }));
        roles.push((&ends.end, Role::RegionEnd { region }));
    }
    for lock in &config.locks {
        roles.push((
            &lock.acquire,
            Role::Acquire {
                argument: lock.argument,
            },
        ));
        roles.push((
            &lock.release,
            Role::Release {
                argument: lock.argument,
            },
        ));
    }
    for access in &config.accesses {
        roles.push((
            &access.function,
            Role::Access {
                kind: access.kind,
                argument: access.argument,
            },
        ));
    }
    roles.extend(
        config
            .ignore
            .functions
            .iter()
            .map(|pattern| (pattern, Role::Ignored)),
    );
    roles
}

struct Search<'a> {
    config: &'a Config,
    module: &'a Module,
    roles: Vec<(&'a Pattern, Role)>,
    toolchain: bool,
    found: Resolution,
}

impl<'a> Search<'a> {
    /// The first of `names` that `pattern` means.
    fn matching<'n>(&mut self, pattern: &Pattern, names: &'n [Name]) -> Option<&'n Name> {
        if self.toolchain && pattern.is_glob() {
            return None;
        }
        let name = names
            .iter()
            .find(|name| pattern.matches(name) && is_meant(pattern, name))?;
        if !self.found.matched.contains(pattern) {
            self.found.matched.insert(pattern.clone());
        }
        Some(name)
    }

    /// Tries every pattern, so that none is later blamed for matching nothing.
    fn first_match<'n>(
        &mut self,
        patterns: &'a [Pattern],
        names: &'n [Name],
    ) -> Option<(&'a Pattern, &'n Name)> {
        let matches = patterns
            .iter()
            .map(|pattern| Some((pattern, self.matching(pattern, names)?)));
        matches.fold(None, Option::or)
    }

    fn excluded(&mut self, names: &[Name]) -> bool {
        self.first_match(&self.config.not_atomic, names).is_some()
    }

    fn roles_of<'n>(&mut self, names: &'n [Name]) -> Vec<(&'a Pattern, Role, &'n Name)> {
        let mut found: Vec<(&Pattern, Role, &Name)> = Vec::new();
        for index in 0..self.roles.len() {
            let (pattern, role) = self.roles[index];
            if let Some(name) = self.matching(pattern, names)
                && found.iter().all(|(_, known, _)| *known != role)
            {
                found.push((pattern, role, name));
            }
        }
        found
    }

    fn function(&mut self, function: &Function) {
        // The C library has private functions with names as common as `insert`.
        if function.kind == FunctionKind::Resolver || self.toolchain && !function.exported {
            return;
        }
        let excluded = self.excluded(&function.names);
        if let Some((pattern, name)) = self.first_match(&self.config.atomic, &function.names)
            && !excluded
        {
            let (name, pattern) = (name.display().into(), Some(pattern.clone()));
            self.found.atomic.push(Atomic {
                name,
                function: function.clone(),
                pattern,
            });
        }
        for (_, role, name) in self.roles_of(&function.names) {
            self.special(Special {
                name: name.display().into(),
                function: function.clone(),
                role,
            });
        }
    }

    fn special(&mut self, special: Special) {
        let takes_object = matches!(
            special.role,
            Role::Acquire { .. } | Role::Release { .. } | Role::Access { .. }
        );
        match special.function.kind {
            // The call has been counted by the time it reaches the rest of the function.
            FunctionKind::Part if special.role != Role::Ignored => {}
            FunctionKind::Clone if takes_object => self.found.warnings.push(format!(
                "the compiler made a copy of `{}` with other arguments, and calls to it are not seen; \
                 declare it __attribute__((noipa))",
                special.name
            )),
            _ => self.found.special.push(special),
        }
    }

    fn header(&mut self) {
        if self.toolchain {
            return;
        }
        let marks = self.module.marks();
        for function in &marks.functions {
            if !self.excluded(&function.names) {
                let name = function.name().into();
                self.found.atomic.push(Atomic {
                    name,
                    function: function.clone(),
                    pattern: None,
                });
            }
        }
        self.found
            .atomic
            .sort_by_key(|atomic| atomic.function.entry());
        self.found
            .atomic
            .dedup_by_key(|atomic| atomic.function.entry());
        self.found.marks.clone_from(&marks.marks);
    }

    fn inlined(&mut self) {
        // Reading the debug files of every system library would delay each start by seconds.
        let system = ["/lib", "/lib64", "/usr/lib", "/usr/lib64"]
            .iter()
            .any(|directory| self.module.path().starts_with(directory));
        let no_patterns = self.config.patterns().next().is_none();
        if self.toolchain || no_patterns || system && self.found.matched.is_empty() {
            return;
        }
        for function in self.module.inlined_functions() {
            let names = std::slice::from_ref(&function.name);
            let excluded = self.excluded(names);
            if let Some((pattern, name)) = self.first_match(&self.config.atomic, names)
                && !excluded
            {
                self.inlined_copies(name, None, pattern, &function.copies);
            }
            for (pattern, role, name) in self.roles_of(names) {
                self.inlined_copies(name, Some(role), pattern, &function.copies);
            }
        }
    }

    fn inlined_copies(
        &mut self,
        name: &Name,
        role: Option<Role>,
        pattern: &Pattern,
        copies: &[InlinedCopy],
    ) {
        let covered = |copy: &&InlinedCopy| self.is_covered(copy.ranges[0].start, name, role);
        let copies: Vec<_> = copies
            .iter()
            .filter(|copy| !covered(copy))
            .cloned()
            .collect();
        if !copies.is_empty() {
            let name = name.display().to_owned();
            let warning = inlining_warning(self.module, &name, role, &copies);
            self.found.inlined.push(Inlined {
                name,
                role,
                pattern: pattern.clone(),
                copies,
                warning,
            });
        }
    }

    /// A copy inside an atomic function is part of that transaction, and likewise if ignored.
    fn is_covered(&self, vaddr: u64, name: &Name, role: Option<Role>) -> bool {
        let Some(host) = self.module.function_at(vaddr) else {
            return false;
        };
        let atomic = &self.found.atomic;
        let has_role = |role| {
            let mut special = self.found.special.iter();
            special.any(|special| special.role == role && special.function.entry() == host.entry())
        };
        match role {
            None => atomic
                .binary_search_by_key(&host.entry(), |a| a.function.entry())
                .is_ok(),
            Some(Role::Ignored) => has_role(Role::Ignored),
            Some(_) => host.name() == name.display() || has_role(Role::Ignored),
        }
    }

    fn variables(&mut self, patterns: &[Pattern]) -> Vec<Variable> {
        let mut variables = Vec::new();
        for pattern in patterns {
            let field = pattern.split_field();
            for global in self.module.globals() {
                let name = || global.name.display();
                if self
                    .matching(pattern, std::slice::from_ref(&global.name))
                    .is_some()
                {
                    variables.push(Variable {
                        name: name().into(),
                        range: global.range.clone(),
                    });
                } else if let Some((whole, path)) = &field
                    && !self.toolchain
                    && whole.matches(&global.name)
                {
                    match self.module.field(global, path) {
                        Ok(range) => {
                            self.found.matched.insert(pattern.clone());
                            variables.push(Variable {
                                name: format!("{}{path}", name()),
                                range,
                            });
                        }
                        Err(error) => {
                            let reason = format!("`{}` exists, but {error}", name());
                            self.found.near_misses.insert(pattern.clone(), reason);
                        }
                    }
                }
            }
        }
        variables.sort_by_key(|variable| (variable.range.start, variable.range.end));
        variables.dedup_by(|a, b| a.range == b.range);
        variables
    }
}

/// A glob leaves out start-up code and the standard library, unless it names the library itself.
fn is_meant(pattern: &Pattern, name: &Name) -> bool {
    !pattern.is_glob()
        || is_library_function(pattern.text())
        || !(STARTUP_CODE
            .split(' ')
            .any(|symbol| symbol == name.symbol())
            || is_library_function(name.display()))
}

fn inlining_warning(
    module: &Module,
    name: &str,
    role: Option<Role>,
    copies: &[InlinedCopy],
) -> String {
    let shown = copies.iter().take(INLINED_PLACES_SHOWN);
    let mut places: Vec<_> = shown.map(|copy| call_site(module, name, copy)).collect();
    places.dedup();
    let mut places = places.join(", ");
    if copies.len() > INLINED_PLACES_SHOWN {
        places += &format!(" and {} more", copies.len() - INLINED_PLACES_SHOWN);
    }
    let effect = match role {
        None => "checked",
        Some(Role::Ignored) => "ignored",
        Some(_) => "seen",
    };
    format!(
        "`{name}` was inlined into {places}, where it is not {effect}; declare it \
         __attribute__((noinline)) (in Rust, #[inline(never)]) or build with -fno-inline"
    )
}

fn call_site(module: &Module, name: &str, copy: &InlinedCopy) -> String {
    let vaddr = copy.ranges[0].start;
    let frames = module.frames(vaddr);
    let inlined = frames
        .iter()
        .position(|frame| frame.function.as_deref() == Some(name));
    let caller = inlined
        .and_then(|index| frames.get(index + 1))
        .or(frames.last());
    match caller.map(|frame| (&frame.function, &frame.file, frame.line)) {
        Some((Some(function), Some(file), Some(line))) => format!("`{function}` ({file}:{line})"),
        Some((Some(function), ..)) => format!("`{function}`"),
        _ => module.offset_name(vaddr),
    }
}
