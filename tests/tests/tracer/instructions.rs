//! A probed instruction does exactly what it does without the probe.

#[path = "../../../atomsan-user/src/tracer/x86/allow_list.rs"]
mod allow_list;

use std::collections::{BTreeMap, BTreeSet};

use atomsan_tests::{Outcome, require_root};
use iced_x86::{Decoder, DecoderOptions, Instruction, OpKind};

use crate::{build, run};

/// What the generator does not make. Each of these must get a probe.
const ALSO_ALLOWED: &[&str] = &[
    "endbr64",
    "mov %fs:thread_word@tpoff, %rax",
    "add %rbx, %fs:thread_word@tpoff",
    "lea 0(%rsp), %rsp",
    "sub $24, %rsp",
    "push %rsp",
    "push %r15",
    "rep ret",
    "bnd ret",
    "bnd jmp 1f",
    "bnd jmp *memory(%rip)",
    ".byte 0x90, 0x0f, 0x1f, 0x84, 0; .ascii \"ASNB\"",
    ".byte 0x90, 0x0f, 0x1f, 0x84, 0; .ascii \"ASNE\"",
];

/// What some kernel refuses or gets wrong. The probe must go to the next instruction.
const PASSED_OVER: &[&str] = &[
    "vmovq %xmm0, %rax",
    "vmovd %xmm0, (%rbx)",
    "vmovdqu %ymm1, memory(%rip)",
    "vmovdqu64 %zmm1, (%rbx)",
    "vpshufd $1, %xmm1, %xmm0",
    "vpcmpeqb %xmm1, %xmm2, %xmm0",
    "vpor %xmm1, %xmm2, %xmm0",
    "vcmpps $1, %xmm1, %xmm2, %xmm0",
    "vzeroupper",
    "xchg %rax, %r8",
    ".byte 0x0f, 0x1f, 0x44, 0, 0",
    "xchg %ax, %ax",
    "lock incl (%rbx)",
    "ds mov (%rbx), %eax",
    "mov memory(%eip), %eax",
    "movsl",
    "div %rbx",
    "fld1; fstp %st",
];

/// Each allowed instruction, with a register, a pointer and a global for an operand.
fn allowed() -> Vec<(Instruction, String)> {
    // ModRM bytes without their middle field: %rbx, (%rbx) and disp32(%rip).
    let operands = [0xc3, 0x03, 0x05];
    let mut found = BTreeMap::new();
    for prefix in [&[][..], &[0x66], &[0xf2], &[0xf3]] {
        for rex in [&[][..], &[0x49]] {
            for opcode in (0..=255).flat_map(|byte| [vec![byte], vec![0x0f, byte]]) {
                for modrm in (0..8).flat_map(|field| operands.map(|it| it | field << 3)) {
                    let bytes = [prefix, rex, &opcode, &[modrm], &[1; 12]].concat();
                    let mut decoder = Decoder::new(64, &bytes, DecoderOptions::NONE);
                    let it = decoder.decode();
                    let global = it.is_ip_rel_memory_operand();
                    let pointer = it.op_kinds().any(|kind| kind == OpKind::Memory);
                    // The kernel borrows %rsi to reach a global, or %rdi if that is an operand.
                    let uses_rsi = global && modrm >> 3 == 6;
                    if allow_list::execution(&it).is_some() {
                        let text = || (it, assembly(&it, &decoder, &bytes));
                        found
                            .entry((it.code(), pointer, global, uses_rsi))
                            .or_insert_with(text);
                    }
                }
            }
        }
    }
    found.into_values().collect()
}

/// The instruction's bytes, with a branch aimed at `1f` and a global operand at `memory`.
fn assembly(instruction: &Instruction, decoder: &Decoder, bytes: &[u8]) -> String {
    let offsets = decoder.get_constant_offsets(instruction);
    let list = |bytes: &[u8]| String::from_iter(bytes.iter().map(|it| format!(".byte {it}; ")));
    let bytes = &bytes[..instruction.len()];
    let (at, size, target) = if instruction.op0_kind() == OpKind::NearBranch64 {
        (offsets.immediate_offset(), offsets.immediate_size(), "1f")
    } else if instruction.is_ip_rel_memory_operand() {
        (offsets.displacement_offset(), 4, "memory + 64")
    } else {
        return list(bytes);
    };
    let directive = if size == 1 { ".byte" } else { ".long" };
    let (before, after) = (list(&bytes[..at]), list(&bytes[at + size..]));
    format!("{before}{directive} {target} - 2f; {after}2:")
}

