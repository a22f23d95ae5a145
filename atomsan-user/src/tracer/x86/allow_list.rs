//! The instructions that may carry a probe.
//!
//! The kernel (`arch/x86/kernel/uprobes.c`) emulates a probed instruction, or single-steps a copy
//! of it at another address. It accepts some that it then gets wrong:
//!
//! - It reads a VEX or EVEX opcode as a one-byte opcode, so `vmovq` can become a jump.
//! - It takes `xchg %rax, %r8` for a `nop`.
//! - A stepped `pushf` saves the trap flag, and x87 and division faults give the copy's address.
//! - A `rep` instruction hits its probe again for each element.
//! - From Linux 6.18 it turns a five-byte `nop` into a call, which overwrites the red zone and
//!   makes a system call.
//! - It pushes the return address of a `call` on the stack, but not on the shadow stack.
//!
//! So only what is listed here is probed. The end-to-end tests include this file, and run every
//! instruction that it allows with and without a probe.

use std::sync::LazyLock;

use iced_x86::{Code, EncodingKind, Instruction, Mnemonic, OpKind, Register};

/// How the kernel runs a probed instruction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Execution {
    Emulated,
    /// Costs a second trap, which is more than ten times as slow in a virtual machine.
    Stepped,
}

/// Their effect does not depend on their own address, apart from an operand that the kernel adjusts.
#[rustfmt::skip]
pub const STEPPED: &[Mnemonic] = {
    use Mnemonic::*;
    &[
        Mov, Movzx, Movsx, Movsxd, Lea, Push, Pop, Xchg, Bswap, Endbr64,
        Add, Sub, Inc, Dec, Neg, Imul, And, Or, Xor, Not, Shl, Shr, Sar, Cmp, Test,
        Movd, Movq, Movss, Movsd, Movaps, Movapd, Movups, Movupd, Movdqa, Movdqu,
        Pxor, Xorps, Xorpd, Ucomiss, Ucomisd, Comiss, Comisd,
    ]
};

/// Whether a process on this machine can switch a shadow stack on.
static SHADOW_STACKS: LazyLock<bool> = LazyLock::new(|| {
    std::fs::read_to_string("/proc/cpuinfo").map_or(true, |text| text.contains(" user_shstk"))
});

/// `None` if the instruction must not be probed.
pub fn execution(instruction: &Instruction) -> Option<Execution> {
    use Execution::{Emulated, Stepped};
    // The kernel refuses `lock` and the other segment prefixes.
    let plain = instruction.encoding() == EncodingKind::Legacy
        && !instruction.has_lock_prefix()
        && [Register::None, Register::FS, Register::GS].contains(&instruction.segment_prefix())
        && instruction.memory_base() != Register::EIP;
    // An operand-size prefix on a branch means one thing to Intel and another to AMD. Only the
    // length shows it, so the one prefix that a branch may have is `bnd`.
    let length = instruction.len() - usize::from(instruction.has_repne_prefix());
    let branch = |expected| (length == expected).then_some(Emulated);
    match instruction.code() {
        _ if !plain => None,
        Code::Call_rel32_64 | Code::Call_rm64 if *SHADOW_STACKS => None,
        Code::Call_rel32_64 | Code::Jmp_rel32_64 => branch(5),
        Code::Jmp_rel8_64 => branch(2),
        _ if instruction.is_jcc_short() => branch(2),
        _ if instruction.is_jcc_near() => branch(6),
        Code::Push_r64 => Some(Emulated),
        Code::Nopd if instruction.len() == 1 => Some(Emulated),
        Code::Retnq | Code::Retnq_imm16 | Code::Jmp_rm64 | Code::Call_rm64 => Some(Stepped),
        _ => is_ordinary(instruction).then_some(Stepped),
    }
}

fn is_ordinary(instruction: &Instruction) -> bool {
    let mut registers = (0..instruction.op_count())
        .filter(|&index| instruction.op_kind(index) == OpKind::Register)
        .map(|index| instruction.op_register(index));
    STEPPED.contains(&instruction.mnemonic())
        && !instruction.is_string_instruction()
        && (instruction.mnemonic() != Mnemonic::Xchg || instruction.op0_kind() == OpKind::Memory)
        && registers.all(|register| register.is_gpr() || register.is_xmm())
}
