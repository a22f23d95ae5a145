//! Atomic instructions on 16 bytes, which stable Rust has no type for.

use core::arch::asm;
use core::arch::x86_64::__m128i;
use core::cell::UnsafeCell;
use core::mem::transmute;

/// Two words that are read and written as one. Aligned 16-byte moves are atomic on every
/// processor with AVX, by Intel's and AMD's manuals; a caller of `load` checks that it has one.
#[repr(C, align(16))]
pub struct AtomicPair(UnsafeCell<[u64; 2]>);

// SAFETY: every access goes through the atomic instructions below.
unsafe impl Sync for AtomicPair {}

impl AtomicPair {
    #[inline(always)]
    pub fn load(&self) -> [u64; 2] {
        let value: __m128i;
        // SAFETY: `self` is 16 aligned bytes, and any bits are a valid pair.
        unsafe {
            asm!("movdqa {}, [{}]", out(xmm_reg) value, in(reg) self.0.get(), options(nostack, preserves_flags));
            transmute::<__m128i, [u64; 2]>(value)
        }
    }

    #[inline(always)]
    pub fn compare_and_swap(&self, old: [u64; 2], new: [u64; 2]) -> [u64; 2] {
        let [mut low, mut high] = old;
        // SAFETY: `self` is 16 aligned bytes inside an `UnsafeCell`. LLVM reserves rbx, so it is swapped in and out again; fixing
        // the other operands' registers keeps them from being given rbx.
        unsafe {
            asm!(
                "xchg rsi, rbx",
                "lock cmpxchg16b [rdi]",
                "mov rbx, rsi",
                in("rdi") self.0.get(),
                inout("rsi") new[0] => _,
                in("rcx") new[1],
                inout("rax") low,
                inout("rdx") high,
                options(nostack),
            );
        }
        [low, high]
    }
}
