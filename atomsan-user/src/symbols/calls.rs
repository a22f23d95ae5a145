//! Where a module calls a function.
//!
//! Decoding all the code of a large binary would delay its start. So this first looks for four
//! bytes that, read as a displacement, lead to the function, and decodes only the code around them.

use std::collections::HashMap;
use std::ops::Range;

use iced_x86::{Code, Decoder, DecoderOptions, FlowControl, Instruction, OpKind};

use super::elf::Elf;
use super::{Module, Name};

/// Where linkers put the stubs of the procedure linkage table.
const STUB_SECTIONS: [&str; 4] = [".plt", ".plt.sec", ".plt.got", ".iplt"];
/// Of a branch with a 32-bit displacement, not counting optional prefixes.
const BRANCH_LENGTHS: [u64; 2] = [5, 6];

/// The instructions that start in `range`.
pub fn decode(module: &Module, range: Range<u64>) -> impl Iterator<Item = Instruction> {
    let bytes = module.bytes_from(range.start).unwrap_or_default();
    let decoder = Decoder::with_ip(64, bytes, range.start, DecoderOptions::NONE);
    decoder
        .into_iter()
        .take_while(move |it| it.ip() < range.end)
}

/// The vaddrs of `symbols`, and of the slots of the GOT that hold them.
fn targets(module: &Module, binary: &Elf, symbols: &[&str]) -> Vec<u64> {
    let defined = symbols.iter().flat_map(|symbol| module.lookup(symbol));
    let mut wanted: Vec<u64> = defined.map(|export| export.vaddr).collect();
    wanted.extend(binary.slots_holding(&wanted));
    let imported = module.import_slots().into_iter();
    wanted.extend(imported.filter_map(|(slot, name)| symbols.contains(&name).then_some(slot)));
    wanted
}

/// The end of each call or tail call to one of `symbols`: direct, or through the PLT or the GOT.
pub(super) fn find(module: &Module, binary: &Elf, symbols: &[&str]) -> Vec<u64> {
    let mut wanted = targets(module, binary, symbols);
    if wanted.is_empty() {
        return Vec::new();
    }
    let tables = STUB_SECTIONS.iter().filter_map(|name| module.section(name));
    let tables: Vec<_> = tables
        .map(|(start, code)| start..start.saturating_add(code.len() as u64))
        .collect();
    for table in &tables {
        wanted.extend(stubs(module, table.clone(), &wanted));
    }

    let mut calls = Vec::new();
    for (start, code) in binary.code_sections() {
        if !tables.iter().any(|table| table.start == start) {
            calls.extend(displacements(start, code, &wanted));
        }
    }
    calls.sort_unstable();
    let mut boundary = 0;
    calls.retain(|&end| {
        let branch = instruction_before(module, end, &mut boundary);
        branch.is_some_and(|it| destination(&it).is_some_and(|to| wanted.contains(&to)))
    });
    calls
}

/// An instruction that ends in the displacement by which a function is called.
#[derive(Clone, Copy, Debug)]
pub struct Branch {
    pub end: u64,
    /// Whether the displacement leads to a slot of the GOT, and not to the function.
    pub is_indirect: bool,
    /// Which of the symbols it is for.
    pub symbol: usize,
}

impl Module {
    /// What to change so that calls of `symbols` go elsewhere. One jump in the PLT stands for all
    /// the calls that go through it.
    pub fn branches_to(&self, symbols: &[&str]) -> Vec<Branch> {
        let binary = self.binary();
        let mut wanted = HashMap::new();
        for (index, symbol) in symbols.iter().enumerate() {
            wanted.extend(self.lookup(symbol).iter().map(|it| (it.vaddr, index)));
        }
        let defined: Vec<_> = wanted.keys().copied().collect();
        for slot in binary.slots_holding(&defined) {
            let holds = |vaddr: &&u64| binary.slots_holding(&[**vaddr]).contains(&slot);
            let index = defined.iter().find(holds).map(|vaddr| wanted[vaddr]);
            wanted.extend(index.map(|index| (slot, index)));
        }
        let imported = self.import_slots().into_iter();
        wanted.extend(
            imported.filter_map(|(slot, name)| {
                Some((slot, symbols.iter().position(|it| *it == name)?))
            }),
        );

        let vaddrs: Vec<_> = wanted.keys().copied().collect();
        let sections = binary.code_sections().filter(|_| !vaddrs.is_empty());
        let mut ends: Vec<_> = sections
            .flat_map(|(start, code)| displacements(start, code, &vaddrs))
            .collect();
        ends.sort_unstable();
        let mut boundary = 0;
        let branch = |end: u64| {
            let instruction = instruction_before(self, end, &mut boundary)?;
            let to = destination(&instruction).or_else(|| loads_callee(self, &instruction))?;
            let is_indirect =
                instruction.is_ip_rel_memory_operand() && instruction.code() != Code::Lea_r64_m;
            Some(Branch {
                end,
                is_indirect,
                symbol: *wanted.get(&to)?,
            })
        };
        ends.into_iter().filter_map(branch).collect()
    }

