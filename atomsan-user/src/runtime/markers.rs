//! Empty functions, which gcc does not instrument and the runtime can overwrite to see their calls.

use std::ops::Range;

use iced_x86::{Decoder, DecoderOptions, Instruction, Mnemonic, OpKind, Register};

use crate::symbols::{Function, Module};

/// `call` and `ret`.
const PATCH_LENGTH: u64 = 6;
/// The runtime stores a word, and processors fetch code in blocks of at least this size.
const STORE_LENGTH: u64 = 8;
const FETCH_BLOCK: u64 = 16;

pub(super) struct Patch {
    pub range: Range<u64>,
    /// Whether it replaces one instruction in one store, so that other threads may be running.
    pub atomic: bool,
}

/// Where `function` can be overwritten, if it does nothing and has the room.
pub(super) fn patch(module: &Module, function: &Function) -> Option<Patch> {
    let code = module.bytes_from(function.entry())?;
    let decoder = Decoder::with_ip(64, code, function.entry(), DecoderOptions::NONE);
    let mut instructions = decoder
        .into_iter()
        .skip_while(|it| it.mnemonic() == Mnemonic::Endbr64)
        .peekable();
    let first = *instructions.peek()?;
    let range = first.ip()..first.ip() + PATCH_LENGTH;
    let last = instructions.find(|it| !has_no_effect(it))?;
    let is_padding = |it: Instruction| {
        matches!(it.mnemonic(), Mnemonic::Nop | Mnemonic::Int3)
            && module.function_at(it.ip()).is_none()
    };
    let fits = instructions
        .take_while(|it| it.ip() < range.end)
        .all(is_padding);
    let atomic = first == last && range.start % FETCH_BLOCK + STORE_LENGTH <= FETCH_BLOCK;
    (last.mnemonic() == Mnemonic::Ret && fits).then_some(Patch { range, atomic })
}

/// A no-op, or the frame and the copies of its arguments that `-O0` gives every function.
fn has_no_effect(instruction: &Instruction) -> bool {
    let (target, source) = (instruction.op0_register(), instruction.op1_register());
    match instruction.mnemonic() {
        Mnemonic::Nop => true,
        Mnemonic::Push | Mnemonic::Pop => target == Register::RBP,
        Mnemonic::Mov if instruction.op0_kind() == OpKind::Memory => {
            instruction.memory_base() == Register::RBP
        }
        Mnemonic::Mov => (target, source) == (Register::RBP, Register::RSP),
        _ => false,
    }
}
