//! The values at each instruction of a function, along all its paths.
//!
//! Unoptimised C++ and Rust reach everything through small functions such as `operator->` and the
//! constructor of a guard. What such a function returns and stores is worked out once, in terms of
//! its arguments, and applied at each call.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use iced_x86::{FlowControl, Instruction, Mnemonic};

use super::callees::{Callee, Slots, pieces};
use super::machine::{ARGUMENTS, Machine, Origins, RAX, RDX, RSP, State, is_on_stack};
use super::value::{Term, Value};
use crate::symbols::{Module, decode, is_library_function};

/// In bytes: the longest function that is followed at all, and the longest of the standard library
/// and of the program whose effects are applied at their calls.
const MAX_FUNCTION: u64 = 64 << 10;
const MAX_LIBRARY_CALLEE: u64 = 2 << 10;
const MAX_OWN_CALLEE: u64 = 256;
const MAX_NESTING: usize = 12;
const MAX_PASSES: usize = 16;
/// The longest `memcpy` that is taken for a copy of pointers.
const MAX_COPY: i64 = 64;
const CACHED_FUNCTIONS: usize = 64;

/// A call, or a jump out of the function.
#[derive(Clone, Debug)]
pub struct Call {
    pub vaddr: u64,
    pub end: u64,
    pub callee: Callee,
    pub is_jump: bool,
}

/// What a function has done when it returns.
struct Summary {
    /// `None` if it never returns.
    end: Option<State>,
    origins: Origins,
    has_written: bool,
}

/// Instructions that run one after another.
struct Block {
    code: Vec<Instruction>,
    /// Indices of blocks.
    predecessors: Vec<usize>,
    start: Option<State>,
}

pub struct Flow {
    blocks: Vec<Block>,
    pub calls: BTreeMap<u64, Call>,
    summary: Arc<Summary>,
}

impl Flow {
    pub fn origins(&self) -> &Origins {
        &self.summary.origins
    }

    pub fn returned(&self) -> Option<Value> {
        Some(self.summary.end.as_ref()?.registers[RAX])
    }
}

/// What has been worked out about one module's functions.
pub struct Flows {
    slots: Arc<Slots>,
    summaries: HashMap<u64, Option<Arc<Summary>>>,
    flows: HashMap<u64, Option<Arc<Flow>>>,
    nesting: usize,
}

impl Flows {
    pub fn new(module: &Module) -> Self {
        Self {
            slots: Arc::new(Slots::of(module)),
            summaries: HashMap::new(),
            flows: HashMap::new(),
            nesting: 0,
        }
    }

    /// Of the function around `vaddr`.
    pub fn flow(&mut self, module: &Module, vaddr: u64) -> Option<Arc<Flow>> {
        let entry = pieces(module, vaddr)?[0].start;
        if let Some(known) = self.flows.get(&entry) {
            return known.clone();
        }
        if self.flows.len() == CACHED_FUNCTIONS {
            self.flows.clear();
        }
        let flow = self.follow(module, entry, MAX_FUNCTION).map(Arc::new);
        self.flows.insert(entry, flow.clone());
        flow
    }

    /// The values just before the instruction at `vaddr`.
    pub fn state_at(&mut self, module: &Module, flow: &Flow, vaddr: u64) -> Option<State> {
        let (block, index) = flow
            .blocks
            .iter()
            .find_map(|block| Some((block, block.code.iter().position(|it| it.ip() == vaddr)?)))?;
        let (slots, origins) = (self.slots.clone(), &mut Origins::new());
        let mut machine = Machine {
            state: block.start.clone()?,
            origins,
            slots: &slots,
            has_written: false,
        };
        self.run(
            module,
            &mut machine,
            &block.code[..index],
            &mut BTreeMap::new(),
        )?;
        Some(machine.state)
    }

    fn summary(&mut self, module: &Module, entry: u64) -> Option<Arc<Summary>> {
        if let Some(known) = self.summaries.get(&entry) {
            return known.clone();
        }
        let function = module.function_at(entry)?;
        if function.entry() != entry || self.nesting == MAX_NESTING {
            return None;
        }
        let longest = match is_library_function(function.name()) {
            true => MAX_LIBRARY_CALLEE,
            false => MAX_OWN_CALLEE,
        };
        // A function that calls itself finds this.
        self.summaries.insert(entry, None);
        self.nesting += 1;
        let summary = self.follow(module, entry, longest).map(|it| it.summary);
        self.nesting -= 1;
        self.summaries.insert(entry, summary.clone());
        summary
    }

