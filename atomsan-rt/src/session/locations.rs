//! Gives code locations their numbers in the channel's [`LocationTable`]. Lock-free, so safe in handlers.

use core::cell::Cell;
use core::sync::atomic::{AtomicU32, AtomicU64, Ordering};

use atomsan_common::channel::{Channel, LocationTable, Stack, note};
use atomsan_common::model::mix;
use atomsan_engine::Kind;
use atomsan_shadow::{Platform, Site};

use crate::sys::Linux;

const _: () = assert!(LocationTable::LOCATION_BITS == atomsan_shadow::LOCATION_BITS);

/// How many slots a plain access can hash to.
const HOMES: u64 = 1 << 19;
/// Sets each context's locations far from the others'.
const CONTEXT_SPREAD: u64 = 0x1e37_79b1;
const MAX_PROBES: usize = 256;
const INDEX_SLOTS: usize = 2 * LocationTable::STACKS as usize;
/// Deep stacks leave the last quarter to the short ones that reports cannot do without.
const DEEP_STACKS: u32 = LocationTable::STACKS / 4 * 3;

/// The stack that plain accesses are filed under, ready to be combined with a return address.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
#[repr(transparent)]
pub struct Context(u64);

impl Context {
    pub const NONE: Self = Self(0);

    pub fn bits(self) -> u64 {
        self.0
    }

    #[inline(always)]
    pub fn from_bits(bits: u64) -> Self {
        Self(bits)
    }

    #[inline(always)]
    fn key_and_home(self, pc: u64) -> (u64, usize) {
        // Calls are five bytes or more apart, and a function's locations stay close together.
        let home = ((pc >> 2) + (self.0 >> LocationTable::ADDRESS_BITS) * CONTEXT_SPREAD) % HOMES;
        (self.0 | pc, home as usize)
    }
}

/// The context of a [`Site`] that has a location in place of its return address.
const LOCATED: u64 = u64::MAX;

#[inline(always)]
pub fn site_of(location: u32) -> Site {
    Site {
        pc: location.into(),
        context: LOCATED,
    }
}

