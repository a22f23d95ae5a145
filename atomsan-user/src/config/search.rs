//! Finds in one module the functions and variables that a config names.

use super::index::Index;
use super::resolution::inlining_warning;
use super::{Atomic, Config, Inlined, Pattern, Resolution, Role, Special, Variable};
use crate::symbols::{
    Function, FunctionKind, InlinedCopy, Module, Name, Ownership, is_library_function,
    plain_spellings,
};
use crate::toolchain::{has_runtime, is_runtime_function};

/// Code that the linker adds, which no glob is meant for.
const STARTUP_CODE: &str = "_start _init _fini frame_dummy register_tm_clones deregister_tm_clones \
    __do_global_dtors_aux _dl_relocate_static_pie";

const MAX_SEARCHED: usize = 256;

pub(super) fn resolve(config: &Config, module: &Module) -> Resolution {
    let toolchain = module.is_toolchain_library();
    // Searching the string table for each of many patterns is slower than reading the symbols.
    let many = config.patterns().nth(MAX_SEARCHED).is_some();
    let may_match = |pattern: &Pattern| match many {
        true => !(toolchain && pattern.is_glob()),
        false => pattern.may_match_in(module),
    };
    let is_offset = |pattern: &Pattern| module.function_by_offset_name(pattern.text()).is_some();
    let relevant = |pattern: &&Pattern| !toolchain || may_match(pattern) || is_offset(pattern);
    let mut search = Search {
        atomic: Index::new(config.atomic.iter().filter(relevant)),
        not_atomic: Index::new(config.not_atomic.iter().filter(relevant)),
        config,
        module,
        roles: roles(config),
        toolchain,
        ownership: Ownership::new(module),
        found: Resolution::default(),
    };
    if config.patterns().any(may_match) {
        search.functions();
    }
    search.offsets();
    search.header();
    search.inlined();
    super::tasks::find(module, &mut search.found);
    search.found.watches = search.variables(&config.watch);
    for watch in &mut search.found.watches {
        watch.range = module
            .protected_data(&watch.range)
            .unwrap_or(watch.range.clone());
    }
    search.found.ignored_objects = search.variables(&config.ignore.objects);
    search.found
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
                is_shared: lock.is_shared,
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
    roles.extend(
        config
            .wait_functions
            .iter()
            .map(|pattern| (pattern, Role::Wait)),
    );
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
    atomic: Index<'a>,
    not_atomic: Index<'a>,
    roles: Vec<(&'a Pattern, Role)>,
    toolchain: bool,
    ownership: Ownership<'a>,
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

    /// `Type::*` matches methods but not the closures in them, which often are a thread's main loop.
    fn atomic_match<'n>(&mut self, names: &'n [Name]) -> Option<(&'a Pattern, &'n Name)> {
        let is_closure = || {
            ["{closure", "{lambda", "::$_"]
                .iter()
                .any(|sign| plain_spellings(names[0].display())[0].contains(sign))
        };
        let matches = self
            .atomic
            .candidates(names)
            .into_iter()
            .map(|pattern| Some((pattern, self.matching(pattern, names)?)));
        let meant = matches
            .flatten()
            .filter(|(pattern, _)| !(pattern.text().ends_with("::*") && is_closure()));
        meant.reduce(|first, _| first)
    }

    /// Tries every pattern, even after one has matched, so that none is reported as unmatched.
    fn excluded(&mut self, names: &[Name]) -> bool {
        let patterns = self.not_atomic.candidates(names).into_iter();
        patterns
            .filter(|pattern| self.matching(pattern, names).is_some())
            .count()
            > 0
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

    fn functions(&mut self) {
        let runtime = has_runtime(self.module);
        for function in self.module.functions() {
            if !(runtime && is_runtime_function(function)) {
                self.function(function);
            }
        }
    }

    /// A pattern such as `libfoo.so+0x1a2b` needs no symbol.
    fn offsets(&mut self) {
        let (config, module) = (self.config, self.module);
        for function in config
            .patterns()
            .filter_map(|it| module.function_by_offset_name(it.text()))
        {
            self.function(&function);
        }
    }

    fn function(&mut self, function: &Function) {
        // The C library has private functions with names as common as `insert`.
        if function.kind == FunctionKind::Resolver || self.toolchain && !function.exported {
            return;
        }
        let excluded = self.excluded(&function.names);
        if let Some((pattern, name)) = self.atomic_match(&function.names)
            && !excluded
            && !(pattern.text().starts_with('*') && self.ownership.is_library(function))
        {
            if !pattern.text().starts_with('*') {
                self.ownership.claim(function);
            }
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
            // gcc split this part off. The call was already counted at the function's real entry.
            FunctionKind::Part if special.role != Role::Ignored => {}
            FunctionKind::Clone if takes_object => self.found.warnings.push(format!(
                "the compiler made a copy of `{}` with other arguments, and calls to it are not seen; \
                 declare it __attribute__((noipa))",
                special.name
            )),
            _ => self.found.special.push(special),
        }
    }

    /// Adds what the annotations of `atomsan.h` declare.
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
        let system = self.module.is_installed();
        let no_patterns = self.config.patterns().next().is_none();
        if self.toolchain || no_patterns || system && self.found.matched.is_empty() {
            return;
        }
        let all = Index::new(self.config.patterns());
        let is_named = |name: &Name| {
            all.candidates(std::slice::from_ref(name))
                .iter()
                .any(|it| it.matches(name))
        };
        for function in self.module.inlined_functions(is_named) {
            let names = std::slice::from_ref(&function.name);
            let excluded = self.excluded(names);
            if let Some((pattern, name)) = self.atomic_match(names)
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
        for pattern in patterns.iter().filter(|it| it.may_match_in(self.module)) {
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
