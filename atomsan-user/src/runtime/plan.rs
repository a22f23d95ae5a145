//! What the runtime must be told about one module, and what it will not be able to see there.

use std::cell::LazyCell;
use std::collections::{BTreeMap, HashMap, HashSet};
use std::ops::Range;
use std::sync::Mutex;

use atomsan_common::channel::{self, role};
use atomsan_common::model::{self, is_allocator};

use super::{hooks, markers, unhooked};
use crate::config::{Pattern, Resolution, Role, Special};
use crate::imports;
use crate::library::STACK_SWITCHES;
use crate::symbols::{MarkKind, Module, Ownership, TaskPart, is_library_frame};
use crate::toolchain::SyncOnly;

/// Vaddrs with their roles.
#[derive(Clone)]
pub(super) struct Code {
    pub range: Range<u64>,
    pub roles: u32,
    /// The name of the transactions that open here.
    pub label: Option<String>,
}

/// A transaction that the user asked for.
pub(super) struct Declared {
    pub name: String,
    /// `None` if `atomsan.h` asked.
    pub pattern: Option<Pattern>,
    /// Why the runtime cannot see it, or some copies of it.
    pub unseen: Option<&'static str>,
}

#[derive(Default)]
pub(super) struct Plan {
    /// Sorted and disjoint.
    pub code: Vec<Code>,
    pub ignored_objects: Vec<Range<u64>>,
    /// The calls of its own functions that the runtime must redirect.
    pub hooks: Vec<channel::Range>,
    /// The entry points of the functions that tell the runtime when they are entered, if any are known.
    pub instrumented: Option<HashSet<u64>>,
    /// Whether those have debug information.
    has_lines: bool,
    pub declared: Vec<Declared>,
    pub warnings: Vec<String>,
    /// Whether its regions can be set up only before the program starts.
    pub needs_one_thread: bool,
    pub forks: bool,
    pub sync_only: SyncOnly,
    /// One of its atomic tasks or its fibers, in words. Those share data with no synchronisation that
    /// the runtime sees, and yet with no data race.
    pub tasks: Option<String>,
    /// Why no run of this module can be seen whole.
    pub unhooked: Vec<String>,
    /// By vaddr, what runtimes have asked about. Each run of the program asks again.
    pub classified: Mutex<HashMap<u64, model::Code>>,
}

struct Planner<'a> {
    module: &'a Module,
    /// The functions that tell the runtime when they are entered, by entry point.
    instrumented: HashSet<u64>,
    /// Whether instrumented code was found at all. The large code model hides its calls.
    recognised: bool,
    code: BTreeMap<u64, Code>,
    plan: Plan,
}

const INLINED: &str = "was inlined";
const UNSEEN_REGION: &str = "begins a region whose ends cannot all be seen";
const UNINSTRUMENTED: &str = "is not instrumented";
const FIBER_SWITCHES: &str = "swapcontext setcontext __tsan_switch_to_fiber";
/// The hooks for a future's state and for the first word of a coroutine's frame.
const TASK_ACCESSES: [&str; 5] = [
    "__tsan_read1",
    "__tsan_write1",
    "__tsan_read8",
    "__tsan_write8",
    "__tsan_write16",
];

impl Plan {
    /// `is_sync_only` says whether the command leaves plain accesses unchecked.
    pub fn new(module: &Module, resolution: &Resolution, is_sync_only: bool) -> Self {
        let instrumented = module.is_instrumented() && !module.is_toolchain_library();
        let calls = if instrumented {
            module.calls_to(&["__tsan_func_entry"])
        } else {
            Vec::new()
        };
        let start = |call: &u64| Some(bounds(module, call - 1)?.start);
        let mut planner = Planner {
            module,
            instrumented: calls.iter().filter_map(start).collect(),
            recognised: !calls.is_empty() || !instrumented,
            code: BTreeMap::new(),
            plan: Self {
                sync_only: if instrumented {
                    SyncOnly::of(module)
                } else {
                    SyncOnly::No
                },
                ..Self::default()
            },
        };
        let mut code: Vec<_> = calls
            .iter()
            .filter_map(|call| bounds(module, call - 1))
            .collect();
        code.sort_by_key(|range| range.start);
        code.dedup();
        let leaves = if calls.is_empty() {
            Vec::new()
        } else {
            unhooked::leaves_without_hooks(module, &code)
        };
        planner.atomic(resolution, &leaves);
        planner.special(resolution);
        planner.regions(resolution);
        planner.library();
        planner.marks(resolution);
        planner.tasks(resolution);
        planner.inlined(resolution);
        let mut plan = planner.plan;
        plan.code = planner.code.into_values().collect();
        plan.instrumented = planner.recognised.then_some(planner.instrumented);
        if !calls.is_empty() {
            plan.has_lines = module.frames(calls[0]).iter().any(|it| it.file.is_some());
            let prebuilt = hooks::within(module, resolution, &plan);
            plan.hooks.extend(prebuilt);
        }
        let ignored = resolution.ignored_objects.iter().map(|it| it.range.clone());
        plan.ignored_objects = merged(ignored.chain(constants(module)).collect());
        if !calls.is_empty() {
            code.extend(leaves);
            let atomics_only = is_sync_only || plan.sync_only != SyncOnly::No;
            plan.unhooked
                .extend(unhooked::find(module, code, resolution, atomics_only));
        }
        let atomic_task = resolution.tasks.iter().find_map(|it| it.atomic.as_ref());
        let has_fibers = || {
            [STACK_SWITCHES, FIBER_SWITCHES]
                .iter()
                .any(|it| imports::uses(module, it))
        };
        plan.tasks = match atomic_task {
            Some(task) => Some(format!("the atomic task `{}`", task.name)),
            None => (instrumented && has_fibers())
                .then(|| format!("the fibers of {}", module.file_name())),
        };
        plan.forks = imports::forks(module);
        plan.warnings.extend_from_slice(&resolution.warnings);
        plan
    }

