//! The processor's own atomics.

use core::arch::asm;
use core::arch::x86_64::__m128i;
use core::cell::UnsafeCell;
use core::mem::transmute;
use core::sync::atomic::{AtomicU64, Ordering, compiler_fence};

use crate::handover::{AtomicCell, AtomicWord, Atomics};

/// Two words that are read and written as one. Aligned 16-byte moves are atomic on every
/// processor with AVX, by Intel's and AMD's manuals; the caller checks that it has one.
#[repr(C, align(16))]
pub struct AtomicPair(UnsafeCell<[u64; 2]>);

// SAFETY: every access goes through the atomic instructions below.
unsafe impl Sync for AtomicPair {}

impl AtomicCell for AtomicPair {
    type Value = [u64; 2];

    #[inline(always)]
    fn load(&self) -> [u64; 2] {
        let value: __m128i;
        // SAFETY: `self` is 16 aligned bytes, and any bits are a valid pair.
        unsafe {
            asm!("movdqa {}, [{}]", out(xmm_reg) value, in(reg) self.0.get(), options(nostack, preserves_flags));
            transmute::<__m128i, [u64; 2]>(value)
        }
    }

    #[inline(always)]
    fn store(&self, pair: [u64; 2]) {
        // SAFETY: `self` is 16 aligned bytes inside an `UnsafeCell`.
        unsafe {
            let value = transmute::<[u64; 2], __m128i>(pair);
            asm!("movdqa [{}], {}", in(reg) self.0.get(), in(xmm_reg) value, options(nostack, preserves_flags));
        }
    }

    #[inline(always)]
    fn compare_and_swap(&self, old: [u64; 2], new: [u64; 2]) -> [u64; 2] {
        let [mut low, mut high] = old;
        // SAFETY: as for `store`. LLVM reserves rbx, so it is swapped in and out again; fixing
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

pub struct Native;

impl Atomics for Native {
    type Word = AtomicU64;

    #[inline(always)]
    fn light_fence() {
        compiler_fence(Ordering::SeqCst);
    }
}

impl AtomicWord for AtomicU64 {
    #[inline(always)]
    fn acquire(&self) -> u64 {
        self.load(Ordering::Acquire)
    }

    #[inline(always)]
    fn release(&self, value: u64) {
        self.store(value, Ordering::Release);
    }
}
