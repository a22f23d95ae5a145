//! All that the tracer knows about x86-64: its instructions, registers and call frames.

mod access;
mod allow_list;
mod calls;
mod cfi;
mod entry;
mod exits;
mod flow;

use std::ops::Range;

use atomsan_common::probe::Operand;
use iced_x86::{Decoder, DecoderOptions, Instruction, OpKind, Register};

pub use access::{Access, Direction, access_at, access_before, accesses_in};
pub use calls::{BranchTarget, Imports, Reference, call_before, references};
pub use cfi::{Registers, Rule};
pub use entry::{BeforeProbe, Entry, cheap_entry};
pub use exits::{Exit, exits};
pub use flow::comes_before;

use crate::symbols::{Module, decode};

/// What a probe writes over the first byte of its instruction.
pub const BREAKPOINT: u8 = 0xcc;
/// How many addresses the processor can watch.
pub const DEBUG_REGISTERS: usize = 4;
/// The size of a return address.
pub const WORD: u64 = 8;

/// The order of the kernel's `pt_regs`.
const SAVED_REGISTERS: [Register; 15] = {
    use Register::*;
    [
        R15, R14, R13, R12, RBP, RBX, R11, R10, R9, R8, RAX, RCX, RDX, RSI, RDI,
    ]
};
const ARGUMENTS: [Register; 6] = {
    use Register::*;
    [RDI, RSI, RDX, RCX, R8, R9]
};

/// An integer or pointer argument, from 0 to 5.
pub fn argument(index: u8) -> Operand {
    operand(ARGUMENTS[usize::from(index)]).unwrap_or_default()
}

pub fn return_value() -> Operand {
    operand(Register::RAX).unwrap_or_default()
}

fn operand(register: Register) -> Option<Operand> {
    let index = SAVED_REGISTERS
        .iter()
        .position(|&saved| saved == register)?;
    Some(Operand {
        register: index as u8,
        load: None,
    })
}

/// The operand for `offset(%register)`, if that is the form of the instruction's memory operand.
fn memory_operand(instruction: &Instruction) -> Option<Operand> {
    let offset = u16::try_from(instruction.memory_displacement64()).ok()?;
    let simple = instruction.memory_index() == Register::None && offset < Operand::MAX_OFFSET;
    let base = operand(instruction.memory_base()).filter(|_| simple)?;
    Some(Operand {
        load: Some(offset),
        ..base
    })
}

/// What a function that only returns a field of its first argument loads.
pub fn getter_field(module: &Module, entry: u64) -> Option<Operand> {
    let mut code = decode_from(module, entry).filter(|it| !is_landing_mark(it));
    let (load, ret) = (code.next()?, code.next()?);
    let is_getter = load.code() == iced_x86::Code::Mov_r64_rm64
        && load.op1_kind() == OpKind::Memory
        && load.memory_base() == ARGUMENTS[0]
        && ret.mnemonic() == iced_x86::Mnemonic::Ret;
    memory_operand(&load).filter(|_| is_getter)
}

/// Whether the code at `vaddr` makes the `rt_sigreturn` system call.
pub fn is_signal_return(module: &Module, vaddr: u64) -> bool {
    let mut code = decode_from(module, vaddr);
    let loads_number = |it: Instruction| {
        it.op0_register().full_register() == Register::RAX
            && it
                .try_immediate(1)
                .is_ok_and(|number| number == libc::SYS_rt_sigreturn as u64)
    };
    code.next().is_some_and(loads_number)
        && code
            .next()
            .is_some_and(|it| it.code() == iced_x86::Code::Syscall)
}

/// The bounds of the function, or the piece of one, around `vaddr`.
pub fn code_range(module: &Module, vaddr: u64) -> Option<Range<u64>> {
    let mut pieces = module
        .function_at(vaddr)
        .into_iter()
        .flat_map(|f| f.pieces());
    let named = pieces.find(|piece| piece.contains(&vaddr)).cloned();
    named.or_else(|| module.unwind_range(vaddr))
}

fn decode_from(module: &Module, vaddr: u64) -> impl Iterator<Item = Instruction> {
    let bytes = module.bytes_from(vaddr).unwrap_or_default();
    Decoder::with_ip(64, bytes, vaddr, DecoderOptions::NONE).into_iter()
}

/// The instruction that ends at `vaddr`. x86 cannot be decoded backwards.
fn instruction_before(module: &Module, vaddr: u64) -> Option<Instruction> {
    let start = code_range(module, vaddr.checked_sub(1)?)?.start;
    decode(module, start..vaddr)
        .last()
        .filter(|it| it.next_ip() == vaddr)
}

fn is_landing_mark(instruction: &Instruction) -> bool {
    instruction.code() == iced_x86::Code::Endbr64
}

/// Where a direct jump or call goes.
fn branch_target(instruction: &Instruction) -> Option<u64> {
    (instruction.op0_kind() == OpKind::NearBranch64).then(|| instruction.near_branch64())
}

fn can_probe(instruction: &Instruction) -> bool {
    allow_list::execution(instruction).is_some()
}

/// Whether a probe at `vaddr` costs a second trap.
pub fn is_stepped_at(module: &Module, vaddr: u64) -> bool {
    let execution = decode_from(module, vaddr)
        .next()
        .and_then(|it| allow_list::execution(&it));
    execution == Some(allow_list::Execution::Stepped)
}

/// Whether the kernel is known to run the instruction at `vaddr` correctly under a probe.
pub fn can_probe_at(module: &Module, vaddr: u64) -> bool {
    decode_from(module, vaddr)
        .next()
        .is_some_and(|it| can_probe(&it))
}
