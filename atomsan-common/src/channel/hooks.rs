//! The calls that the runtime must see although their callee has no hooks.
//!
//! The host names the 32-bit displacement of each such call, and the runtime points it at itself.

use core::ops;

use super::Range;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hook {
    /// A lock operation or a wait. The argument with this index is its object.
    Synchronise(u8),
    New,
    Delete,
    /// Switches to another stack, and returns when that is switched back.
    SwitchStack,
    /// The call of `__tsan_func_entry` by a coroutine, which has the address of its frame here.
    Frame(Operand),
    /// A Rust panic starts to unwind.
    Panic,
}

/// Where a value is at a call. Registers have their numbers in machine code.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operand {
    Register(u8),
    Memory { base: u8, offset: i16 },
}

const INDIRECT: u32 = 1 << 31;

impl Hook {
    /// `is_indirect` if the displacement leads to the callee's address and not to the callee.
    pub fn at(self, displacement: ops::Range<u64>, is_indirect: bool) -> Range {
        let (kind, number, offset) = match self {
            Self::Synchronise(argument) => (1, argument, 0),
            Self::New => (2, 0, 0),
            Self::Delete => (3, 0, 0),
            Self::SwitchStack => (4, 0, 0),
            Self::Frame(Operand::Register(register)) => (5, register, 0),
            Self::Frame(Operand::Memory { base, offset }) => (6, base, offset),
            Self::Panic => (7, 0, 0),
        };
        Range {
            start: displacement.start,
            end: displacement.end,
            roles: kind | u32::from(number) << 8 | if is_indirect { INDIRECT } else { 0 },
            label: offset.cast_unsigned().into(),
        }
    }

    /// The inverse of [`Self::at`].
    pub fn of(range: &Range) -> Option<(Self, bool)> {
        let (number, offset) = ((range.roles >> 8) as u8, range.label as i16);
        let hook = match range.roles as u8 {
            1 => Self::Synchronise(number),
            2 => Self::New,
            3 => Self::Delete,
            4 => Self::SwitchStack,
            5 => Self::Frame(Operand::Register(number)),
            6 => Self::Frame(Operand::Memory {
                base: number,
                offset,
            }),
            7 => Self::Panic,
            _ => return None,
        };
        Some((hook, range.roles & INDIRECT != 0))
    }
}
