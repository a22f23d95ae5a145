//! Where a module calls a function.
//!
//! Decoding all the code of a large binary would delay its start. So this first looks for four
//! bytes that, read as a displacement, lead to the function, and decodes only the code around them.

use std::ops::Range;

use iced_x86::{Code, Decoder, DecoderOptions, FlowControl, Instruction, OpKind};

use super::Module;
use super::elf::Elf;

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

/// The end of each call or tail call to one of `symbols`: direct, or through the PLT or the GOT.
pub(super) fn find(module: &Module, binary: &Elf, symbols: &[&str]) -> Vec<u64> {
    let defined = symbols.iter().flat_map(|symbol| module.lookup(symbol));
    let mut wanted: Vec<u64> = defined.map(|export| export.vaddr).collect();
    wanted.extend(binary.slots_holding(&wanted));
    let imported = module.import_slots().into_iter();
    wanted.extend(imported.filter_map(|(slot, name)| symbols.contains(&name).then_some(slot)));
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
