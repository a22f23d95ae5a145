//! The hook that an empty region marker is overwritten to call.

use core::arch::naked_asm;

use crate::arch::Caller;
use crate::{enabled, scope};

/// Keeps every register: gcc knows that the function was empty, and its callers count on that.
#[unsafe(naked)]
pub extern "C" fn announce() {
    naked_asm!(
        ".cfi_startproc",
        "push rbp",
        ".cfi_def_cfa_offset 16",
        ".cfi_offset rbp, -16",
        "mov rbp, rsp",
        ".cfi_def_cfa_register rbp",
        ".irp register, rax, rcx, rdx, rsi, rdi, r8, r9, r10, r11",
        r"push \register",
        ".endr",
        "sub rsp, {area}",
        "and rsp, -64",
        // `xrstor` refuses a header that `xsave` did not find zeroed.
        ".irp offset, 512, 520, 528, 536, 544, 552, 560, 568",
        r"mov qword ptr [rsp + \offset], 0",
        ".endr",
        "mov eax, {components}",
        "xor edx, edx",
        "xsave [rsp]",
        "mov rdi, [rbp + 16]",
        "lea rsi, [rbp + 8]",
        "call {enter_and_leave}",
        "mov eax, {components}",
        "xor edx, edx",
        "xrstor [rsp]",
        "lea rsp, [rbp - 72]",
        ".irp register, r11, r10, r9, r8, rdi, rsi, rdx, rcx, rax, rbp",
        r"pop \register",
        ".endr",
        ".cfi_def_cfa rsp, 8",
        "ret",
        ".cfi_endproc",
        // x87, SSE, AVX and AVX-512, which need 2696 bytes.
        components = const 0xe7,
        area = const 2816,
        enter_and_leave = sym enter_and_leave,
    );
}

extern "C" fn enter_and_leave(returns_to: u64, marker: Caller<'_>) {
    if enabled::is_enabled() {
        scope::enter_function(returns_to, marker);
        scope::exit_function();
    }
}
