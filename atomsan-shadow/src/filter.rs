//! The bytes that a thread has lately logged in its current epoch, so that a repeat need not be.
//!
//! A repeat adds nothing as long as the thread keeps its permission and the bytes are not forgotten.
//! Either of those removes the line from the filter. A new epoch takes a new [`Stamp`], which makes
//! all that is in the filter out of date at once.

use core::arch::asm;
use core::arch::x86_64::__m128i;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::LINE;
use crate::bytes::Piece;

const LINES: usize = 512;

/// A number in the high half of a word, or 0 while the filter is off.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Stamp(pub u64);

impl Stamp {
    pub const OFF: Self = Self(0);

    /// [`Self::OFF`] when they have run out, and the filter must be cleared.
    pub fn next(self) -> Self {
        Self(self.0.wrapping_add(1 << 32))
    }

    /// With the address's bits that the index lacks, of which there are 32.
    #[inline(always)]
    fn tag(self, address: u64) -> u64 {
        self.0 | (address / (LINE * LINES as u64))
    }
}

#[repr(C, align(16))]
struct Seen {
    tag: AtomicU64,
    mask: AtomicU64,
}

impl Seen {
    /// The tag and the mask in one instruction, which a signal handler cannot split.
    #[inline(always)]
    fn load(&self) -> [u64; 2] {
        let both: __m128i;
        // SAFETY: `self` is 16 aligned bytes, each half is read atomically, and any bits are valid.
        unsafe {
            asm!("movdqa {}, [{}]", out(xmm_reg) both, in(reg) self, options(nostack, preserves_flags, readonly));
            core::mem::transmute::<__m128i, [u64; 2]>(both)
        }
    }
}

/// For reads, and for writes. It changes only under its log's lock.
#[repr(transparent)]
pub struct Filter([[Seen; LINES]; 2]);

impl Filter {
    #[inline(always)]
    fn seen(&self, address: u64, is_write: bool) -> &Seen {
        &self.0[usize::from(is_write)][(address / LINE) as usize % LINES]
    }

    /// It needs no lock. The bytes may leave their line, and are then never covered.
    #[inline(always)]
    pub fn covers(&self, stamp: Stamp, start: u64, len: u64, is_write: bool) -> bool {
        let [tag, mask] = self.seen(start, is_write).load();
        let wanted = Piece { start: 0, len }.mask();
        tag == stamp.tag(start) && (mask >> (start % LINE)) & wanted == wanted
    }

    #[inline(always)]
    pub fn add(&self, stamp: Stamp, address: u64, mask: u64, is_write: bool) {
        let (seen, tag) = (self.seen(address, is_write), stamp.tag(address));
        let is_known = seen.tag.load(Relaxed) == tag;
        let known = core::hint::select_unpredictable(is_known, seen.mask.load(Relaxed), 0);
        seen.mask.store(known | mask, Relaxed);
        seen.tag.store(tag, Relaxed);
    }

    #[inline(always)]
    pub fn remove(&self, address: u64) {
        self.seen(address, false).tag.store(0, Relaxed);
        self.seen(address, true).tag.store(0, Relaxed);
    }

    pub fn clear(&self) {
        self.0
            .iter()
            .flatten()
            .for_each(|seen| seen.tag.store(0, Relaxed));
    }
}
