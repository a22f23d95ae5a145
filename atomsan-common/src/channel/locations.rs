//! Code locations, numbered so that one fits in 20 bits of a record in shadow memory.
//!
//! Low locations are plain accesses: one return address and a context. High ones are [`Stack`]s,
//! used for locks, atomics and allocations. A context is itself a stack, of at most one frame.

use core::sync::atomic::{AtomicU32, AtomicU64, Ordering};

use atomsan_engine::Kind;

#[repr(C)]
pub struct LocationTable {
    /// A return address in the low [`LocationTable::ADDRESS_BITS`], and above it an index into `stacks`.
    pub plain: [AtomicU64; LocationTable::FIRST_STACK as usize],
    /// Stack 0 is empty and stands for none.
    pub stacks: [Stack; LocationTable::STACKS as usize],
}

/// The innermost frames of a call stack, and what happened there.
#[repr(C)]
pub struct Stack {
    /// A [`Kind`], or 0.
    pub operation: AtomicU32,
    /// The open transaction's label plus one, or 0 outside transactions.
    pub scope: AtomicU32,
    /// Return addresses, innermost first, ended by a zero if there are fewer.
    pub frames: [AtomicU64; Stack::DEPTH],
}

impl Stack {
    pub const DEPTH: usize = 11;
}

impl LocationTable {
    pub const LOCATION_BITS: u32 = 20;
    pub const ADDRESS_BITS: u32 = 47;
    pub const STACKS: u32 = 1 << (64 - Self::ADDRESS_BITS);
    pub const FIRST_STACK: u32 = (1 << Self::LOCATION_BITS) - Self::STACKS;

    /// The plain access's own return address, or 0, and the stack that goes with the location.
    fn split(&self, location: u32) -> (u64, &Stack) {
        let (address, stack) = match self.plain.get(location as usize) {
            Some(key) => {
                let key = key.load(Ordering::Acquire);
                (
                    key & ((1 << Self::ADDRESS_BITS) - 1),
                    (key >> Self::ADDRESS_BITS) as u32,
                )
            }
            None => (0, (location - Self::FIRST_STACK) % Self::STACKS),
        };
        (address, &self.stacks[stack as usize])
    }

    /// Return addresses, innermost first: subtract one before looking up a line. Library frames
    /// between the first two may be missing. Location 0 is unknown and has none.
    pub fn frames(&self, location: u32) -> impl Iterator<Item = u64> {
        let (address, stack) = self.split(location);
        let outer = stack
            .frames
            .iter()
            .map(|frame| frame.load(Ordering::Relaxed));
        (address != 0)
            .then_some(address)
            .into_iter()
            .chain(outer.take_while(|frame| *frame != 0))
    }

    /// The label of the transaction that was open there.
    pub fn label(&self, location: u32) -> Option<u32> {
        self.split(location)
            .1
            .scope
            .load(Ordering::Relaxed)
            .checked_sub(1)
    }

    /// What happened there, unless it was a plain access.
    pub fn operation(&self, location: u32) -> Option<Kind> {
        Kind::from_number(self.split(location).1.operation.load(Ordering::Relaxed) as u8)
    }
}
