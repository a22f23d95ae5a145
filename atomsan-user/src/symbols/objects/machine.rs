//! What one instruction does to the values in registers and memory.
//!
//! Two addresses are taken to be one place only if they are the same [`Value`]. That would not do
//! for a compiler, but here it only decides which of a place's names is shown.

use std::collections::{BTreeMap, HashMap};

use iced_x86::{Instruction, InstructionInfoFactory, Mnemonic, OpAccess, OpKind, Register};

use super::callees::Slots;
use super::value::{Term, Value};

/// Registers by their number in an instruction. The halves of the vector registers follow them.
pub const RAX: usize = 0;
pub const RDX: usize = 2;
pub const RSP: usize = 4;
pub const ARGUMENTS: [usize; 6] = [7, 6, RDX, 1, 8, 9];
const PRESERVED: [usize; 7] = [3, RSP, 5, 12, 13, 14, 15];
const GENERAL: usize = 16;
/// Compilers copy small structs through the first few.
const VECTORS: usize = 4;
const REGISTERS: usize = GENERAL + 2 * VECTORS;

/// The address from which each loaded term came.
pub type Origins = HashMap<Term, Value>;

#[derive(Clone, Debug, PartialEq)]
pub struct State {
    pub registers: [Value; REGISTERS],
    /// The eight bytes at each address.
    pub memory: BTreeMap<Value, Value>,
}

pub fn is_on_stack(address: &Value) -> bool {
    address.terms().any(|(term, _)| term == Term::Entry(RSP))
}

impl State {
    pub fn at_entry() -> Self {
        Self {
            registers: std::array::from_fn(|number| Term::Entry(number).into()),
            memory: BTreeMap::new(),
        }
    }

    /// Keeps what is also true of `other`, which meets this path at `vaddr`.
    pub fn merge(&mut self, other: &Self, vaddr: u64) {
        for (number, value) in self.registers.iter_mut().enumerate() {
            if *value != other.registers[number] {
                *value = merged(vaddr, number);
            }
        }
        self.memory
            .retain(|address, value| other.memory.get(address) == Some(value));
    }

    /// Gives up what `earlier` gave up at the same place, so that going round a loop comes to an end.
    pub fn widen(&mut self, earlier: &Self, vaddr: u64) {
        for (number, value) in self.registers.iter_mut().enumerate() {
            if earlier.registers[number] == merged(vaddr, number) {
                *value = earlier.registers[number];
            }
        }
        self.memory
            .retain(|address, _| earlier.memory.contains_key(address));
    }

    pub fn forget(&mut self, address: Value, size: i64) {
        let (first, end) = (address.offset(-7), address.offset(size));
        if first <= end {
            self.memory.extract_if(first..end, |_, _| true).count();
        }
    }

    pub fn store(&mut self, address: Value, value: Value) {
        self.forget(address, 8);
        self.memory.insert(address, value);
    }

    /// `unknown` stands for the contents, if they are not known yet.
    pub fn load(&mut self, address: Value, unknown: Term, origins: &mut Origins) -> Value {
        *self.memory.entry(address).or_insert_with(|| {
            origins.insert(unknown, address);
            unknown.into()
        })
    }

    /// Forgets the registers that the call at `vaddr` may change.
    pub fn clobber(&mut self, vaddr: u64) {
        for number in (0..REGISTERS).filter(|number| !PRESERVED.contains(number)) {
            self.registers[number] = Term::result(vaddr, number).into();
        }
    }
}

fn merged(vaddr: u64, register: usize) -> Value {
    Term::result(vaddr, ("merged", register)).into()
}

/// The indices in [`State::registers`] of the parts of `register`.
fn parts(register: Register) -> std::ops::Range<usize> {
    let (full, number) = (register.full_register(), register.full_register().number());
    match full {
        _ if full.is_gpr64() => number..number + 1,
        _ if full.is_zmm() && number < VECTORS => GENERAL + 2 * number..GENERAL + 2 * number + 2,
        _ => 0..0,
    }
}

pub struct Machine<'a> {
    pub state: State,
    pub origins: &'a mut Origins,
    pub slots: &'a Slots,
    /// Whether anything but the function's own frame may have been written.
    pub has_written: bool,
}