    fn follow(&mut self, module: &Module, entry: u64, longest: u64) -> Option<Flow> {
        let pieces = pieces(module, entry)?;
        let size: u64 = pieces
            .iter()
            .map(|it| it.end.saturating_sub(it.start))
            .sum();
        if size > longest {
            return None;
        }
        let code = pieces.iter().flat_map(|it| decode(module, it.clone()));
        let mut blocks = split(&code.collect::<Vec<_>>());
        let is_inside = |vaddr| pieces.iter().any(|piece| piece.contains(&vaddr));
        let mut ends: Vec<Option<State>> = vec![None; blocks.len()];
        let (slots, mut origins) = (self.slots.clone(), Origins::new());
        let (mut calls, mut has_written) = (BTreeMap::new(), false);
        let mut exits = BTreeMap::new();
        for _ in 0..MAX_PASSES {
            let mut has_changed = false;
            for (index, block) in blocks.iter_mut().enumerate() {
                let start = block.meet(index == 0, &ends);
                let Some(state) = start.filter(|it| Some(it) != block.start.as_ref()) else {
                    continue;
                };
                (block.start, has_changed) = (Some(state.clone()), true);
                let mut machine = Machine {
                    state,
                    origins: &mut origins,
                    slots: &slots,
                    has_written: false,
                };
                let returned = self.run(module, &mut machine, &block.code, &mut calls);
                ends[index] = returned.map(|()| machine.state.clone());
                let last = block.code.last()?;
                let exit = returned.and_then(|()| match last.flow_control() {
                    FlowControl::Return => Some(()),
                    _ if is_jump(last) && !is_inside(last.near_branch_target()) => {
                        self.call(module, &mut machine, last, &mut calls)
                    }
                    _ => None,
                });
                has_written |= machine.has_written;
                exits.insert(index, exit.map(|()| machine.state));
            }
            if !has_changed {
                let mut end = meet(exits.values().flatten(), u64::MAX);
                if let Some(end) = &mut end {
                    end.memory.retain(|address, _| !is_on_stack(address));
                }
                let summary = Arc::new(Summary {
                    end,
                    origins,
                    has_written,
                });
                return Some(Flow {
                    blocks,
                    calls,
                    summary,
                });
            }
        }
        None
    }

    /// `None` if control does not get to the end of `code`.
    fn run(
        &mut self,
        module: &Module,
        machine: &mut Machine,
        code: &[Instruction],
        calls: &mut BTreeMap<u64, Call>,
    ) -> Option<()> {
        for it in code {
            match it.mnemonic() {
                Mnemonic::Call => self.call(module, machine, it, calls)?,
                _ => machine.step(it),
            }
        }
        Some(())
    }

    /// `None` if the callee never returns.
    fn call(
        &mut self,
        module: &Module,
        machine: &mut Machine,
        it: &Instruction,
        calls: &mut BTreeMap<u64, Call>,
    ) -> Option<()> {
        let (vaddr, target) = (it.ip(), machine.read(it, 0, 0));
        let callee = target.map_or_else(Callee::default, |it| self.slots.callee(module, it));
        let call = Call {
            vaddr,
            end: it.next_ip(),
            callee: callee.clone(),
            is_jump: is_jump(it),
        };
        calls.insert(vaddr, call);
        if callee.never_returns() {
            return None;
        }
        let (state, origins) = (&mut machine.state, &mut *machine.origins);
        if callee.keeps_pointers() {
            state.clobber(vaddr);
            return Some(());
        }
        let arguments = ARGUMENTS.map(|number| state.registers[number]);
        if callee.copies_memory()
            && let [to, from, length, ..] = arguments
            && let Some(length @ 0..=MAX_COPY) = length.as_constant()
        {
            state.forget(to, length);
            for offset in (0..length / 8).map(|word| 8 * word) {
                let unknown = Term::result(vaddr, ("copied", offset));
                let word = state.load(from.offset(offset), unknown, origins);
                state.store(to.offset(offset), word);
            }
            machine.has_written |= !is_on_stack(&to);
            state.clobber(vaddr);
            return Some(());
        }

        let summary = callee.entry.and_then(|entry| self.summary(module, entry));
        let (mut results, mut stores) = (Vec::new(), Vec::new());
        if let Some(summary) = &summary {
            let end = summary.end.as_ref()?;
            let mut caller = Caller {
                vaddr,
                state,
                origins,
            };
            let mut translate = |value| caller.translate(value, &summary.origins);
            results.extend([RAX, RDX].map(|number| (number, translate(end.registers[number]))));
            let memory = end.memory.iter().filter(|_| summary.has_written);
            stores.extend(memory.map(|(&address, &value)| (translate(address), translate(value))));
        }
        if summary.is_none_or(|summary| summary.has_written) {
            machine.has_written = true;
            state.memory.retain(|address, _| is_on_stack(address));
            arguments.into_iter().for_each(|it| state.forget(it, 8));
        }
        state.clobber(vaddr);
        for (number, value) in results {
            state.registers[number] = value;
        }
        for (address, value) in stores {
            state.store(address, value);
        }
        Some(())
    }
}

