//! The calls that the runtime must redirect, because their callees have no hooks.

use std::collections::HashMap;

use atomsan_common::channel::{Hook, Operand, Range};
use atomsan_common::model::{is_operator_delete, is_operator_new};
use iced_x86::{Code, FlowControl, InstructionInfoFactory, OpAccess, OpKind, Register};

use super::plan::Plan;
use crate::config::{Resolution, Resolver, Role};
use crate::library::{STACK_SWITCHES, synchronises};
use crate::symbols::{Function, Loaded, Module, Name, decode};

const PANIC: &str = "rust_panic";

/// Each symbol with the hook for its calls.
type Wanted<'a> = HashMap<&'a str, Hook>;

/// The ranges are in vaddrs.
fn hooks_for(
    module: &Module,
    wanted: &Wanted,
    is_hooked: impl Fn(u64, Hook) -> bool,
) -> Vec<Range> {
    let (symbols, hooks): (Vec<&str>, Vec<Hook>) =
        wanted.iter().map(|(symbol, hook)| (*symbol, *hook)).unzip();
    let branches = (!symbols.is_empty()).then(|| module.branches_to(&symbols));
    let branches = branches
        .into_iter()
        .flatten()
        .filter(|it| is_hooked(it.end - 1, hooks[it.symbol]));
    branches
        .map(|it| hooks[it.symbol].at(it.end - 4..it.end, it.is_indirect))
        .collect()
}

/// The functions that the config calls a lock or a wait.
fn configured(resolution: &Resolution) -> impl Iterator<Item = (&Function, Hook)> {
    resolution
        .special
        .iter()
        .filter_map(|special| match special.role {
            Role::Acquire { argument, .. } | Role::Release { argument } => {
                Some((&special.function, Hook::Synchronise(argument)))
            }
            Role::Wait => Some((&special.function, Hook::Synchronise(0))),
            _ => None,
        })
}

fn by_symbol(symbol: &str) -> Option<Hook> {
    match symbol {
        _ if is_operator_new(symbol) => Some(Hook::New),
        _ if is_operator_delete(symbol) => Some(Hook::Delete),
        _ => STACK_SWITCHES
            .split(' ')
            .any(|it| it == symbol)
            .then_some(Hook::SwitchStack),
    }
}

/// For the calls of an instrumented module to functions that it has itself.
pub(super) fn within(module: &Module, resolution: &Resolution, plan: &Plan) -> Vec<Range> {
    let lacks_hooks = |vaddr: u64| plan.lacks_hooks(module, vaddr);
    let mut wanted = Wanted::new();
    for function in module.functions() {
        for name in &function.names {
            let lock = || {
                (lacks_hooks(function.entry())
                    && synchronises(name)
                    && plan.is_prebuilt(module, function.entry()))
                .then_some(Hook::Synchronise(0))
            };
            // The standard library keeps this function whole, for debuggers to stop at.
            let panic = || {
                let is_panic = name.symbol().contains(PANIC) && name.display().ends_with(PANIC);
                is_panic.then_some(Hook::Panic)
            };
            wanted.extend(
                by_symbol(name.symbol())
                    .or_else(lock)
                    .or_else(panic)
                    .map(|hook| (name.symbol(), hook)),
            );
        }
    }
    let configured = configured(resolution).filter(|(function, _)| lacks_hooks(function.entry()));
    wanted.extend(configured.map(|(function, hook)| (function.names[0].symbol(), hook)));
    // How prebuilt code uses its own locks is its own affair.
    hooks_for(module, &wanted, |vaddr, hook| {
        !matches!(hook, Hook::Synchronise(_)) || !plan.is_prebuilt(module, vaddr)
    })
}

/// For the calls of `module` to functions that others among `all` have.
pub(super) fn imported(module: &Module, all: &[Loaded], resolver: &Resolver) -> Vec<Range> {
    let is_instrumented =
        |module: &Module| module.is_instrumented() && !module.is_toolchain_library();
    let others = || {
        all.iter()
            .map(|it| &it.module)
            .filter(|it| !it.is_toolchain_library())
    };
    let definer =
        |symbol: &str| others().find(|it| it.path() != module.path() && it.exports(symbol));
    let mut wanted = Wanted::new();
    for (_, symbol) in module.import_slots() {
        let lock = || {
            let is_named =
                !resolver.config().locks.is_empty() || !resolver.config().wait_functions.is_empty();
            let by_convention =
                synchronises(&Name::from_symbol(symbol)).then_some(Hook::Synchronise(0));
            let library = (is_named || by_convention.is_some()).then(|| definer(symbol))?;
            let resolution = resolver.resolve(library.filter(|it| !is_instrumented(it))?);
            let mut named = configured(&resolution)
                .filter(|(it, _)| it.names.iter().any(|name| name.symbol() == symbol));
            named.next().map(|(_, hook)| hook).or(by_convention)
        };
        let hook = by_symbol(symbol).filter(|_| definer(symbol).is_some());
        wanted.extend(
            hook.or_else(|| is_instrumented(module).then(lock)?)
                .map(|hook| (symbol, hook)),
        );
    }
    hooks_for(module, &wanted, |_, _| true)
}

/// Where the function that resumes a coroutine has its argument when it tells the runtime of its
/// entry. `entries` are the ends of all such calls.
pub(super) fn frame(module: &Module, function: &Function, entries: &[u64]) -> Option<Range> {
    let number = |register: Register| register.number() as u8;
    let mut places = vec![Operand::Register(number(Register::RDI))];
    let mut info = InstructionInfoFactory::new();
    for instruction in decode(module, function.body.clone()) {
        let end = instruction.next_ip();
        if entries.binary_search(&end).is_ok() {
            let is_indirect = instruction.code() == Code::Call_rm64;
            return Some(Hook::Frame(*places.first()?).at(end - 4..end, is_indirect));
        } else if instruction.flow_control() != FlowControl::Next {
            return None;
        }
        let operand = |index: u32| match instruction.op_kind(index) {
            OpKind::Register => Some(Operand::Register(number(instruction.op_register(index)))),
            OpKind::Memory if instruction.memory_index() == Register::None => {
                Some(Operand::Memory {
                    base: number(instruction.memory_base()),
                    offset: i16::try_from(instruction.memory_displacement64() as i64).ok()?,
                })
            }
            _ => None,
        };
        let is_move = matches!(instruction.code(), Code::Mov_r64_rm64 | Code::Mov_rm64_r64);
        let copy = is_move.then(|| {
            operand(1)
                .filter(|from| places.contains(from))
                .and(operand(0))
        });
        for used in info.info(&instruction).used_registers() {
            if used.access() != OpAccess::Read && used.register().is_gpr() {
                let written = number(used.register().full_register());
                places.retain(
                    |&(Operand::Register(base) | Operand::Memory { base, .. })| base != written,
                );
            }
        }
        places.extend(copy.flatten());
    }
    None
}
