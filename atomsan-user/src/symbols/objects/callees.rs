//! Which function a call reaches, and what is known of the runtime's and the C library's.

use std::collections::HashMap;
use std::ops::Range;

use atomsan_common::model::{CALLS, Meaning, meaning_of};
use iced_x86::{FlowControl, Mnemonic};

use super::value::{Term, Value};
use crate::symbols::{Module, decode};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Callee {
    /// Its vaddr, if it is in the caller's module.
    pub entry: Option<u64>,
    /// Empty if it is not known.
    pub symbol: String,
}

/// A module's global offset table.
pub struct Slots {
    imported: HashMap<u64, String>,
    local: HashMap<u64, u64>,
}

impl Slots {
    pub fn of(module: &Module) -> Self {
        let imported = module.import_slots().into_iter();
        Self {
            imported: imported.map(|(slot, name)| (slot, name.into())).collect(),
            local: module.local_slots().collect(),
        }
    }

    pub fn value(&self, slot: u64) -> Option<Value> {
        match self.imported.contains_key(&slot) {
            true => Some(Term::Import(slot).into()),
            false => Some(Value::constant(*self.local.get(&slot)? as i64)),
        }
    }

    pub fn callee(&self, module: &Module, target: Value) -> Callee {
        let vaddr = target.as_constant().map(|it| it as u64);
        let slot = match target.base() {
            Some(Term::Import(slot)) => Some(slot),
            _ => vaddr.and_then(|vaddr| stub_slot(module, vaddr)),
        };
        if let Some(symbol) = slot.and_then(|slot| self.imported.get(&slot)) {
            // A shared library calls its own exported functions through the table too.
            let own = (!module.imports(symbol)).then(|| module.lookup(symbol).pop());
            return Callee {
                entry: own.flatten().map(|export| export.vaddr),
                symbol: symbol.clone(),
            };
        }
        let function = vaddr.and_then(|vaddr| module.function_at(vaddr));
        Callee {
            entry: vaddr,
            symbol: function.map_or("", |it| it.names[0].symbol()).into(),
        }
    }
}

/// The slot that the code at `vaddr` jumps through, if it does nothing else.
fn stub_slot(module: &Module, vaddr: u64) -> Option<u64> {
    let jump = decode(module, vaddr..u64::MAX).find(|it| it.mnemonic() != Mnemonic::Endbr64)?;
    let is_stub = jump.flow_control() == FlowControl::IndirectBranch;
    (is_stub && jump.is_ip_rel_memory_operand()).then(|| jump.ip_rel_memory_address())
}

/// The code of the function around `vaddr`, the part with its entry first.
pub fn pieces(module: &Module, vaddr: u64) -> Option<Vec<Range<u64>>> {
    match module.function_at(vaddr) {
        Some(function) => Some(function.pieces().cloned().collect()),
        None => Some(vec![module.unwind_range(vaddr)?]),
    }
}

/// Where a function that makes an event is given the event's object.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Operand {
    pub argument: usize,
    /// How many bytes it touches. The event may be at any of them.
    pub width: u64,
}

impl Callee {
    pub fn operand(&self) -> Option<Operand> {
        let (argument, width) = match self.symbol.strip_prefix("__tsan_") {
            Some(hook) if hook.starts_with("atomic") || hook.starts_with("vptr") => (0, 1),
            Some(hook) => {
                let width = hook.rsplit_once("read").or(hook.rsplit_once("write"))?.1;
                (0, width.parse().ok()?)
            }
            None => {
                let symbol = self.symbol.trim_start_matches("__");
                let is_c = CALLS.iter().any(|call| call.symbol == symbol);
                match meaning_of(symbol)? {
                    Meaning::ConditionWait if is_c => (1, 1),
                    Meaning::BarrierWait => (0, 1),
                    meaning if meaning.is_lock_operation() => (0, 1),
                    _ => return None,
                }
            }
        };
        Some(Operand { argument, width })
    }

    pub fn copies_memory(&self) -> bool {
        let name = self.symbol.trim_start_matches("__tsan_");
        ["memcpy", "memmove"].contains(&name)
    }

    /// Whether it leaves the program's pointers as they are.
    pub fn keeps_pointers(&self) -> bool {
        match self.symbol.strip_prefix("__tsan_") {
            Some(hook) => !hook.starts_with("atomic64") && !hook.starts_with("mem"),
            None => self.operand().is_some(),
        }
    }

    pub fn never_returns(&self) -> bool {
        const NAMES: &str = "abort exit _exit __assert_fail __stack_chk_fail _Unwind_Resume \
            __cxa_throw __cxa_rethrow __clang_call_terminate _ZSt9terminatev";
        const PARTS: [&str; 4] = [
            "__throw_",
            "4core9panicking",
            "13unwrap_failed",
            "13expect_failed",
        ];
        NAMES.split(' ').any(|name| name == self.symbol)
            || PARTS.iter().any(|part| self.symbol.contains(part))
    }
}
