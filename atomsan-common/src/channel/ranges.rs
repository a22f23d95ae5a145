//! What the host tells the runtime about the address space.

use core::sync::atomic::{AtomicU32, AtomicU64, Ordering};

#[cfg(doc)]
use super::Hook;

/// What a range of code is. Several can hold at once.
pub mod role {
    pub const ATOMIC: u32 = 1;
    /// It and all that it calls make no events.
    pub const IGNORED: u32 = 2;
    /// Entering it opens a scope.
    pub const REGION_BEGIN: u32 = 4;
    /// Leaving it closes a scope.
    pub const REGION_END: u32 = 8;
    /// Part of the program's own lock, whose plain stores may be all that takes it.
    pub const LOCK: u32 = 16;
    /// A library's function: events inside also remember the call that led there.
    pub const LIBRARY: u32 = 32;
    /// Six bytes of a function that does nothing, for the runtime to overwrite so that it sees the
    /// calls. Either the process has one thread, or one store replaces them as one instruction.
    pub const EMPTY: u32 = 64;
    // 128 and 256 mean other things to runtimes before revision 2.
    /// The body of an `async fn` or an `async` block. Its first read of one byte is of its state.
    pub const POLL: u32 = 1 << 9;
    /// The part of a coroutine that makes its frame.
    pub const RAMP: u32 = 1 << 10;
    /// The part of a coroutine that continues it. It has a [`super::Hook::Frame`].
    pub const RESUME: u32 = 1 << 11;
    /// With [`POLL`] or [`RESUME`]: it drops the task instead of continuing it.
    pub const DROP: u32 = 1 << 12;
    /// With one of those three: the whole task is a transaction.
    pub const ATOMIC_TASK: u32 = 1 << 13;
    pub const TASK: u32 = POLL | RAMP | RESUME;
}

/// Addresses `start..end` of the running process.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Range {
    pub start: u64,
    pub end: u64,
    /// Bits from [`role`]; for code only.
    pub roles: u32,
    /// Names the scopes that open here: by a role, or by a call to `__atomsan_begin`.
    pub label: u32,
}

/// The host writes these before a session starts and before it answers
/// [`super::Message::ModulesChanged`], and at no other time.
#[repr(C)]
pub struct Ranges {
    /// Functions that have a role or hold a begin mark. The runtime looks up the address that a
    /// function's call to `__tsan_func_entry` returns to, so give every piece of the function.
    pub code: RangeTable<{ 1 << 20 }>,
    /// Those that have no roles. The others are the displacements of [`Hook`]s.
    pub ignored_objects: RangeTable<{ 1 << 16 }>,
    /// Each loaded ELF file from its lowest to its highest address, `.bss` included.
    pub modules: RangeTable<{ 1 << 12 }>,
}

#[repr(C)]
pub struct RangeTable<const CAPACITY: usize> {
    len: AtomicU32,
    rows: [[AtomicU64; 3]; CAPACITY],
}

impl<const CAPACITY: usize> RangeTable<CAPACITY> {
    /// Replaces the table with `ranges`, which are sorted and do not overlap.
    /// The error is the capacity, when they do not fit.
    pub fn write(&self, ranges: &[Range]) -> Result<(), usize> {
        let rows = self.rows.get(..ranges.len()).ok_or(CAPACITY)?;
        for (row, range) in rows.iter().zip(ranges) {
            let words = [
                range.start,
                range.end,
                u64::from(range.roles) << 32 | u64::from(range.label),
            ];
            for (cell, word) in row.iter().zip(words) {
                cell.store(word, Ordering::Relaxed);
            }
        }
        self.len.store(ranges.len() as u32, Ordering::Release);
        Ok(())
    }

    pub fn read(&self) -> impl Iterator<Item = Range> {
        let len = self.len.load(Ordering::Acquire) as usize;
        self.rows.iter().take(len).map(|row| {
            let [start, end, rest] = row.each_ref().map(|cell| cell.load(Ordering::Relaxed));
            Range {
                start,
                end,
                roles: (rest >> 32) as u32,
                label: rest as u32,
            }
        })
    }
}