    /// The symbol that the call which returns to `vaddr` names, and whether another module has it.
    pub fn callee(&self, vaddr: u64) -> Option<(Name, bool)> {
        let mut to = destination(&instruction_before(self, vaddr, &mut 0)?)?;
        if let Some(function) = self.function_at(to).filter(|it| it.entry() == to) {
            return Some((function.names[0].clone(), false));
        }
        if self.binary().is_code(to) {
            let mut stub =
                decode(self, to..to + 16).filter(|it| it.flow_control() != FlowControl::Next);
            to = destination(&stub.next()?)?;
        }
        let mut slots = self.import_slots().into_iter();
        slots
            .find(|(slot, _)| *slot == to)
            .map(|(_, symbol)| (Name::from_symbol(symbol), true))
    }
}

/// Unoptimised code loads a function's address into a register, and soon calls that.
fn loads_callee(module: &Module, load: &Instruction) -> Option<u64> {
    let is_load = matches!(load.code(), Code::Mov_r64_rm64 | Code::Lea_r64_m)
        && load.is_ip_rel_memory_operand();
    let mut following = decode(module, load.next_ip()..load.next_ip() + 64);
    let branch = following.find(|it| it.flow_control() != FlowControl::Next)?;
    let is_called =
        branch.code() == Code::Call_rm64 && branch.op0_register() == load.op0_register();
    (is_load && is_called).then(|| load.ip_rel_memory_address())
}

/// Where a direct call or jump goes, or the slot from which an indirect one reads that.
fn destination(branch: &Instruction) -> Option<u64> {
    match branch.code() {
        Code::Call_rm64 | Code::Jmp_rm64 => branch
            .is_ip_rel_memory_operand()
            .then(|| branch.ip_rel_memory_address()),
        _ => (branch.op0_kind() == OpKind::NearBranch64).then(|| branch.near_branch64()),
    }
}

/// The instructions of `table` from which control runs straight to a jump through one of `slots`.
fn stubs(module: &Module, table: Range<u64>, slots: &[u64]) -> Vec<u64> {
    let (mut found, mut stub) = (Vec::new(), Vec::new());
    for instruction in decode(module, table) {
        stub.push(instruction.ip());
        if destination(&instruction).is_some_and(|slot| slots.contains(&slot)) {
            found.append(&mut stub);
        } else if instruction.flow_control() != FlowControl::Next {
            stub.clear();
        }
    }
    found
}

/// The end of every four bytes of `code` that lead from there to one of `wanted`.
fn displacements(start: u64, code: &[u8], wanted: &[u64]) -> Vec<u64> {
    // One look-up by the low bits dismisses nearly every position.
    let mut low_bits = Box::new([false; 1 << 16]);
    for &vaddr in wanted {
        low_bits[vaddr as u16 as usize] = true;
    }
    let (mut found, mut end, mut window) = (Vec::new(), start, 0u32);
    for &byte in code {
        (end, window) = (end.wrapping_add(1), window >> 8 | (byte as u32) << 24);
        let vaddr = end.wrapping_add(window as i32 as u64);
        if low_bits[vaddr as u16 as usize] && wanted.contains(&vaddr) {
            found.push(end);
        }
    }
    found
}

/// The instruction that ends at `end`. x86 can be decoded only forwards, from a function's start.
/// `boundary` is where an earlier instruction starts, and saves decoding a function twice. In code
/// with neither symbols nor unwind tables, this takes any branch that fits.
fn instruction_before(module: &Module, end: u64, boundary: &mut u64) -> Option<Instruction> {
    let inside = end.checked_sub(1)?;
    let function = module.function_at(inside);
    let named = function.and_then(|it| it.pieces().find(|piece| piece.contains(&inside)));
    let Some(code) = named.cloned().or_else(|| module.unwind_range(inside)) else {
        return BRANCH_LENGTHS
            .iter()
            .filter_map(|length| decode(module, end.checked_sub(*length)?..end).next())
            .find(|it| it.next_ip() == end && destination(it).is_some());
    };
    let last = decode(module, code.start.max(*boundary)..end).last()?;
    *boundary = last.ip();
    (last.next_ip() == end).then_some(last)
}
