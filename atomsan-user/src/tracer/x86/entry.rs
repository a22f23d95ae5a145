//! Choosing where to probe a function's entry.
//!
//! The kernel emulates `push`, `call`, `nop` and jumps, and single-steps everything else at more
//! than ten times the cost. So the probe goes on the first such instruction that every call
//! reaches exactly once with its arguments intact.

use std::ops::Range;

use atomsan_common::probe::Operand;
use iced_x86::{Code, FlowControl, Instruction, InstructionInfoFactory, OpAccess, Register};

use super::allow_list::{Execution, execution};
use super::{SAVED_REGISTERS, WORD, branch_target, decode};
use crate::symbols::Module;

/// What a function may do before its probe fires.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum BeforeProbe {
    /// Nothing that a watchpoint could see.
    Registers,
    /// Nothing that another thread could see.
    Reads,
    Anything,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry {
    pub vaddr: u64,
    /// The words between the stack pointer and the return address.
    pub depth: u8,
}

/// `pieces` is all of the function, its body first. `None` if no instruction will take a probe.
pub fn cheap_entry(
    module: &Module,
    pieces: &[Range<u64>],
    needed: &[Operand],
    before: BeforeProbe,
) -> Option<Entry> {
    let code = pieces
        .iter()
        .flat_map(|piece| decode(module, piece.clone()));
    choose(&code.collect::<Vec<_>>(), needed, before)
}

fn choose(code: &[Instruction], needed: &[Operand], before: BeforeProbe) -> Option<Entry> {
    let start = code.first()?.ip();
    let targets = code.iter().filter_map(branch_target);
    let first_join = targets.filter(|&target| target > start).min();
    let mut info = InstructionInfoFactory::new();
    let (mut depth, mut fallback) = (0_u8, None);
    for instruction in code
        .iter()
        .take_while(|it| first_join.is_none_or(|join| it.ip() < join))
    {
        let here = Entry {
            vaddr: instruction.ip(),
            depth,
        };
        match execution(instruction) {
            Some(Execution::Emulated) => return Some(here),
            Some(Execution::Stepped) => fallback = fallback.or(Some(here)),
            None => {}
        }
        if let Some(deeper) = reserved_words(instruction).and_then(|n| depth.checked_add(n)) {
            depth = deeper;
            continue;
        }
        // A probe just after an instruction that cannot take one is better than none.
        let before = fallback.map_or(BeforeProbe::Anything, |_| before);
        if !may_precede(instruction, &mut info, needed, before) {
            break;
        }
    }
    fallback
}

/// The size of a `sub $n, %rsp`, or 0 for the `lea 0(%rsp), %rsp` of `ATOMSAN_ATOMIC`.
fn reserved_words(instruction: &Instruction) -> Option<u8> {
    let bytes = match instruction.code() {
        Code::Sub_rm64_imm8 | Code::Sub_rm64_imm32 => instruction.immediate(1),
        Code::Lea_r64_m
            if instruction.memory_base() == Register::RSP
                && instruction.memory_index() == Register::None =>
        {
            instruction.memory_displacement64().wrapping_neg()
        }
        _ => return None,
    };
    let aligned = instruction.op0_register() == Register::RSP && bytes % WORD == 0;
    u8::try_from(bytes / WORD).ok().filter(|_| aligned)
}

fn may_precede(
    instruction: &Instruction,
    info: &mut InstructionInfoFactory,
    needed: &[Operand],
    before: BeforeProbe,
) -> bool {
    let info = info.info(instruction);
    let is_needed = |register: Register| {
        let mut arguments = needed
            .iter()
            .map(|it| SAVED_REGISTERS[usize::from(it.register)]);
        matches!(register, Register::RSP | Register::RBP) || arguments.any(|it| it == register)
    };
    let clobbers = (info.used_registers().iter())
        .any(|used| writes(used.access()) && is_needed(used.register().full_register()));
    let shared = info
        .used_memory()
        .iter()
        .filter(|used| used.base() != Register::RSP);
    let effect = shared.map(|used| match writes(used.access()) {
        true => BeforeProbe::Anything,
        false => BeforeProbe::Reads,
    });
    instruction.flow_control() == FlowControl::Next && !clobbers && effect.max() <= Some(before)
}

pub(super) fn writes(access: OpAccess) -> bool {
    use OpAccess::{CondWrite, ReadCondWrite, ReadWrite, Write};
    matches!(access, Write | CondWrite | ReadWrite | ReadCondWrite)
}

#[cfg(test)]
mod tests {
    use iced_x86::{Decoder, DecoderOptions};

    use super::*;
    use crate::tracer::x86::argument;

    fn probe(bytes: &[u8], before: BeforeProbe) -> Option<(u64, u8)> {
        let code: Vec<_> = Decoder::new(64, bytes, DecoderOptions::NONE)
            .into_iter()
            .collect();
        choose(&code, &[argument(0)], before).map(|entry| (entry.vaddr, entry.depth))
    }

    #[test]
    fn a_load_precedes_the_probe_only_if_it_may() {
        // mov 0x10(%rdi),%eax; jne +0; ret
        let code = b"\x8b\x47\x10\x75\x00\xc3";
        assert_eq!(probe(code, BeforeProbe::Reads), Some((3, 0)));
        assert_eq!(probe(code, BeforeProbe::Registers), Some((0, 0)));
    }

    #[test]
    fn a_release_is_probed_before_its_store() {
        // movl $1,(%rdi); jmp +0; ret
        assert_eq!(
            probe(b"\xc7\x07\x01\0\0\0\xeb\x00\xc3", BeforeProbe::Reads),
            Some((0, 0))
        );
    }

    #[test]
    fn the_argument_must_still_be_there() {
        // xor %edi,%edi; push %rbx
        assert_eq!(probe(b"\x31\xff\x53", BeforeProbe::Anything), Some((0, 0)));
    }

    #[test]
    fn reserved_stack_is_counted() {
        // sub $0x18,%rsp; call +0
        assert_eq!(
            probe(b"\x48\x83\xec\x18\xe8\0\0\0\0", BeforeProbe::Reads),
            Some((4, 3))
        );
    }

    #[test]
    fn a_loop_is_not_an_entry() {
        // xor %eax,%eax; 1: inc %eax; jne 1b
        assert_eq!(
            probe(b"\x31\xc0\xff\xc0\x75\xfc", BeforeProbe::Reads),
            Some((0, 0))
        );
    }

    #[test]
    fn what_the_kernel_gets_wrong_is_passed_over() {
        // vmovq %xmm0,(%rdi); xchg %rax,%r8; nopl 0(%rax,%rax,1); vzeroupper
        let wrong: [&[u8]; 4] = [
            b"\xc4\xe1\xf9\x7e\x07",
            b"\x49\x90",
            b"\x0f\x1f\x44\0\0",
            b"\xc5\xf8\x77",
        ];
        for first in wrong {
            let code = [first, b"\xc3"].concat();
            assert_eq!(
                probe(&code, BeforeProbe::Reads),
                Some((first.len() as u64, 0))
            );
        }
    }

    #[test]
    fn what_the_kernel_refuses_is_passed_over() {
        // lock incl (%rdi); ret
        assert_eq!(probe(b"\xf0\xff\x07\xc3", BeforeProbe::Reads), Some((3, 0)));
        // ud2
        assert_eq!(probe(b"\x0f\x0b", BeforeProbe::Reads), None);
    }
}
