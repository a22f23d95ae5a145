//! Where calls and jumps go, through the procedure linkage table too.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use iced_x86::{FlowControl, Instruction};

use super::{branch_target, decode, decode_from, instruction_before, is_landing_mark};
use crate::symbols::Module;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum BranchTarget {
    /// A vaddr in the same module.
    Local(u64),
    /// A symbol of another module.
    Import(Arc<str>),
    /// A linker's stub for one of the C library's ifuncs, in a static executable.
    Stub,
}

/// The symbol behind each slot of a module's global offset table.
pub struct Imports(HashMap<u64, BranchTarget>);

impl Imports {
    pub fn of(module: &Module) -> Self {
        let exported = module
            .functions()
            .iter()
            .filter(|function| function.exported);
        let own: HashMap<_, _> = exported
            .flat_map(|function| {
                function
                    .names
                    .iter()
                    .map(|name| (name.symbol(), function.entry()))
            })
            .collect();
        let slots = module.import_slots().into_iter().map(|(slot, symbol)| {
            // A shared library calls its own exported functions through the table too.
            let local = own.get(symbol).copied().map(BranchTarget::Local);
            (
                slot,
                local.unwrap_or_else(|| BranchTarget::Import(symbol.into())),
            )
        });
        Self(slots.collect())
    }

    /// Where a call or jump goes, if that is fixed.
    pub(super) fn target(&self, module: &Module, branch: &Instruction) -> Option<BranchTarget> {
        let Some(vaddr) = branch_target(branch) else {
            return self.0.get(&slot(branch)?).cloned();
        };
        let first = decode_from(module, vaddr).find(|it| !is_landing_mark(it));
        let jump = first.filter(|it| it.flow_control() == FlowControl::IndirectBranch);
        Some(match jump.as_ref().and_then(slot) {
            Some(slot) if is_stub(module, vaddr) => {
                self.0.get(&slot).cloned().unwrap_or(BranchTarget::Stub)
            }
            _ => BranchTarget::Local(vaddr),
        })
    }
}

fn slot(branch: &Instruction) -> Option<u64> {
    (branch.is_ip_rel_memory_operand()).then(|| branch.ip_rel_memory_address())
}

fn is_stub(module: &Module, vaddr: u64) -> bool {
    let tables = [".plt", ".plt.sec", ".plt.got", ".iplt"].into_iter();
    let mut tables = tables.filter_map(|name| module.section(name));
    tables.any(|(start, bytes)| vaddr.wrapping_sub(start) < bytes.len() as u64)
}

/// The target of the call that returns to `vaddr`, unless it goes through a pointer.
pub fn call_before(module: &Module, imports: &Imports, vaddr: u64) -> Option<BranchTarget> {
    let call = instruction_before(module, vaddr)?;
    let is_call = call.is_call_near() || call.is_call_near_indirect();
    imports.target(module, &call).filter(|_| is_call)
}

/// A call, or a jump out of its piece of code.
pub struct Reference {
    pub vaddr: u64,
    pub target: BranchTarget,
    pub is_call: bool,
}

pub fn references<'a>(
    module: &'a Module,
    imports: &'a Imports,
    piece: &'a Range<u64>,
) -> impl Iterator<Item = Reference> + 'a {
    let leaves = |it: &Instruction| {
        it.flow_control() != FlowControl::Next
            && branch_target(it).is_none_or(|target| !piece.contains(&target))
    };
    decode(module, piece.clone())
        .filter(leaves)
        .filter_map(|it| {
            Some(Reference {
                vaddr: it.ip(),
                target: imports.target(module, &it)?,
                is_call: matches!(
                    it.flow_control(),
                    FlowControl::Call | FlowControl::IndirectCall
                ),
            })
        })
}
