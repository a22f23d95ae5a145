//! Which instructions of one module to probe, and what each means.

pub mod allocator;
pub mod library;
mod step;

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;

use atomsan_common::model::LockKind;
use atomsan_common::probe::{Cookie, Operand, action};

pub use allocator::Allocator;
pub use step::{Purpose, Step};

use super::x86::{self, BeforeProbe, Entry, Exit, Imports};
use crate::config::{Resolution, Role};
use crate::symbols::{Function, MarkKind, Module};

/// musl's blocking locks call these. A hit there would be taken as proof that the thread has got
/// its lock, so outside glibc they get no probes.
const CALLED_WHILE_BLOCKED: &str = "pthread_mutex_trylock pthread_mutex_timedlock \
    pthread_rwlock_tryrdlock pthread_rwlock_timedrdlock pthread_rwlock_trywrlock pthread_rwlock_timedwrlock";

/// One probe.
#[derive(Clone, Debug)]
pub struct Probe {
    pub vaddr: u64,
    pub steps: Vec<Step>,
    /// Whether the return address is at the record's stack pointer. It is not at a mark.
    pub frameless: bool,
    /// Whether the kernel single-steps its instruction, which costs far more than emulating it.
    pub is_stepped: bool,
    depth: u8,
    operand: Option<Operand>,
    mangled: bool,
}

impl Probe {
    pub fn cookie(&self, gate: u32, index: usize) -> Cookie {
        let enters = self.steps.iter().any(|step| matches!(step, Step::Enter(_)));
        let jumps = matches!(self.steps.last(), Some(Step::TailCall(_)));
        Cookie {
            gate,
            site: index as u32,
            action: match self.steps[..] {
                _ if enters && jumps => action::ENTER_AND_TAIL_CALL,
                _ if jumps => action::TAIL_CALL,
                _ if enters => action::ENTER,
                _ if self.mangled => action::LONGJMP,
                [Step::Return] => action::RETURN,
                _ => action::REPORT,
            },
            operand: self.operand.unwrap_or_default(),
            depth: self.depth,
        }
    }

    /// Whether the probe's operand is the memory behind its register.
    pub fn loads(&self) -> bool {
        self.operand.is_some_and(|operand| operand.load.is_some())
    }
}

/// Whose implementation of the pthread functions a module has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CLibrary {
    Glibc,
    /// Such as musl. Its types are laid out differently, and some of its locking is not seen.
    Other,
}

#[derive(Debug, Default)]
pub struct Plan {
    pub probes: Vec<Probe>,
    /// The names of its transactions.
    pub labels: Vec<String>,
    /// The vaddrs of the objects that the config ignores.
    pub ignored: Vec<Range<u64>>,
    /// The vaddrs of locks that the C library, the dynamic linker and the unwinder keep to themselves.
    pub private: Vec<Range<u64>>,
    /// In vaddrs.
    pub allocator: Allocator,
    /// Set if the module's pthread functions are probed.
    pub c_library: Option<CLibrary>,
    /// The vaddrs of probed functions that call one another, as musl's condition wait calls its
    /// lock and unlock. Only the outer call counts.
    pub nesting: Vec<Range<u64>>,
    /// Whether the config or `atomsan.h` names anything in the module.
    pub is_configured: bool,
    /// Functions that should have been probed and cannot be.
    pub unprobed: Vec<String>,
    /// Functions that may touch a watched variable before the first instruction that takes a probe.
    pub probed_late: Vec<String>,
}

impl Plan {
    /// With `watching`, no memory access may come before the probe on a function's entry.
    pub fn new(module: &Module, resolution: &Resolution, watching: bool) -> Self {
        let mut known = library::functions(module);
        let of_c_library = known
            .iter()
            .filter(|it| !matches!(it.step, Step::Synchronise | Step::SwitchStack));
        let entries: Vec<_> = of_c_library.map(|function| function.entry).collect();
        let c_library = c_library(module, &entries);
        if c_library == Some(CLibrary::Other) {
            let symbols = CALLED_WHILE_BLOCKED.split_whitespace();
            let inner: Vec<_> = symbols
                .filter_map(|it| library::entry(module, it))
                .collect();
            known.retain(|function| !inner.contains(&function.entry));
        }
        let nesting = entries
            .iter()
            .filter(|_| c_library == Some(CLibrary::Other));
        let nesting = nesting
            .filter_map(|&entry| x86::code_range(module, entry))
            .collect();
        let mut builder = Builder {
            module,
            imports: std::cell::OnceCell::new(),
            library: entries,
            by_vaddr: HashMap::new(),
            labels: HashMap::new(),
            plan: Self {
                ignored: resolution
                    .ignored_objects
                    .iter()
                    .map(|it| it.range.clone())
                    .collect(),
                private: library::private_data(module),
                allocator: Allocator::find(module, resolution),
                c_library,
                nesting,
                is_configured: resolution.has_atomic_blocks() || !resolution.special.is_empty(),
                ..Self::default()
            },
        };
        // What the config says of a function overrides its name.
        known.retain(|it| {
            it.step != Step::Synchronise
                || resolution
                    .special
                    .iter()
                    .all(|named| named.function.entry() != it.entry)
        });
        known
            .into_iter()
            .for_each(|function| builder.library_function(function));
        builder.user_functions(resolution, watching);
        builder.marks(resolution);
        builder.plan
    }
}