/// One thread's locations of whole stacks, by fingerprint. A slot holds the high bits of one
/// above its location: a false match, one in 2^52, would show the wrong line in a report.
pub struct StackCache(&'static [Cell<u64>; Self::SLOTS]);

impl StackCache {
    const SLOTS: usize = 1 << 12;
    const LOCATION: u64 = (1 << LocationTable::LOCATION_BITS) - 1;

    pub fn new() -> Option<Self> {
        Linux::table().map(Self)
    }

    #[inline(always)]
    pub fn get_or(&self, fingerprint: u64, locate: impl FnOnce() -> u32) -> u32 {
        let slot = &self.0[(fingerprint >> 8) as usize % Self::SLOTS];
        if (slot.get() ^ fingerprint) & !Self::LOCATION != 0 {
            slot.set(fingerprint & !Self::LOCATION | u64::from(locate()));
        }
        (slot.get() & Self::LOCATION) as u32
    }
}

pub struct Locations {
    channel: &'static Channel,
    /// Open-addressed by the hash of a stack.
    index: &'static [AtomicU32; INDEX_SLOTS],
    stacks: AtomicU32,
}

impl Locations {
    pub fn new(channel: &'static Channel) -> Option<Self> {
        // Location 0 means unknown, so its slot is taken from the start.
        channel.locations.plain[0].store(1 << LocationTable::ADDRESS_BITS, Ordering::Relaxed);
        Some(Self {
            channel,
            index: Linux::table()?,
            stacks: AtomicU32::new(2),
        })
    }

    /// A site's context is a scope's [`Context`], with the user's call into a library in its low bits.
    #[inline]
    pub fn locate(&self, Site { pc, context }: Site) -> u32 {
        match context % (1 << LocationTable::ADDRESS_BITS) {
            _ if context == LOCATED => pc as u32,
            0 => self.plain(Context(context), pc),
            call => {
                let scope = &self.channel.locations.stacks
                    [(context >> LocationTable::ADDRESS_BITS) as usize];
                let label = scope.scope.load(Ordering::Relaxed).checked_sub(1);
                self.plain(self.context(label, call), pc)
            }
        }
    }

    fn plain(&self, context: Context, pc: u64) -> u32 {
        let (key, home) = context.key_and_home(pc);
        let holds_key = |slot: &AtomicU64| match slot.load(Ordering::Relaxed) {
            0 => slot
                .compare_exchange(0, key, Ordering::Release, Ordering::Relaxed)
                .map_or_else(|won| won == key, |_| true),
            taken => taken == key,
        };
        let position = self.channel.locations.plain[home..home + MAX_PROBES]
            .iter()
            .position(holds_key);
        position.map_or_else(|| self.full(), |offset| (home + offset) as u32)
    }

    /// `library_call` is where the user's code called into the standard library, or 0.
    pub fn context(&self, label: Option<u32>, library_call: u64) -> Context {
        let frames = if library_call == 0 {
            &[][..]
        } else {
            &[library_call][..]
        };
        Context(
            u64::from(self.intern(0, label, frames).unwrap_or_else(|| self.full()))
                << LocationTable::ADDRESS_BITS,
        )
    }

    /// `frames` has one to [`Stack::DEPTH`] return addresses.
    pub fn stack(&self, operation: Kind, label: Option<u32>, frames: &[u64]) -> u32 {
        let intern = |frames: &[u64]| self.intern(operation as u32, label, frames);
        intern(frames)
            .or_else(|| intern(&frames[..1]))
            .map_or_else(|| self.full(), |stack| LocationTable::FIRST_STACK + stack)
    }

    #[cold]
    fn full(&self) -> u32 {
        self.channel
            .header
            .notes
            .fetch_or(note::LOCATIONS_FULL, Ordering::Relaxed);
        0
    }

    fn intern(&self, operation: u32, label: Option<u32>, frames: &[u64]) -> Option<u32> {
        let scope = label.map_or(0, |label| label + 1);
        let seed = u64::from(scope) << 8 | u64::from(operation);
        let mut position = (mix(frames.iter().copied().fold(seed, mix), 0) >> 40) as usize;
        loop {
            let slot = &self.index[position % INDEX_SLOTS];
            match slot.load(Ordering::Acquire) {
                0 => {
                    let id = self.add(operation, scope, frames)?;
                    let _ = slot.compare_exchange(0, id, Ordering::Release, Ordering::Relaxed);
                }
                id if holds(
                    &self.channel.locations.stacks[id as usize],
                    operation,
                    scope,
                    frames,
                ) =>
                {
                    return Some(id);
                }
                _ => position += 1,
            }
        }
    }

    #[cold]
    fn add(&self, operation: u32, scope: u32, frames: &[u64]) -> Option<u32> {
        let limit = if frames.len() > 1 {
            DEEP_STACKS
        } else {
            LocationTable::STACKS
        };
        let id = self
            .stacks
            .try_update(Ordering::Relaxed, Ordering::Relaxed, |id| {
                (id < limit).then_some(id + 1)
            })
            .ok()?;
        let stack = &self.channel.locations.stacks[id as usize];
        stack.operation.store(operation, Ordering::Relaxed);
        stack.scope.store(scope, Ordering::Relaxed);
        stack
            .frames
            .iter()
            .zip(frames)
            .for_each(|(cell, frame)| cell.store(*frame, Ordering::Relaxed));
        Some(id)
    }
}

fn holds(stack: &Stack, operation: u32, scope: u32, frames: &[u64]) -> bool {
    let padded = frames.iter().chain(&[0]);
    stack.operation.load(Ordering::Relaxed) == operation
        && stack.scope.load(Ordering::Relaxed) == scope
        && stack
            .frames
            .iter()
            .zip(padded)
            .all(|(cell, frame)| cell.load(Ordering::Relaxed) == *frame)
}
