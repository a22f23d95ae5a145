//! The symbols that the runtime exports, which are all written in assembly.

/// The instructions that put `arch::thread_word` in a register.
macro_rules! load_thread_word {
    ($register:literal) => {
        concat!(
            "mov ",
            $register,
            ", qword ptr [rip + atomsan_thread_word@GOTTPOFF]\n",
            "mov ",
            $register,
            ", qword ptr fs:[",
            $register,
            "]",
        )
    };
}

/// Defines weak symbols that jump to a Rust function. Weak, so the program's own definition wins.
///
/// `caller after N` passes a [`Caller`] after the first N argument registers. `if checking` and
/// `if wanted` make the symbol return at once while the runtime is dormant.
macro_rules! export {
    ($($name:expr),+ => $target:path) => {
        export!(@define [$($name),+] ["jmp {target}"] target = sym $target);
    };
    ($($name:expr),+ => $target:path, caller after $count:tt) => {
        export!(@define [$($name),+] [export!(@caller $count), "jmp {target}"] target = sym $target);
    };
    ($($name:expr),+ => $target:path, caller after $count:tt, if checking) => {
        export!(@define [$($name),+]
            [export!(@caller $count), "cmp dword ptr [rip + {checking}], 0", "jne {target}", "ret"]
            target = sym $target, checking = sym $crate::enabled::CHECKING);
    };
    ($($name:expr),+ => $target:path, caller after $count:tt, if wanted) => {
        export!(@define [$($name),+]
            [export!(@caller $count), export!(@if wanted)]
            target = sym $target, checking = sym $crate::enabled::CHECKING, wanted = sym $crate::enabled::WANTED);
    };
    (@if wanted) => {
        "mov rax, [rip + {wanted}]\nmov eax, [rax]\nor eax, [rip + {checking}]\njne {target}\nret"
    };
    (@caller 0) => { "mov rdi, rsp" };
    (@caller 1) => { "mov rsi, rsp" };
    (@caller 2) => { "mov rdx, rsp" };
    (@caller 3) => { "mov rcx, rsp" };
    (@caller 4) => { "mov r8, rsp" };
    (@caller 5) => { "mov r9, rsp" };
    (@define [$($name:expr),+] [$($line:expr),+] $($operands:tt)*) => {
        #[cfg(not(test))]
        core::arch::global_asm!(export!(@start $($name),+), $($line,)+ export!(@end $($name),+), $($operands)*);
    };
    (@start $($name:expr),+) => {
        concat!(
            ".pushsection .text\n.p2align 6\n",
            $(".weak ", $name, "\n.type ", $name, ", @function\n", $name, ":\n",)+
            ".cfi_startproc"
        )
    };
    (@end $($name:expr),+) => {
        concat!(".cfi_endproc\n", $(".size ", $name, ", . - ", $name, "\n",)+ ".popsection")
    };
}

/// Exports `vfork`, calling `$before` first and `$parent` with the kernel's result in the parent.
/// The child overwrites the stack, so the return address crosses the system call in a register.
macro_rules! export_vfork {
    ($before:path, $parent:path) => {
        export!(@define ["vfork"] [
            "push rax",
            ".cfi_adjust_cfa_offset 8",
            "call {before}",
            "pop rax",
            "pop rsi",
            ".cfi_adjust_cfa_offset -16",
            ".cfi_register rip, rsi",
            "mov eax, {number}",
            "syscall",
            "push rsi",
            ".cfi_adjust_cfa_offset 8",
            ".cfi_restore rip",
            "mov rdi, rax",
            "test rax, rax",
            "jnz {parent}",
            "ret"
        ] before = sym $before, parent = sym $parent, number = const libc::SYS_vfork);
    };
}