impl Machine<'_> {
    /// For any instruction but a call.
    pub fn step(&mut self, it: &Instruction) {
        if self.compute(it).is_some() {
            return;
        }
        let mut factory = InstructionInfoFactory::new();
        let info = factory.info(it);
        let writes = |access| {
            use OpAccess::*;
            matches!(access, Write | CondWrite | ReadWrite | ReadCondWrite)
        };
        if info.used_memory().iter().any(|used| writes(used.access())) {
            let address = self.address(it);
            self.has_written |= !address.as_ref().is_some_and(is_on_stack);
            if let Some(address) = address {
                self.state.forget(address, it.memory_size().size() as i64);
            }
        }
        let written = info
            .used_registers()
            .iter()
            .filter(|it| writes(it.access()));
        for number in written.flat_map(|used| parts(used.register())) {
            self.state.registers[number] = Term::result(it.ip(), number).into();
        }
    }

    /// The instructions that move pointers and add to them. `None` for the others.
    fn compute(&mut self, it: &Instruction) -> Option<()> {
        use Mnemonic::*;
        let value = match it.mnemonic() {
            Mov | Movq => self.read(it, 1, 0)?,
            Lea => self.address(it)?,
            Add => self.read(it, 0, 0)?.add(1, self.read(it, 1, 0)?)?,
            Sub => self.read(it, 0, 0)?.add(-1, self.read(it, 1, 0)?)?,
            Shl if it.op1_kind() == OpKind::Immediate8 => {
                self.read(it, 0, 0)?.times(1 << (it.immediate8() % 64))?
            }
            Imul if it.op_count() == 3 => self.read(it, 1, 0)?.times(it.immediate(2) as i64)?,
            Movups | Movaps | Movdqu | Movdqa => {
                let halves = [self.read(it, 1, 0)?, self.read(it, 1, 1)?];
                self.write(it, 0, halves[0])?;
                return self.write(it, 1, halves[1]);
            }
            Push => {
                let unknown = Term::result(it.ip(), "pushed").into();
                let value = self.read(it, 0, 0).unwrap_or(unknown);
                self.state.registers[RSP] = self.state.registers[RSP].offset(-8);
                self.state.store(self.state.registers[RSP], value);
                return Some(());
            }
            Pop => {
                let top = self.state.registers[RSP];
                self.state.registers[RSP] = top.offset(8);
                self.load(it, top, 0)
            }
            _ => return None,
        };
        // Code that is not position-independent puts addresses in the low halves of registers.
        if it.op0_register().is_gpr32() && it.op1_kind() == OpKind::Immediate32 {
            self.state.registers[it.op0_register().number()] = value;
            return (it.mnemonic() == Mov).then_some(());
        }
        self.write(it, 0, value)?;
        if it.op0_register().is_xmm() {
            self.write(it, 1, Value::constant(0))?;
        }
        Some(())
    }

    fn address(&self, it: &Instruction) -> Option<Value> {
        let displacement = Value::constant(it.memory_displacement64() as i64);
        let register = |register: Register| match register {
            Register::None | Register::RIP => Some(Value::default()),
            _ => (register.is_gpr64()).then(|| self.state.registers[register.number()]),
        };
        let has_operand = it.op_kinds().any(|kind| kind == OpKind::Memory);
        if !has_operand || matches!(it.segment_prefix(), Register::FS | Register::GS) {
            return None;
        }
        let base = displacement.add(1, register(it.memory_base())?)?;
        base.add(it.memory_index_scale().into(), register(it.memory_index())?)
    }

    fn load(&mut self, it: &Instruction, address: Value, half: usize) -> Value {
        let unknown = Term::result(it.ip(), ("loaded", half));
        let fixed = address
            .as_constant()
            .and_then(|it| self.slots.value(it as u64));
        fixed.unwrap_or_else(|| self.state.load(address, unknown, self.origins))
    }

    /// Eight bytes of an operand: the first or, of a vector, the second `half`.
    pub fn read(&mut self, it: &Instruction, operand: u32, half: usize) -> Option<Value> {
        match it.op_kind(operand) {
            OpKind::Register => {
                let register = Some(it.op_register(operand)).filter(|it| it.size() >= 8)?;
                Some(self.state.registers[parts(register).nth(half)?])
            }
            OpKind::Memory if it.memory_size().size() >= 8 => {
                let address = self.address(it)?.offset(8 * half as i64);
                Some(self.load(it, address, half))
            }
            OpKind::NearBranch64 => Some(Value::constant(it.near_branch64() as i64)),
            _ => Some(Value::constant(it.try_immediate(operand).ok()? as i64)),
        }
    }

    fn write(&mut self, it: &Instruction, half: usize, value: Value) -> Option<()> {
        match it.op0_kind() {
            OpKind::Register if it.op0_register().size() >= 8 => {
                self.state.registers[parts(it.op0_register()).nth(half)?] = value;
            }
            OpKind::Memory if it.memory_size().size() >= 8 => {
                let address = self.address(it)?.offset(8 * half as i64);
                self.has_written |= !is_on_stack(&address);
                self.state.store(address, value);
            }
            _ => return None,
        }
        Some(())
    }
}
