//! Where the calls that `session::redirects` has changed arrive.
//!
//! Nothing is known of the callee's signature, so every register and the stack are left as they were,
//! and the callee is jumped to.

use core::arch::naked_asm;
use core::ffi::c_void;

use atomsan_common::channel::{Hook, Operand};
use atomsan_common::model::{LibraryRules, Touch, code_flag};
use atomsan_engine::Kind;

use crate::access::{SyncCall, library};
use crate::arch::Caller;
use crate::intercept::{calls, jumps, memory};
use crate::session::Thunk;
use crate::{delay, thread};

/// The integer registers by their numbers in machine code.
type Registers = [u64; 16];
const RCX: usize = 1;
const RSP: usize = 4;
const R8: usize = 8;
const ARGUMENTS: [usize; 6] = [7, 6, 2, RCX, R8, 9];

/// A thunk has pushed its own address, above which is the return address.
#[unsafe(naked)]
pub extern "C" fn entry() {
    naked_asm!(
        ".cfi_startproc",
        ".cfi_def_cfa_offset 16",
        ".irp register, r15, r14, r13, r12, r11, r10, r9, r8, rdi, rsi, rbp, rax, rbx, rdx, rcx, rax",
        r"push \register",
        ".cfi_adjust_cfa_offset 8",
        ".endr",
        "mov rbp, rsp",
        ".cfi_def_cfa_register rbp",
        ".cfi_offset rbp, -104",
        "sub rsp, 256",
        "and rsp, -16",
        ".irp index, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15",
        r"movaps [rsp + 16 * \index], xmm\index",
        ".endr",
        "mov rdi, rbp",
        "mov rsi, [rbp + 128]",
        "lea rdx, [rbp + 136]",
        "call {choose_target}",
        "mov [rbp + 128], rax",
        ".irp index, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15",
        r"movaps xmm\index, [rsp + 16 * \index]",
        ".endr",
        "mov rsp, rbp",
        ".cfi_def_cfa_register rsp",
        // The slot of rsp goes into rbp, which the next one overwrites.
        ".irp register, rax, rcx, rdx, rbx, rbp, rbp, rsi, rdi, r8, r9, r10, r11, r12, r13, r14, r15",
        r"pop \register",
        ".cfi_adjust_cfa_offset -8",
        ".endr",
        ".cfi_restore rbp",
        "add rsp, 8",
        ".cfi_adjust_cfa_offset -8",
        // Signals leave the 128 bytes below the stack pointer alone.
        "jmp [rsp - 8]",
        ".cfi_endproc",
        choose_target = sym choose_target,
    );
}

extern "C" fn choose_target(registers: &mut Registers, thunk: &Thunk, caller: Caller<'_>) -> u64 {
    let callee = thunk.callee();
    registers[RSP] = caller.sp();
    let wrapper = match thread::enter(|guard| guard.roles().hook(thunk.site)).flatten() {
        None => return callee,
        Some(Hook::Synchronise(argument)) => {
            synchronise(
                registers[ARGUMENTS[usize::from(argument) % 6]],
                callee,
                caller,
            );
            return callee;
        }
        Some(Hook::Frame(operand)) => {
            let frame = value(registers, operand);
            thread::enter(|guard| guard.state.stack.resuming = frame);
            return callee;
        }
        Some(Hook::Panic) => {
            thread::enter(delay::note_panic);
            return callee;
        }
        Some(Hook::New) => new as *const (),
        Some(Hook::Delete) => delete as *const (),
        Some(Hook::SwitchStack) => switch_stack as *const (),
    };
    // These callees have at most three arguments.
    (registers[RCX], registers[R8]) = (callee, caller.sp() - 8);
    wrapper as u64
}

fn value(registers: &Registers, operand: Operand) -> u64 {
    let register = |number: u8| registers[usize::from(number) % registers.len()];
    match operand {
        Operand::Register(number) => register(number),
        // SAFETY: the host has seen the function store its argument there.
        Operand::Memory { base, offset } => unsafe {
            (register(base).wrapping_add_signed(offset.into()) as *const u64).read_unaligned()
        },
    }
}

fn synchronise(object: u64, callee: u64, caller: Caller<'_>) {
    let pauses = thread::observe(|guard| {
        let context = library::move_to(guard, caller, callee, true);
        let kind = if context.has(code_flag::SHARED) {
            Kind::AcquireShared
        } else {
            Kind::Acquire
        };
        guard.state.sync.library.starts_to_lock().then_some(kind)
    });
    if let Some(kind) = pauses.flatten() {
        calls::pause(kind, object, caller);
    }
    thread::observe(|guard| {
        let context = library::move_to(guard, caller, callee, true);
        if guard.state.sync.library.hides() {
            SyncCall::new(guard, Some(caller)).touch(context, object, Touch::Argument);
        }
    });
}

type Callee<T> = unsafe extern "C" fn(u64, u64, u64) -> T;

unsafe extern "C" fn new(
    len: u64,
    b: u64,
    c: u64,
    callee: Callee<*mut c_void>,
    caller: Caller<'_>,
) -> *mut c_void {
    // SAFETY: the program's own call.
    memory::allocate_elsewhere(len as usize, caller, || unsafe { callee(len, b, c) })
}

unsafe extern "C" fn delete(block: u64, b: u64, c: u64, callee: Callee<()>, caller: Caller<'_>) {
    // SAFETY: the program's own call.
    memory::deallocate(
        block as *mut c_void,
        || None,
        caller,
        || unsafe { callee(block, b, c) },
    );
}

/// Two words, which are returned in registers.
#[repr(C)]
struct Transfer(u64, u64);

unsafe extern "C" fn switch_stack(
    a: u64,
    b: u64,
    c: u64,
    callee: Callee<Transfer>,
    caller: Caller<'_>,
) -> Transfer {
    // SAFETY: the program's own call.
    jumps::switch_stack(caller, || unsafe { callee(a, b, c) })
}