/// Whether every start and end of a call of `function` can be seen.
pub fn can_probe(module: &Module, imports: &Imports, function: &Function) -> bool {
    let pieces: Vec<_> = function.pieces().cloned().collect();
    is_entry(module, function)
        && x86::cheap_entry(module, &pieces, &[], BeforeProbe::Reads).is_some()
        && x86::exits(module, imports, &pieces, &[]).is_some()
}

/// Without symbols, the cold piece of a function looks like a function, but starts inside a frame.
fn is_entry(module: &Module, function: &Function) -> bool {
    x86::Rule::at(module, function.entry()).is_none_or(x86::Rule::is_frameless)
}

/// `probed` are the entries of the library functions that get probes.
fn c_library(module: &Module, probed: &[u64]) -> Option<CLibrary> {
    probed.first()?;
    let mut threads = ["pthread_create", "pthread_mutex_lock"].into_iter();
    threads.find(|symbol| library::entry(module, symbol).is_some_and(|it| probed.contains(&it)))?;
    let mut signs = ["gnu_get_libc_version", "__libc_setup_tls"].into_iter();
    let is_glibc = module.file_name().starts_with("libpthread")
        || signs.any(|symbol| library::entry(module, symbol).is_some());
    Some(if is_glibc {
        CLibrary::Glibc
    } else {
        CLibrary::Other
    })
}

fn may_be_watched(access: &x86::Access, resolution: &Resolution) -> bool {
    let mut watched = resolution.watches.iter().map(|variable| &variable.range);
    let overlaps =
        |bytes: &Range<u64>| watched.any(|it| it.start < bytes.end && bytes.start < it.end);
    access.exact.as_ref().is_none_or(overlaps)
}

/// A step, and the operand that it needs.
type Need = (Step, Option<Operand>);

struct Builder<'a> {
    module: &'a Module,
    imports: std::cell::OnceCell<Imports>,
    /// The entries of the known functions. Probing their returns would slow every lock.
    library: Vec<u64>,
    by_vaddr: HashMap<u64, usize>,
    labels: HashMap<String, u32>,
    plan: Plan,
}

