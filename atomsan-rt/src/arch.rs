//! What the runtime assumes of x86-64, and of glibc's layouts on it.

use core::arch::{asm, global_asm};
use core::ffi::c_void;
use core::sync::atomic::{AtomicU8, AtomicU32, Ordering};

pub const PAGE: usize = 4096;
/// The version of `pthread_cond_*` that programs have linked against since 2003.
pub const CONDITION_VERSION: &core::ffi::CStr = c"GLIBC_2.3.2";

/// Whether aligned 16-byte moves are atomic, which Intel and AMD promise for processors with AVX.
pub fn has_avx() -> bool {
    // 0 until it is known, since `cpuid` takes microseconds in a virtual machine.
    static KNOWN: AtomicU8 = AtomicU8::new(0);
    if KNOWN.load(Ordering::Relaxed) == 0 {
        let has_avx = core::arch::x86_64::__cpuid(1).ecx >> 28 & 1;
        KNOWN.store(1 + has_avx as u8, Ordering::Relaxed);
    }
    KNOWN.load(Ordering::Relaxed) == 2
}

/// The place on the stack where the program's call to a hook left its return address.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct Caller<'a>(&'a u64);

impl<'a> Caller<'a> {
    /// For hooks that are told the return address.
    pub fn at(return_address: &'a u64) -> Self {
        Self(return_address)
    }

    #[inline(always)]
    pub fn pc(self) -> u64 {
        *self.0
    }

    /// The stack pointer just before the call.
    #[inline(always)]
    pub fn sp(self) -> u64 {
        core::ptr::from_ref(self.0) as u64 + 8
    }
}

/// The return address of a call made with the stack pointer at `sp`.
///
/// # Safety
/// `sp` is in a live frame of this thread's stack.
pub unsafe fn return_address_below(sp: u64) -> u64 {
    // SAFETY: the word below a live frame belongs to its callee, on the same mapped stack.
    unsafe { ((sp - 8) as *const u64).read_volatile() }
}

// Stable Rust has no `#[thread_local]`.
global_asm!(
    ".pushsection .tbss, \"awT\", @nobits",
    ".p2align 3",
    ".globl atomsan_thread_word",
    ".hidden atomsan_thread_word",
    "atomsan_thread_word: .zero 8",
    ".popsection",
);

/// This thread's one word of thread-local storage, 0 at first.
#[inline(always)]
pub fn thread_word() -> usize {
    let word;
    // SAFETY: the initial-exec sequence for reading the variable defined above.
    unsafe {
        asm!(
            "mov {0}, qword ptr [rip + atomsan_thread_word@GOTTPOFF]",
            "mov {0}, qword ptr fs:[{0}]",
            out(reg) word,
            options(nostack, preserves_flags, readonly),
        );
    }
    word
}

pub fn set_thread_word(word: usize) {
    // SAFETY: the initial-exec sequence for writing the variable defined above.
    unsafe {
        asm!(
            "mov {0}, qword ptr [rip + atomsan_thread_word@GOTTPOFF]",
            "mov qword ptr fs:[{0}], {1}",
            out(reg) _,
            in(reg) word,
            options(nostack, preserves_flags),
        );
    }
}

/// The stack pointer that a `longjmp` to this buffer restores.
///
/// # Safety
/// `buffer` was filled by `setjmp` or `sigsetjmp`.
pub unsafe fn jump_target(buffer: *const c_void) -> u64 {
    const SAVED_SP: usize = 6;
    let guard: u64;
    // SAFETY: glibc keeps its pointer guard at fs:0x30, and the mangled rsp in this slot.
    let mangled = unsafe {
        asm!("mov {}, qword ptr fs:[0x30]", out(reg) guard, options(nostack, preserves_flags, readonly));
        buffer.cast::<u64>().add(SAVED_SP).read()
    };
    mangled.rotate_right(17) ^ guard
}

/// The id of the thread that holds a mutex, or 0.
///
/// # Safety
/// `mutex` is a `pthread_mutex_t` or an `mtx_t`.
#[inline(always)]
pub unsafe fn mutex_owner(mutex: *const c_void) -> i32 {
    const OWNER: usize = 2;
    // SAFETY: the field is inside the mutex, and is written whole.
    unsafe { mutex.cast::<i32>().add(OWNER).read_volatile() }
}

/// Whether a rwlock that the caller holds is held for writing.
///
/// # Safety
/// `lock` is a `pthread_rwlock_t`.
pub unsafe fn is_write_locked(lock: *const c_void) -> bool {
    const CURRENT_WRITER: usize = 6;
    // SAFETY: the field is inside the lock, and only a writer that holds it changes it.
    unsafe { lock.cast::<u32>().add(CURRENT_WRITER).read_volatile() != 0 }
}

/// Faults if a read of the byte would, or a `write`. Changes nothing.
///
/// # Safety
/// The program is about to access `address` in that way.
#[inline(always)]
pub unsafe fn probe(address: u64, write: bool) {
    // SAFETY: by the caller's promise; and or-ing in zero is atomic and leaves the value alone.
    unsafe {
        if write {
            asm!("lock or byte ptr [{}], 0", in(reg) address, options(nostack));
        } else {
            (address as *const u8).read_volatile();
        }
    }
}

/// A system call that leaves `errno` alone.
///
/// # Safety
/// As for the call itself.
pub unsafe fn syscall(number: i64, [a, b, c, d]: [usize; 4]) -> isize {
    let result;
    // SAFETY: the kernel's calling convention; the caller answers for the effects.
    unsafe {
        asm!(
            "syscall",
            inlateout("rax") number as isize => result,
            in("rdi") a, in("rsi") b, in("rdx") c, in("r10") d,
            lateout("rcx") _, lateout("r11") _,
            options(nostack),
        );
    }
    result
}

/// A mutex's futex word: 0 if it is free, and above 1 if a thread may be waiting for it.
///
/// # Safety
/// `mutex` points at a `pthread_mutex_t`.
#[inline(always)]
pub unsafe fn mutex_state(mutex: *mut c_void) -> u32 {
    // SAFETY: glibc's first field, which it changes atomically.
    unsafe { AtomicU32::from_ptr(mutex.cast()) }.load(Ordering::Relaxed)
}
