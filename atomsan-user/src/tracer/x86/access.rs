//! Telling reads from writes. A debug register cannot, but the instruction that tripped it can.

use std::ops::Range;

use iced_x86::{Instruction, InstructionInfoFactory, Register};

use super::entry::writes;
use super::{decode, decode_from, instruction_before};
use crate::symbols::Module;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    Read,
    /// Also a read-modify-write, which conflicts with all that a read does.
    Write,
    /// A string move, which reads one place and writes another.
    Copy,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Access {
    pub direction: Direction,
    /// The vaddrs touched, if the instruction names them itself.
    pub exact: Option<Range<u64>>,
}

/// The access that made a watchpoint trap with `vaddr` as the next instruction.
pub fn access_before(module: &Module, vaddr: u64) -> Option<Access> {
    let finished = instruction_before(module, vaddr)
        .as_ref()
        .and_then(describe);
    // A repeated string instruction also traps between its rounds.
    let next = decode_from(module, vaddr).next();
    let repeating = next.filter(|it| it.is_string_instruction() && it.has_rep_prefix());
    finished.or_else(|| describe(&repeating?))
}

/// The access that the instruction at `vaddr` makes.
pub fn access_at(module: &Module, vaddr: u64) -> Option<Access> {
    describe(&decode_from(module, vaddr).next()?)
}

/// The accesses that the instructions in `vaddrs` make.
pub fn accesses_in(module: &Module, vaddrs: Range<u64>) -> impl Iterator<Item = Access> {
    decode(module, vaddrs).filter_map(|it| describe(&it))
}

fn describe(instruction: &Instruction) -> Option<Access> {
    let mut info = InstructionInfoFactory::new();
    let used = info.info(instruction).used_memory().iter();
    let shared: Vec<_> = used.filter(|used| used.base() != Register::RSP).collect();
    let written = shared.iter().filter(|used| writes(used.access())).count();
    let size = shared.first()?.memory_size().size() as u64;
    let start = instruction.ip_rel_memory_address();
    Some(Access {
        direction: match written {
            0 => Direction::Read,
            _ if written == shared.len() => Direction::Write,
            _ => Direction::Copy,
        },
        exact: (instruction.is_ip_rel_memory_operand()).then(|| start..start.saturating_add(size)),
    })
}

#[cfg(test)]
mod tests {
    use iced_x86::{Decoder, DecoderOptions};

    use super::*;

    fn access(bytes: &[u8]) -> Option<Access> {
        describe(&Decoder::new(64, bytes, DecoderOptions::NONE).decode())
    }

    #[test]
    fn the_instruction_gives_the_direction() {
        let direction = |bytes| access(bytes).map(|access| access.direction);
        assert_eq!(
            direction(b"\x8b\x07"),
            Some(Direction::Read),
            "mov (%rdi),%eax"
        );
        assert_eq!(direction(b"\xff\x37"), Some(Direction::Read), "push (%rdi)");
        assert_eq!(
            direction(b"\xff\x07"),
            Some(Direction::Write),
            "incl (%rdi)"
        );
        assert_eq!(direction(b"\xf3\xa4"), Some(Direction::Copy), "rep movsb");
        assert_eq!(direction(b"\x48\x8d\x07"), None, "lea (%rdi),%rax");
    }

    #[test]
    fn a_global_named_by_the_instruction_is_exact() {
        // mov %eax,0x10(%rip)
        assert_eq!(
            access(b"\x89\x05\x10\0\0\0").unwrap().exact,
            Some(0x16..0x1a)
        );
    }
}
