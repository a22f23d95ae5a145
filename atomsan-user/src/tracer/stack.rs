//! Call stacks, unwound from the piece of stack memory that comes with each record.

use atomsan_common::probe::Header;
use hashbrown::HashMap;

use super::x86::{Registers, Rule};
use crate::symbols::AddressSpace;

const MAX_DEPTH: usize = 24;
/// Past this many in one process, new stacks keep only their innermost frames.
const MAX_STACKS: usize = 1 << 18;
const SHALLOW_DEPTH: usize = 2;

/// Numbers the distinct stacks of one process, from 1. 0 is the empty stack.
pub type StackId = u32;

/// One frame, innermost first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Call {
    /// The probed instruction in the first frame, and a return address in the others.
    pub pc: u64,
    /// From the record's stack pointer to this frame's return address, if that is known.
    pub slot: Option<u32>,
}

impl std::hash::Hash for Call {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        state.write_u64(self.pc ^ u64::from(self.slot.unwrap_or(0)) << 48);
    }
}

/// What a stack says of the frame that kept its return address at some place.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FrameLookup {
    /// There is such a frame, now at `pc`.
    Found {
        pc: u64,
        return_address: Option<u64>,
    },
    Absent,
    /// The stack does not reach that far.
    Unknown,
}

/// `offset` is from the record's stack pointer.
pub fn find_frame(stack: &[Call], offset: u64) -> FrameLookup {
    for (index, call) in stack.iter().enumerate() {
        match call.slot.map(|slot| u64::from(slot).cmp(&offset)) {
            Some(std::cmp::Ordering::Less) => {}
            Some(std::cmp::Ordering::Greater) => return FrameLookup::Absent,
            Some(std::cmp::Ordering::Equal) => {
                return FrameLookup::Found {
                    pc: call.pc,
                    return_address: stack.get(index + 1).map(|caller| caller.pc),
                };
            }
            None => break,
        }
    }
    FrameLookup::Unknown
}

/// Unwinds and numbers the stacks of one process.
#[derive(Default)]
pub struct Unwinder {
    rules: HashMap<u64, Option<Rule>>,
    ids: HashMap<Box<[Call]>, StackId>,
    calls: Vec<Call>,
}

impl Unwinder {
    /// Must be called when the process's modules change.
    pub fn forget_code(&mut self) {
        self.rules.clear();
    }

    /// Returns the stack's number, and the stack itself the first time.
    pub fn unwind(
        &mut self,
        space: &AddressSpace,
        header: &Header,
        memory: &[u8],
        frameless: bool,
    ) -> (StackId, Option<Box<[Call]>>) {
        self.walk(space, header, memory, frameless);
        if self.ids.len() >= MAX_STACKS && !self.ids.contains_key(&self.calls[..]) {
            self.calls.truncate(SHALLOW_DEPTH);
        }
        if let Some(&id) = self.ids.get(&self.calls[..]) {
            return (id, None);
        }
        let id = self.ids.len() as StackId + 1;
        self.ids.insert(self.calls[..].into(), id);
        (id, Some(self.calls[..].into()))
    }

    fn walk(&mut self, space: &AddressSpace, header: &Header, memory: &[u8], frameless: bool) {
        let read = |address: u64| {
            let rest = memory.get(address.checked_sub(header.sp)? as usize..)?;
            rest.first_chunk().copied().map(u64::from_le_bytes)
        };
        let (mut pc, mut registers) = (
            header.ip,
            Registers {
                sp: header.sp,
                bp: header.bp,
            },
        );
        let mut rule = if frameless {
            Some(Rule::FRAMELESS)
        } else {
            self.rule(space, pc)
        };
        self.calls.clear();
        while self.calls.len() < MAX_DEPTH {
            let slot = rule
                .map(|rule| rule.slot(registers))
                .filter(|&slot| slot >= registers.sp);
            let offset = slot.and_then(|slot| u32::try_from(slot.checked_sub(header.sp)?).ok());
            self.calls.push(Call { pc, slot: offset });
            let (Some(step), Some(caller @ 1..)) = (rule, slot.and_then(read)) else {
                return;
            };
            (pc, registers) = (caller, step.caller(registers, read));
            // A call may be the last instruction of its function.
            rule = self.rule(space, pc - 1);
        }
    }

    fn rule(&mut self, space: &AddressSpace, pc: u64) -> Option<Rule> {
        *self.rules.entry(pc).or_insert_with(|| {
            let loaded = space.module_at(pc)?;
            Rule::at(&loaded.module, loaded.vaddr(pc))
        })
    }
}
