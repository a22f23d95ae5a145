//! Where a module calls a function. This is x86-64 machine code, matched and not decoded, so
//! other bytes can in rare cases look like a call.

use std::collections::HashSet;

use super::Module;
use super::elf::Elf;

const CALL: u8 = 0xe8;
const JUMP: u8 = 0xe9;
const CALL_THROUGH_SLOT: [u8; 2] = [0xff, 0x15];
const JUMP_THROUGH_SLOT: [u8; 2] = [0xff, 0x25];
/// What may stand before the jump of a PLT entry: nothing, `endbr64`, or that and `bnd`.
const STUB_PREFIXES: [&[u8]; 3] = [b"", b"\xf3\x0f\x1e\xfa", b"\xf3\x0f\x1e\xfa\xf2"];

/// The end of each call or tail call to one of `symbols`: direct, or through the PLT or the GOT.
pub(super) fn find(module: &Module, binary: &Elf, symbols: &[&str]) -> Vec<u64> {
    let defined = symbols.iter().flat_map(|symbol| module.lookup(symbol));
    let mut entries: Vec<u64> = defined.map(|export| export.vaddr).collect();
    let imported = module
        .import_slots()
        .into_iter()
        .filter(|(_, name)| symbols.contains(name));
    let mut slots: HashSet<u64> = imported.map(|(slot, _)| slot).collect();
    slots.extend(binary.slots_holding(&entries));
    if entries.is_empty() && slots.is_empty() {
        return Vec::new();
    }

    let mut calls = Vec::new();
    for (end, target) in branches(binary, &CALL_THROUGH_SLOT) {
        calls.extend(slots.contains(&target).then_some(end));
    }
    for (end, _) in branches(binary, &JUMP_THROUGH_SLOT).filter(|(_, slot)| slots.contains(slot)) {
        match module.function_at(end - 1) {
            Some(_) => calls.push(end),
            None => entries.extend(stub_starts(binary, end - 6)),
        }
    }
    let direct = branches(binary, &[CALL]).chain(branches(binary, &[JUMP]));
    calls.extend(
        direct
            .filter(|(_, target)| entries.contains(target))
            .map(|(end, _)| end),
    );
    calls.sort_unstable();
    calls
}

fn stub_starts(binary: &Elf, jump: u64) -> impl Iterator<Item = u64> {
    STUB_PREFIXES.into_iter().filter_map(move |prefix| {
        let start = jump.checked_sub(prefix.len() as u64)?;
        binary
            .bytes_from(start)?
            .starts_with(prefix)
            .then_some(start)
    })
}

/// The end of each instruction that is `opcode` and a displacement, and the vaddr it refers to.
fn branches<'a>(binary: &'a Elf, opcode: &'a [u8]) -> impl Iterator<Item = (u64, u64)> {
    binary.code_sections().flat_map(move |(start, code)| {
        memchr::memmem::find_iter(code, opcode).filter_map(move |at| {
            let displacement = i32::from_le_bytes(*code[at + opcode.len()..].first_chunk()?);
            let end = start.checked_add((at + opcode.len() + 4) as u64)?;
            Some((end, end.wrapping_add_signed(displacement.into())))
        })
    })
}