impl Builder<'_> {
    fn library_function(&mut self, known: library::Known) {
        let body = x86::code_range(self.module, known.entry).map(|range| known.entry..range.end);
        let pieces = Vec::from_iter(body);
        let needs = vec![(known.step, Some(known.operand))];
        match self.function(&pieces, needs, known.before, false) {
            Some(probe) => self.plan.probes[probe].mangled = known.mangled,
            None => self
                .plan
                .unprobed
                .push(self.module.enclosing_name(known.entry)),
        }
    }

    fn user_functions(&mut self, resolution: &Resolution, watching: bool) {
        let before = match watching {
            true => BeforeProbe::Registers,
            false => BeforeProbe::Reads,
        };
        let mut functions: BTreeMap<u64, (&Function, Vec<Need>)> = BTreeMap::new();
        let atomic = resolution
            .atomic
            .iter()
            .map(|it| (&it.function, &it.name, None));
        let special = resolution
            .special
            .iter()
            .map(|it| (&it.function, &it.name, Some(it.role)));
        for (function, name, role) in atomic.chain(special) {
            let (_, needs) = functions
                .entry(function.entry())
                .or_insert((function, Vec::new()));
            needs.push(self.need(name, role));
        }
        for (function, needs) in functions.into_values() {
            let pieces: Vec<_> = function.pieces().cloned().collect();
            let probed = is_entry(self.module, function)
                .then(|| self.function(&pieces, needs, before, true));
            let Some(probe) = probed.flatten() else {
                self.plan.unprobed.push(function.name().into());
                continue;
            };
            let skipped = function.entry()..self.plan.probes[probe].vaddr;
            let mut accesses = x86::accesses_in(self.module, skipped);
            if watching && accesses.any(|access| may_be_watched(&access, resolution)) {
                self.plan.probed_late.push(function.name().into());
            }
        }
    }

    fn need(&mut self, name: &str, role: Option<Role>) -> Need {
        let with = |step, argument| (step, Some(x86::argument(argument)));
        match role {
            None => (Step::Enter(Purpose::Transaction(self.label(name))), None),
            Some(Role::RegionBegin { .. }) => (Step::Begin(self.label(name)), None),
            Some(Role::RegionEnd { .. }) => (Step::End, None),
            Some(Role::Ignored) => (Step::Enter(Purpose::Ignored), None),
            Some(Role::Acquire {
                argument,
                is_shared,
            }) => {
                let kind = if is_shared {
                    LockKind::Reader
                } else {
                    LockKind::Mutex
                };
                with(Step::Enter(Purpose::CustomLock(kind)), argument)
            }
            Some(Role::Wait) => with(Step::Synchronise, 0),
            Some(Role::Release { argument }) => with(Step::Enter(Purpose::CustomUnlock), argument),
            Some(Role::Access { kind, argument }) => with(Step::Access(kind), argument),
        }
    }

    /// Probes the entry, and every exit if a step needs them, or nothing. Returns the entry's probe.
    fn function(
        &mut self,
        pieces: &[Range<u64>],
        needs: Vec<Need>,
        before: BeforeProbe,
        tail_calls: bool,
    ) -> Option<usize> {
        let operands: Vec<_> = needs.iter().filter_map(|need| need.1).collect();
        let entry = x86::cheap_entry(self.module, pieces, &operands, before)?;
        let mut exits = Vec::new();
        if needs.iter().any(|need| matches!(need.0, Step::Enter(_))) {
            let imports = self.imports.get_or_init(|| Imports::of(self.module));
            let opaque = if tail_calls { &self.library[..] } else { &[] };
            exits = x86::exits(self.module, imports, pieces, opaque)?;
        }
        let probe = needs.into_iter().map(|need| self.add(entry, need)).min();
        for (vaddr, exit) in exits {
            let need = match exit {
                Exit::Return => (Step::Return, Some(x86::return_value())),
                _ if !tail_calls => continue,
                Exit::TailCall(target) => (Step::TailCall(Some(target)), None),
                Exit::IndirectJump(operand) => (Step::TailCall(None), operand),
            };
            self.add(Entry { vaddr, depth: 0 }, need);
        }
        probe
    }

    fn marks(&mut self, resolution: &Resolution) {
        for mark in &resolution.marks {
            let step = match mark.kind {
                MarkKind::Begin => Step::Begin(self.label(&mark.name)),
                MarkKind::End => Step::End,
            };
            // A function's own probe may be here already, if the mark is its first instruction.
            let alone = !self.by_vaddr.contains_key(&mark.vaddr);
            let probe = self.add(
                Entry {
                    vaddr: mark.vaddr,
                    depth: 0,
                },
                (step, None),
            );
            self.plan.probes[probe].frameless &= !alone;
        }
    }

    /// Steps at one instruction share a probe, since the kernel runs probes in no useful order.
    fn add(&mut self, Entry { vaddr, depth }: Entry, (step, operand): Need) -> usize {
        let probes = &mut self.plan.probes;
        let is_exit = matches!(step, Step::Return | Step::TailCall(_));
        let shared = self.by_vaddr.get(&vaddr).copied().filter(|&index| {
            is_exit
                || probes[index]
                    .operand
                    .zip(operand)
                    .is_none_or(|(old, new)| old == new)
        });
        let index = shared.unwrap_or_else(|| {
            probes.push(Probe {
                vaddr,
                steps: Vec::new(),
                frameless: true,
                is_stepped: x86::is_stepped_at(self.module, vaddr),
                depth,
                operand: None,
                mangled: false,
            });
            probes.len() - 1
        });
        self.by_vaddr.entry(vaddr).or_insert(index);
        let probe = &mut probes[index];
        // An exit can do without its operand.
        probe.operand = if is_exit {
            probe.operand.or(operand)
        } else {
            operand.or(probe.operand)
        };
        if !probe.steps.contains(&step) {
            probe.steps.push(step);
            probe.steps.sort_by_key(Step::rank);
        }
        index
    }

    fn label(&mut self, name: &str) -> u32 {
        *self.labels.entry(name.into()).or_insert_with(|| {
            self.plan.labels.push(name.into());
            self.plan.labels.len() as u32 - 1
        })
    }
}
