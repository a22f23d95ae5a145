//! One function's instructions, and the paths between them.

use std::ops::Range;

use hashbrown::{HashMap, HashSet};
use iced_x86::{FlowControl, Instruction, Mnemonic, Register};

use super::callee::{Callee, Function, Slots, last_part};
use crate::names::Frame;
use crate::symbols::{Module, decode};

/// How far a branch may run before it aborts, and still count as a failed assertion.
const MAX_STEPS_TO_ABORT: usize = 48;

/// Instructions are known by their index.
pub struct Routine {
    /// By address.
    pub instructions: Vec<Instruction>,
    callees: HashMap<usize, (Callee, Option<Function>)>,
    pub has_frame_pointer: bool,
    /// Loads from here fetch an address, and have no hook.
    pub offset_table: Range<u64>,
}

impl Routine {
    pub fn new(module: &Module, slots: &mut Slots, mut pieces: Vec<Range<u64>>) -> Self {
        pieces.sort_by_key(|piece| piece.start);
        let code = pieces.into_iter().flat_map(|piece| decode(module, piece));
        let instructions: Vec<_> = code.collect();
        let calls = instructions
            .iter()
            .enumerate()
            .filter(|(_, it)| it.mnemonic() == Mnemonic::Call);
        let callees = calls.map(|(at, call)| {
            let function = slots.callee(module, call, &instructions[..at]);
            (
                at,
                (
                    function
                        .as_ref()
                        .map_or(Callee::Other, |it| Callee::of(&it.frame)),
                    function,
                ),
            )
        });
        let sets_frame_pointer = |it: &Instruction| {
            (it.mnemonic(), it.op0_register(), it.op1_register())
                == (Mnemonic::Mov, Register::RBP, Register::RSP)
        };
        let (start, table) = module.section(".got").unwrap_or_default();
        Self {
            callees: callees.collect(),
            has_frame_pointer: instructions.iter().any(sets_frame_pointer),
            offset_table: start..start.saturating_add(table.len() as u64),
            instructions,
        }
    }

    pub fn index(&self, vaddr: u64) -> Option<usize> {
        self.instructions
            .binary_search_by_key(&vaddr, Instruction::ip)
            .ok()
    }

    /// The instruction that `at` falls through to.
    fn next(&self, at: usize) -> Option<usize> {
        (self.instructions.get(at + 1)?.ip() == self.instructions[at].next_ip()).then_some(at + 1)
    }

    /// The call that returns to `vaddr`.
    pub fn call_before(&self, vaddr: u64) -> Option<usize> {
        let found = self
            .instructions
            .binary_search_by_key(&vaddr, Instruction::next_ip);
        found.ok().filter(|at| self.callees.contains_key(at))
    }

    pub fn callee(&self, at: usize) -> Option<Callee> {
        self.callees.get(&at).map(|it| it.0)
    }

    pub fn callee_frame(&self, at: usize) -> Option<&Frame> {
        Some(&self.callees.get(&at)?.1.as_ref()?.frame)
    }

    /// Where the function that is called at `at` starts, if it is in this module.
    pub fn callee_start(&self, at: usize) -> Option<u64> {
        self.callees.get(&at)?.1.as_ref()?.vaddr
    }

    /// Whether the name of the function that is called at `at` has `word` in its last part.
    pub fn calls(&self, at: usize, word: &str) -> bool {
        let name = self.callee_frame(at).and_then(|it| it.function.as_deref());
        name.is_some_and(|name| last_part(name).contains(word))
    }

    /// Where control goes on inside the function, by falling through and by branching.
    pub fn successors(&self, at: usize) -> impl Iterator<Item = usize> + use<> {
        let instruction = &self.instructions[at];
        let next = || self.next(at);
        let target = || self.index(instruction.near_branch_target());
        let successors = match instruction.flow_control() {
            _ if self.is_fatal(at) => [None, None],
            FlowControl::ConditionalBranch => [next(), target()],
            FlowControl::UnconditionalBranch => [None, target()],
            FlowControl::Return | FlowControl::IndirectBranch => [None, None],
            _ => [next(), None],
        };
        successors.into_iter().flatten()
    }

    fn is_fatal(&self, at: usize) -> bool {
        let instruction = &self.instructions[at];
        let stops = matches!(
            instruction.flow_control(),
            FlowControl::Exception | FlowControl::Interrupt
        );
        // The compiler puts nothing after a call only if it cannot return.
        stops
            || self
                .callee(at)
                .is_some_and(|it| it == Callee::Fatal || self.next(at).is_none())
    }

    /// Whether control runs straight from `at` to an abort, a throw or a panic.
    pub fn is_doomed(&self, at: usize) -> bool {
        let only_successor = |at: &usize| {
            let mut successors = self.successors(*at);
            successors.next().filter(|_| successors.next().is_none())
        };
        let path = std::iter::successors(Some(at), only_successor);
        path.take(MAX_STEPS_TO_ABORT).any(|at| self.is_fatal(at))
    }

    /// The first of at most `most` instructions that fall through to `at`.
    pub fn start_of_run(&self, at: usize, most: usize) -> usize {
        let falls_through =
            |before: &usize| self.successors(*before).any(|next| next == before + 1);
        (at.saturating_sub(most)..at)
            .rev()
            .take_while(falls_through)
            .last()
            .unwrap_or(at)
    }

    /// What control can get to after `start`, without passing an instruction that `blocks`.
    fn reachable(&self, start: usize, blocks: impl Fn(usize) -> bool) -> HashSet<usize> {
        let (mut pending, mut seen) = (vec![start], HashSet::new());
        while let Some(at) = pending.pop() {
            let unseen = self.successors(at).filter(|next| seen.insert(*next));
            pending.extend(unseen.filter(|next| !blocks(*next)));
        }
        seen
    }

    /// Whether `start` is in a loop with a compare-and-swap, or with a call of a wrapper for one.
    pub fn is_in_retry_loop(&self, start: usize) -> bool {
        let mut later = self.reachable(start, |_| false).into_iter();
        later.any(|at| {
            self.calls(at, "compare_exchange") && self.reachable(at, |_| false).contains(&start)
        })
    }

    /// Whether control gets to `later` only by way of `earlier`, and calls nothing in between that
    /// could hand memory to another thread.
    pub fn leads_privately(&self, earlier: usize, later: usize) -> bool {
        let may_share = |at: usize| match self.callee(at) {
            Some(Callee::Library) => [
                "lock", "write", "spawn", "send", "store", "exchange", "swap",
            ]
            .iter()
            .any(|word| self.calls(at, word)),
            Some(callee) => callee.is_atomic() || callee == Callee::Other,
            None => false,
        };
        !self.reachable(0, |at| at == earlier).contains(&later)
            && self.reachable(earlier, may_share).contains(&later)
    }

    /// Whether control can come back to `start`. A jump table is taken to lead there.
    pub fn is_in_loop(&self, start: usize) -> bool {
        let (mut pending, mut seen) = (vec![start], HashSet::new());
        while let Some(at) = pending.pop() {
            let instruction = &self.instructions[at];
            if instruction.flow_control() == FlowControl::IndirectBranch
                && !instruction.is_ip_rel_memory_operand()
            {
                return true;
            }
            pending.extend(self.successors(at).filter(|next| seen.insert(*next)));
        }
        seen.contains(&start)
    }
}