    /// Whether the function around `vaddr` has no hooks.
    pub fn lacks_hooks(&self, module: &Module, vaddr: u64) -> bool {
        let has_hooks = |known: &HashSet<u64>| {
            bounds(module, vaddr).is_some_and(|it| known.contains(&it.start))
        };
        !self.instrumented.as_ref().is_none_or(has_hooks)
    }

    /// Whether it lacks them because it is a library's. One of the user's own may just touch no memory.
    pub fn is_prebuilt(&self, module: &Module, vaddr: u64) -> bool {
        let is_foreign = || {
            let frame = module.frames(vaddr).pop().unwrap_or_default();
            frame.file.is_none() && self.has_lines
                || is_library_frame(frame.function.as_deref(), frame.file.as_deref(), None)
        };
        let has_none = self.instrumented.as_ref().is_some_and(HashSet::is_empty);
        has_none || self.lacks_hooks(module, vaddr) && is_foreign()
    }
}

/// They conflict with nothing, so provoking must not pause before them.
fn constants(module: &Module) -> Option<Range<u64>> {
    let (start, bytes) = module.section(".rodata")?;
    (!module.is_toolchain_library()).then(|| start..start + bytes.len() as u64)
}

/// The body of the function around `vaddr`, even in a stripped file.
fn bounds(module: &Module, vaddr: u64) -> Option<Range<u64>> {
    let marked = || {
        module
            .marks()
            .functions
            .iter()
            .find(|function| function.contains(vaddr))
    };
    let function = module.function_at(vaddr).or_else(marked);
    function
        .map(|function| function.body.clone())
        .or_else(|| module.unwind_range(vaddr))
}