/// A function at the moment of one of its calls.
pub struct Caller<'a> {
    pub vaddr: u64,
    pub state: &'a mut State,
    pub origins: &'a mut Origins,
}

impl Caller<'_> {
    /// A value of the callee in the caller's terms. `loaded` are the callee's origins.
    pub fn translate(&mut self, value: Value, loaded: &Origins) -> Value {
        self.translate_within(value, loaded, MAX_NESTING)
    }

    fn translate_within(&mut self, value: Value, loaded: &Origins, depth: usize) -> Value {
        let start = Value::constant(value.constant);
        let sum = value.terms().try_fold(start, |sum, (term, factor)| {
            let unknown = Term::result(self.vaddr, term);
            let own = match (term, loaded.get(&term)) {
                (Term::Entry(number), _) if number != RSP => self.state.registers[number],
                (_, Some(&address)) if depth > 0 && !is_on_stack(&address) => {
                    let address = self.translate_within(address, loaded, depth - 1);
                    self.state.load(address, unknown, self.origins)
                }
                _ => unknown.into(),
            };
            sum.add(factor, own)
        });
        sum.unwrap_or_else(|| Term::result(self.vaddr, value).into())
    }
}

impl Block {
    /// What holds at its start, by what is known so far of the `ends` of all blocks.
    fn meet(&self, is_entry: bool, ends: &[Option<State>]) -> Option<State> {
        let (vaddr, entry) = (self.code[0].ip(), is_entry.then(State::at_entry));
        let before = self.predecessors.iter().flat_map(|&index| &ends[index]);
        let mut state = meet(entry.iter().chain(before), vaddr)?;
        if let Some(earlier) = &self.start
            && self.predecessors.len() + usize::from(is_entry) > 1
        {
            state.widen(earlier, vaddr);
        }
        Some(state)
    }
}

fn meet<'a>(mut states: impl Iterator<Item = &'a State>, vaddr: u64) -> Option<State> {
    let mut common = states.next()?.clone();
    states.for_each(|other| common.merge(other, vaddr));
    Some(common)
}

fn is_jump(it: &Instruction) -> bool {
    use FlowControl::*;
    matches!(
        it.flow_control(),
        UnconditionalBranch | ConditionalBranch | IndirectBranch
    )
}

fn falls_through(it: &Instruction) -> bool {
    use FlowControl::*;
    !matches!(
        it.flow_control(),
        UnconditionalBranch | IndirectBranch | Return | Exception | Interrupt
    )
}

fn split(code: &[Instruction]) -> Vec<Block> {
    let jumps = code.iter().filter(|it| is_jump(it));
    let mut targets: Vec<_> = jumps.map(Instruction::near_branch_target).collect();
    targets.sort_unstable();
    let runs = code.chunk_by(|it, next| {
        let is_target = targets.binary_search(&next.ip()).is_ok();
        falls_through(it) && !is_jump(it) && !is_target && it.next_ip() == next.ip()
    });
    let runs: Vec<_> = runs.collect();
    let index_of: HashMap<_, _> = runs.iter().map(|run| run[0].ip()).zip(0..).collect();
    let mut predecessors = vec![Vec::new(); runs.len()];
    let mut switches = Vec::new();
    for (index, last) in runs.iter().filter_map(|run| run.last()).enumerate() {
        let next = falls_through(last).then(|| last.next_ip());
        let target = is_jump(last).then(|| last.near_branch_target());
        for vaddr in next.into_iter().chain(target) {
            if let Some(&successor) = index_of.get(&vaddr) {
                Vec::push(&mut predecessors[successor], index);
            }
        }
        if last.flow_control() == FlowControl::IndirectBranch && !last.is_ip_rel_memory_operand() {
            switches.push(index);
        }
    }
    let blocks = runs.into_iter().zip(predecessors).enumerate();
    let block = |(index, (code, mut predecessors)): (usize, (&[Instruction], Vec<usize>))| {
        // Code that nothing names is reached through a jump table, unless it is padding.
        let is_padding = code.iter().all(|it| it.mnemonic() == Mnemonic::Nop);
        if index > 0 && predecessors.is_empty() && !is_padding {
            predecessors.clone_from(&switches);
        }
        Block {
            code: code.into(),
            predecessors,
            start: None,
        }
    };
    blocks.map(block).collect()
}
