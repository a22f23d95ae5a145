//! Finding every instruction by which a call can end.
//!
//! A return probe would replace the return address, which aborts a program that throws through
//! it. So each `ret` is probed instead, in the function and in whatever it jumps to.

use std::ops::Range;

use atomsan_common::probe::Operand;
use iced_x86::{Code, FlowControl, Instruction, Mnemonic, OpKind, Register};

use super::{
    BranchTarget, Imports, Rule, branch_target, can_probe, code_range, decode, decode_from,
};
use crate::symbols::Module;

/// Past this many pieces, further jumps count as tail calls to unknown code.
const MAX_PIECES: usize = 48;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Exit {
    Return,
    /// A jump to code whose returns are not probed.
    TailCall(BranchTarget),
    /// A jump through a pointer: a tail call, or a `switch` in a function with no frame.
    IndirectJump(Option<Operand>),
}

/// Jumps to `opaque` addresses are not followed. `None` if the function does not decode cleanly,
/// since a probe in the middle of an instruction would corrupt it, or if an exit cannot be probed.
pub fn exits(
    module: &Module,
    imports: &Imports,
    pieces: &[Range<u64>],
    opaque: &[u64],
) -> Option<Vec<(u64, Exit)>> {
    let mut search = Search {
        module,
        imports,
        opaque,
        pieces: pieces.to_vec(),
        unread: pieces
            .iter()
            .map(|piece| sweep(module, piece))
            .collect::<Option<_>>()?,
    };
    let mut exits = Vec::new();
    while let Some(code) = search.unread.pop() {
        for instruction in &code {
            match search.exit(instruction) {
                Some(exit) if can_probe(instruction) => exits.push((instruction.ip(), exit)),
                Some(_) if !is_jump_table(instruction) => return None,
                _ => {}
            }
        }
    }
    Some(exits)
}

struct Search<'a> {
    module: &'a Module,
    imports: &'a Imports,
    opaque: &'a [u64],
    pieces: Vec<Range<u64>>,
    unread: Vec<Vec<Instruction>>,
}

impl Search<'_> {
    fn exit(&mut self, instruction: &Instruction) -> Option<Exit> {
        use FlowControl::{ConditionalBranch, IndirectBranch, Return, UnconditionalBranch};
        match instruction.flow_control() {
            Return => Some(Exit::Return),
            UnconditionalBranch | ConditionalBranch | IndirectBranch => {
                let exit = match self.imports.target(self.module, instruction) {
                    Some(BranchTarget::Local(vaddr))
                        if let Some(pointer) = self.retpoline(vaddr) =>
                    {
                        Exit::IndirectJump(Some(pointer))
                    }
                    Some(BranchTarget::Local(vaddr)) if self.follow(vaddr) => return None,
                    Some(target) => Exit::TailCall(target),
                    None => Exit::IndirectJump(destination(instruction)),
                };
                let rule = Rule::at(self.module, instruction.ip());
                rule.is_none_or(Rule::is_frameless).then_some(exit)
            }
            _ => None,
        }
    }

    /// The register that the thunk at `vaddr` jumps through. Its `ret` ends no call.
    fn retpoline(&self, vaddr: u64) -> Option<Operand> {
        let mut code = decode_from(self.module, vaddr);
        let call = code.next().filter(Instruction::is_call_near)?;
        code.next().filter(|it| it.mnemonic() == Mnemonic::Pause)?;
        let store = decode_from(self.module, branch_target(&call)?).next()?;
        let replaces_return =
            store.code() == Code::Mov_rm64_r64 && store.memory_base() == Register::RSP;
        super::operand(store.op1_register()).filter(|_| replaces_return)
    }

    /// Returns whether the code at `vaddr` is now part of the search.
    fn follow(&mut self, vaddr: u64) -> bool {
        if self.pieces.iter().any(|piece| piece.contains(&vaddr)) {
            return true;
        }
        let wanted = self.pieces.len() < MAX_PIECES && !self.opaque.contains(&vaddr);
        let Some(piece) = code_range(self.module, vaddr).filter(|_| wanted) else {
            return false;
        };
        let Some(code) = sweep(self.module, &piece) else {
            return false;
        };
        self.unread.push(code);
        self.pieces.push(piece);
        true
    }
}

/// Compilers put `notrack` on the jump of a `switch`, and not on a tail call.
fn is_jump_table(jump: &Instruction) -> bool {
    jump.is_jmp_near_indirect() && jump.segment_prefix() == Register::DS
}

fn destination(jump: &Instruction) -> Option<Operand> {
    match jump.op0_kind() {
        OpKind::Register => super::operand(jump.op0_register()),
        _ => super::memory_operand(jump),
    }
}

/// The instructions of a piece, unless there are signs of data among them.
fn sweep(module: &Module, piece: &Range<u64>) -> Option<Vec<Instruction>> {
    let code: Vec<_> = decode(module, piece.clone()).collect();
    let starts_instruction = |vaddr: u64| {
        let it = &code[code.partition_point(|it| it.ip() <= vaddr) - 1];
        // Old glibc jumps over the `lock` prefix while there is one thread.
        it.ip() == vaddr || it.has_lock_prefix() && it.ip() + 1 == vaddr
    };
    let clean = code.last()?.next_ip() == piece.end
        && !code.iter().any(Instruction::is_invalid)
        && (code.iter().filter_map(branch_target))
            .all(|target| !piece.contains(&target) || starts_instruction(target));
    clean.then_some(code)
}