impl Planner<'_> {
    fn sees(&self, entry: u64) -> bool {
        !self.recognised || self.instrumented.contains(&entry)
    }

    fn assign<'r>(
        &mut self,
        pieces: impl Iterator<Item = &'r Range<u64>>,
        roles: u32,
        label: Option<&str>,
    ) {
        for piece in pieces.filter(|piece| !piece.is_empty()) {
            let blank = Code {
                range: piece.clone(),
                roles: 0,
                label: None,
            };
            let code = self.code.entry(piece.start).or_insert(blank);
            code.roles |= roles;
            code.label = code.label.take().or(label.map(String::from));
        }
    }

    fn declare(&mut self, name: &str, pattern: Option<&Pattern>, unseen: Option<&'static str>) {
        self.plan.declared.push(Declared {
            name: name.into(),
            pattern: pattern.cloned(),
            unseen,
        });
    }

    fn warn_uninstrumented(&mut self, name: &str, effect: &str) {
        let file = self.module.file_name();
        self.plan.warnings.push(format!(
            "`{name}` in {file} is not instrumented, so {effect}: either it touches no memory, or \
             it was not compiled by `atomsan cc`"
        ));
    }

    /// `leaves` were instrumented, but got no hook.
    fn atomic(&mut self, resolution: &Resolution, leaves: &[Range<u64>]) {
        // Under --sync-only, that is every function that neither calls nor synchronises. Such a
        // function cannot be interrupted without a data race.
        let leaves = leaves
            .iter()
            .filter(|_| self.plan.sync_only != SyncOnly::No);
        let trivially_atomic: HashSet<_> = leaves.map(|body| body.start).collect();
        for atomic in &resolution.atomic {
            let (name, pattern) = (&atomic.name, atomic.pattern.as_ref());
            if self.sees(atomic.function.entry()) {
                self.assign(atomic.function.pieces(), role::ATOMIC, Some(name));
                self.declare(name, pattern, None);
            } else if !trivially_atomic.contains(&atomic.function.entry()) {
                self.declare(name, pattern, Some(UNINSTRUMENTED));
                // libc's is a namesake. If it is the only match, the verdict says so.
                if pattern.is_none_or(|it| !it.is_glob()) && !self.module.is_toolchain_library() {
                    self.warn_uninstrumented(name, "it is not checked");
                }
            }
        }
    }

    fn special(&mut self, resolution: &Resolution) {
        for special in &resolution.special {
            let roles = match special.role {
                Role::Acquire { .. } | Role::Release { .. } | Role::Wait => role::LOCK,
                Role::Ignored => role::IGNORED,
                // Its own loads and stores stand in for it, if they can be seen.
                Role::Access { .. } if !self.sees(special.function.entry()) => {
                    self.declare(&special.name, None, Some(UNINSTRUMENTED));
                    continue;
                }
                _ => continue,
            };
            if self.sees(special.function.entry()) {
                self.assign(special.function.pieces(), roles, None);
            }
        }
    }

    /// A region with an end that goes unseen would run on and raise false alarms, so it is left out.
    fn regions(&mut self, resolution: &Resolution) {
        let patch = |special: &Special| markers::patch(self.module, &special.function);
        let ends = resolution
            .special
            .iter()
            .filter_map(|special| Some((region_of(special.role)?, special)));
        let ends: Vec<_> = ends
            .map(|(region, special)| (region, special, patch(special)))
            .collect();
        let inlined = resolution
            .inlined
            .iter()
            .filter(|it| matches!(it.role, Some(Role::RegionEnd { .. })));
        let mut broken: HashSet<_> = inlined.filter_map(|it| region_of(it.role?)).collect();
        for (region, special, patch) in &ends {
            if patch.is_none() && !self.sees(special.function.entry()) {
                self.warn_uninstrumented(&special.name, "its region is not checked");
                broken.insert(*region);
            }
        }
        for (region, special, patch) in ends {
            let label = matches!(special.role, Role::RegionBegin { .. }).then_some(&*special.name);
            let roles = if label.is_some() {
                role::REGION_BEGIN
            } else {
                role::REGION_END
            };
            if let Some(name) = label {
                self.declare(
                    name,
                    None,
                    broken.contains(&region).then_some(UNSEEN_REGION),
                );
            }
            match patch {
                _ if broken.contains(&region) => {}
                Some(patch) => {
                    self.plan.needs_one_thread |= !patch.atomic;
                    self.assign([&patch.range].into_iter(), roles | role::EMPTY, label);
                }
                None => self.assign(special.function.pieces(), roles, label),
            }
        }
    }

    fn library(&mut self) {
        if self.instrumented.is_empty() {
            return;
        }
        let mut ownership = Ownership::new(self.module);
        for function in self.module.functions() {
            if self.instrumented.contains(&function.entry()) {
                let library = if ownership.is_library(function) {
                    role::LIBRARY
                } else {
                    0
                };
                let is_allocator = function
                    .names
                    .iter()
                    .any(|name| is_allocator(name.symbol()));
                let ignored = if is_allocator { role::IGNORED } else { 0 };
                if let roles @ 1.. = library | ignored {
                    self.assign(function.pieces(), roles, None);
                }
            }
        }
    }

    fn marks(&mut self, resolution: &Resolution) {
        const HOOK: &str = "__atomsan_begin";
        if resolution.marks.is_empty() {
            return;
        }
        let linked = self.module.imports(HOOK) || !self.module.lookup(HOOK).is_empty();
        for mark in resolution
            .marks
            .iter()
            .filter(|mark| mark.kind == MarkKind::Begin)
        {
            let body =
                bounds(self.module, mark.vaddr).filter(|body| linked && self.sees(body.start));
            self.declare(&mark.name, None, body.is_none().then_some(UNINSTRUMENTED));
            if body.is_none() {
                self.warn_uninstrumented(&mark.name, "its marks are not seen");
            }
            self.assign(body.iter(), 0, Some(&mark.name));
        }
        // After inlining, one function can hold the marks of several.
        for call in self.module.calls_to(&[HOOK]) {
            let next = resolution.marks.iter().find(|mark| mark.vaddr == call);
            let name = next.map_or_else(
                || self.module.enclosing_name(call - 1),
                |mark| mark.name.clone(),
            );
            self.set_apart(call - 1..call + 1, name);
        }
    }

    fn tasks(&mut self, resolution: &Resolution) {
        let module = self.module;
        let entries = LazyCell::new(|| module.calls_to(&["__tsan_func_entry"]));
        let blind = self.tasks_without_hooks(resolution);
        for task in resolution
            .tasks
            .iter()
            .filter(|it| !blind.contains(&it.function.entry()))
        {
            let mut roles = match task.part {
                TaskPart::Poll | TaskPart::PollBlock => role::POLL,
                TaskPart::Drop => role::POLL | role::DROP,
                TaskPart::Ramp => role::RAMP,
                TaskPart::Resume => role::RESUME,
                TaskPart::Destroy => role::RESUME | role::DROP,
            };
            let hook = (roles & role::RESUME != 0)
                .then(|| hooks::frame(self.module, &task.function, &entries));
            self.plan.hooks.extend(hook.flatten());
            if let Some(atomic) = task.atomic.as_ref().filter(|_| roles & role::DROP == 0) {
                roles |= role::ATOMIC_TASK;
                let is_seen = self.sees(task.function.entry());
                self.declare(
                    &atomic.name,
                    atomic.pattern.as_ref(),
                    (!is_seen).then_some(UNINSTRUMENTED),
                );
                if is_seen && hook == Some(None) {
                    self.plan.unhooked.push(format!(
                        "the coroutine `{}` cannot be followed, since its code does not show where its frame is; build with -O1",
                        atomic.name
                    ));
                }
            }
            let label = task.atomic.as_ref().map(|atomic| atomic.name.as_str());
            self.assign(task.function.pieces(), roles, label);
        }
    }

    /// The runtime tells one task from another by its plain accesses. Gives the entry points of the
    /// steps that were compiled without hooks on those, and so cannot be followed.
    fn tasks_without_hooks(&self, resolution: &Resolution) -> HashSet<u64> {
        if self.plan.sync_only == SyncOnly::No || resolution.tasks.is_empty() {
            return HashSet::new();
        }
        let mut accesses = self.module.calls_to(&TASK_ACCESSES);
        accesses.sort_unstable();
        let has_hook = |piece: &Range<u64>| {
            let next = accesses.partition_point(|&end| end <= piece.start);
            accesses.get(next).is_some_and(|&end| end <= piece.end)
        };
        // Every step that can suspend or finish touches its state. One that only destroys may not.
        let needs_hooks = |part| !matches!(part, TaskPart::Drop | TaskPart::Destroy);
        (resolution.tasks.iter())
            .filter(|it| needs_hooks(it.part) && !it.function.pieces().any(has_hook))
            .map(|it| it.function.entry())
            .collect()
    }

    /// Gives a few bytes a label of their own.
    fn set_apart(&mut self, range: Range<u64>, label: String) {
        let around = self
            .code
            .range(..=range.start)
            .next_back()
            .map(|(_, code)| code.clone());
        let around = around.filter(|code| range.start < code.range.end);
        let around = around.unwrap_or(Code {
            range: range.clone(),
            roles: 0,
            label: None,
        });
        let parts = [
            Code {
                range: around.range.start..range.start,
                ..around.clone()
            },
            Code {
                range: range.end..around.range.end,
                ..around.clone()
            },
            Code {
                range,
                roles: around.roles,
                label: Some(label),
            },
        ];
        let parts = parts.into_iter().filter(|part| !part.range.is_empty());
        self.code.extend(parts.map(|part| (part.range.start, part)));
    }

    fn inlined(&mut self, resolution: &Resolution) {
        for inlined in &resolution.inlined {
            match inlined.role {
                None => self.declare(&inlined.name, Some(&inlined.pattern), Some(INLINED)),
                Some(Role::RegionBegin { .. }) => self.declare(&inlined.name, None, Some(INLINED)),
                Some(_) => {}
            }
        }
        self.plan.warnings.extend(resolution.inlining_warnings());
        // Nothing inlines `main`, and the one that rustc generates has no debug information.
        let mut named =
            (resolution.atomic.iter()).filter(|it| it.pattern.is_some() && it.name != "main");
        let is_blind = |entry| self.sees(entry) && !self.module.shows_inlining_at(entry);
        if let Some(atomic) = named.find(|it| is_blind(it.function.entry())) {
            self.plan.warnings.push(format!(
                "`{}` in {} lacks full debug information, so a copy that the compiler inlined \
                 would go unchecked and unnoticed; build with -g, and without -gsplit-dwarf",
                atomic.name,
                self.module.file_name()
            ));
        }
    }
}

fn region_of(role: Role) -> Option<usize> {
    match role {
        Role::RegionBegin { region } | Role::RegionEnd { region } => Some(region),
        _ => None,
    }
}

/// Sorts `ranges` and joins those that overlap.
fn merged(mut ranges: Vec<Range<u64>>) -> Vec<Range<u64>> {
    ranges.sort_by_key(|range| range.start);
    let mut merged: Vec<Range<u64>> = Vec::new();
    for range in ranges {
        match merged.last_mut() {
            Some(last) if range.start <= last.end => last.end = last.end.max(range.end),
            _ => merged.push(range),
        }
    }
    merged
}