/// A function for each case. Its two returns leave different stack pointers.
fn table(cases: &[(String, String)]) -> String {
    let mut text = String::from(".globl cases, landing\nlanding: .rept 8; ud2; .endr\n");
    for (n, (_, code)) in cases.iter().enumerate() {
        text += &format!(
            ".type case_{n}, @function\ncase_{n}: {code}\nret\n1: ret $8\n.size case_{n}, . - case_{n}\n"
        );
    }
    text += ".section .rodata\n";
    for (n, (name, _)) in cases.iter().enumerate() {
        text += &format!("name_{n}: .asciz {name:?}\n");
    }
    text += "cases:\n";
    text.extend((0..cases.len()).map(|n| format!(".quad name_{n}, case_{n}\n")));
    text + ".quad 0, 0\n.section .note.GNU-stack, \"\", @progbits\n"
}

/// Runs named pieces of assembly with and without probes, and returns those that had one.
fn probed_without_effect(cases: &[(String, String)]) -> BTreeSet<String> {
    // A guest of `cargo xtask test-kernels` finds the compiled program by this path, so it is fixed.
    let directory = std::path::Path::new(env!("CARGO_TARGET_TMPDIR"));
    std::fs::create_dir_all(directory).unwrap();
    let source = directory.join(format!("instructions-{}.s", cases.len()));
    std::fs::write(&source, table(cases)).unwrap();
    let program = build("instructions.c")
        .flags(["-O1", "-no-pie"])
        .flag(&source)
        .compile();
    let plain = program.spawn().finish();
    let traced = run("case_*").program(&program).run();
    plain.assert_code(0);
    // The cases run on a stack of their own, which the tracer may take for a fiber's.
    if !traced.status.success() {
        traced.assert_incomplete().assert_says("fiber");
    }
    let lines = |it: &Outcome| Vec::from_iter(it.stdout.lines().map(String::from));
    let (expected, actual) = (lines(&plain), lines(&traced));
    assert_eq!(
        (expected.len(), actual.len()),
        (3 * cases.len(), 3 * cases.len())
    );
    let wrong = Vec::from_iter(expected.iter().zip(&actual).filter(|(a, b)| a != b));
    assert!(wrong.is_empty(), "without and with probes: {wrong:#?}");
    let names = traced
        .stderr
        .lines()
        .filter_map(|line| line.strip_prefix("probed "));
    names.map(String::from).collect()
}

fn named(cases: &[&str]) -> Vec<(String, String)> {
    cases.iter().map(|&it| (it.into(), it.into())).collect()
}

#[test]
fn every_allowed_instruction_does_the_same_under_a_probe() {
    require_root!();
    let allowed = allowed();
    let mut cases = named(ALSO_ALLOWED);
    for mnemonic in allow_list::STEPPED {
        let name = format!("{mnemonic:?}").to_lowercase();
        let generated = allowed.iter().any(|it| it.0.mnemonic() == *mnemonic);
        assert!(
            generated || ALSO_ALLOWED.contains(&name.as_str()),
            "no case has {name}"
        );
    }
    let name = |it: Instruction, code: &str| format!("{:?} ({code})", it.code());
    cases.extend(
        allowed
            .into_iter()
            .map(|(it, code)| (name(it, &code), code)),
    );
    let probed = probed_without_effect(&cases);
    let missed = Vec::from_iter(cases.iter().filter(|(name, _)| !probed.contains(name)));
    assert!(missed.is_empty(), "not probed: {missed:#?}");
    println!("{} cases", cases.len());
}

#[test]
fn what_the_kernel_gets_wrong_gets_no_probe() {
    require_root!();
    assert_eq!(probed_without_effect(&named(PASSED_OVER)), BTreeSet::new());
}

#[test]
fn a_function_that_takes_no_probe_in_time_makes_the_run_incomplete() {
    require_root!();
    let program = build("unprobeable.c")
        .flag("-fcf-protection=none")
        .compile();
    let check = |atomsan: atomsan_tests::Atomsan| atomsan.program(&program).run();
    check(run("locked_first")).assert_clean();
    check(run("locked_first").args(["--watch", "other"])).assert_clean();
    check(run("locked_first").args(["--watch", "counter"]))
        .assert_incomplete()
        .assert_says("`locked_first` starts with a memory access");
    check(run("prefixed_return"))
        .assert_incomplete()
        .assert_says("`prefixed_return` was not probed");
}
