//! Runs instructions on symbolic values, one of which is followed through registers and stack slots.
//!
//! Two values with the same symbol and offset are equal, which shows when a store goes back to the
//! address of a load. Memory outside the stack is taken not to change.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hash};
use std::ops::Range;

use iced_x86::{Instruction, InstructionInfoFactory, Mnemonic, OpAccess, OpKind, Register};

use super::callee::Callee;
use super::routine::Routine;
use super::usage::Usage;

const CONSTANT: u64 = 0;
const STACK_POINTER: u64 = 1;
const FRAME_POINTER: u64 = 2;
/// How much of a result that is returned in memory is followed.
const RESULT_BYTES: i64 = 24;

const ARGUMENTS: [Register; 8] = {
    use Register::*;
    [RDI, RSI, RDX, RCX, R8, R9, ZMM0, ZMM1]
};
/// One flag for each of [`ARGUMENTS`].
pub type Arguments = [bool; ARGUMENTS.len()];
const RESULTS: [Register; 3] = [Register::RAX, Register::RDX, Register::ZMM0];
const PRESERVED: [Register; 7] = {
    use Register::*;
    [RBX, RBP, RSP, R12, R13, R14, R15]
};

/// How a value depends on the one that is followed.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Taint {
    #[default]
    None,
    /// It is that value plus something of this sign, or the value itself if the sign is 0.
    Sum(i8),
    Derived,
}

#[derive(Clone, Copy, Default)]
struct Value {
    symbol: u64,
    offset: i64,
    taint: Taint,
    /// Whether no instruction has read the register since it was set. Only then is it an argument
    /// of the next call, and not a leftover.
    is_unread: bool,
}

impl Value {
    fn constant(offset: u64) -> Self {
        Self {
            symbol: CONSTANT,
            offset: offset as i64,
            ..Self::default()
        }
    }

    fn symbolic(parts: impl Hash, is_tainted: bool) -> Self {
        Self {
            symbol: BuildHasherDefault::<DefaultHasher>::new().hash_one(parts),
            taint: if is_tainted {
                Taint::Derived
            } else {
                Taint::None
            },
            ..Self::default()
        }
    }

    fn key(self) -> (u64, i64) {
        (self.symbol, self.offset)
    }

    fn is_tainted(self) -> bool {
        self.taint != Taint::None
    }

    fn is_on_stack(self) -> bool {
        matches!(self.symbol, STACK_POINTER | FRAME_POINTER)
    }

    /// `self + factor * other`.
    fn plus(self, other: Self, factor: i64) -> Self {
        let sign = |term: Self, factor: i64| match term.symbol {
            CONSTANT => (term.offset as i32).signum() as i8 * factor.signum() as i8,
            _ => factor.signum() as i8,
        };
        let step = |earlier: i8, sign: i8| Taint::Sum(if earlier == 0 { sign } else { earlier });
        let taint = match (self.taint, other.taint) {
            (Taint::None, Taint::None) => Taint::None,
            (Taint::Sum(earlier), Taint::None) => step(earlier, sign(other, factor)),
            (Taint::None, Taint::Sum(earlier)) if factor == 1 => step(earlier, sign(self, 1)),
            _ => Taint::Derived,
        };
        let symbol = match (self.symbol, other.symbol) {
            (symbol, CONSTANT) => symbol,
            (CONSTANT, symbol) if factor == 1 => symbol,
            (a, b) if factor == 1 => Self::symbolic((a.min(b), a.max(b)), false).symbol,
            (a, b) => Self::symbolic((a, b, factor), false).symbol,
        };
        let offset = self.offset.wrapping_add(other.offset.wrapping_mul(factor));
        Self {
            symbol,
            offset,
            taint,
            is_unread: false,
        }
    }
}

/// The load whose value is followed.
#[derive(Clone, Copy, Default)]
enum Load {
    #[default]
    None,
    /// Its hook has been called, with this address.
    Announced(Value),
    /// It read this address, and nothing but hooks has been called since.
    Recent(Value),
}

#[derive(Clone)]
pub struct Machine<'a> {
    routine: &'a Routine,
    registers: BTreeMap<Register, Value>,
    slots: BTreeMap<(u64, i64), Value>,
    /// Parts of the stack that hold a result, where `slots` says nothing else.
    results: Vec<(u64, Range<i64>)>,
    are_flags_tainted: bool,
    load: Load,
    /// The latest hook.
    hook: usize,
    /// The latest call, after which registers that it may change have new values.
    call: usize,
    /// Whether what a tainted pointer points to is tainted too.
    follows_pointers: bool,
    /// Whether the function has asserted what the loaded value is. Later branches then take that
    /// for granted, and are no tests of it.
    is_asserted: bool,
}

impl<'a> Machine<'a> {
    pub fn new(routine: &'a Routine) -> Self {
        let pointer = |symbol| Value {
            symbol,
            ..Value::default()
        };
        let mut registers = BTreeMap::from([(Register::RSP, pointer(STACK_POINTER))]);
        if routine.has_frame_pointer {
            registers.insert(Register::RBP, pointer(FRAME_POINTER));
        }
        Self {
            routine,
            registers,
            slots: BTreeMap::new(),
            results: Vec::new(),
            are_flags_tainted: false,
            load: Load::None,
            hook: 0,
            call: 0,
            follows_pointers: false,
            is_asserted: false,
        }
    }

    /// Runs the instruction at `at`, and follows its load, or the one that it announces as a hook.
    pub fn follow_load(&mut self, at: usize, usage: &mut Usage) {
        self.load = Load::Announced(match self.routine.callee(at) {
            Some(_) => self.register(Register::RDI),
            None => self.address(&self.routine.instructions[at]),
        });
        self.step(at, usage);
    }

    /// Runs the call at `at`, and follows its result.
    pub fn follow_result(&mut self, at: usize) {
        let first_argument = self.register(Register::RDI);
        self.step(at, &mut Usage::default());
        let is_atomic = self.routine.callee(at).is_some_and(Callee::is_atomic);
        self.follows_pointers = !is_atomic;
        self.taint_result(Some(first_argument).filter(|_| !is_atomic));
    }

    /// Like [`Self::follow_result`], but what is loaded from where the result points is not followed.
    pub fn follow_address(&mut self, at: usize) {
        self.follow_result(at);
        self.follows_pointers = false;
    }

    /// Follows the arguments that a call had, and what they point to.
    pub fn follow_arguments(&mut self, arguments: Arguments) {
        self.follows_pointers = true;
        for (register, _) in ARGUMENTS.into_iter().zip(arguments).filter(|it| it.1) {
            self.registers
                .insert(register, Value::symbolic(register, true));
        }
    }

    /// Whether the load has yet to be found.
    pub fn awaits_load(&self) -> bool {
        matches!(self.load, Load::Announced(_))
    }

    /// Whether a conditional branch or a jump through a table depends on the value.
    pub fn decides(&self, branch: &Instruction) -> bool {
        let registers = [branch.op0_register(), branch.memory_index()];
        let depends = self.are_flags_tainted && branch.rflags_read() != 0
            || registers.iter().any(|it| self.register(*it).is_tainted());
        depends && !self.is_asserted
    }

    /// Passes the branch at `at`, whose other side aborts. A check for overflow asserts nothing of
    /// the value, and neither does a debug build's check of a pointer that a call has returned.
    pub fn pass_assertion(&mut self, at: usize) {
        let instructions = &self.routine.instructions;
        let compares = instructions[at.saturating_sub(1)].mnemonic() == Mnemonic::Cmp;
        self.is_asserted |= compares && !self.follows_pointers && self.decides(&instructions[at]);
    }

    /// A result that is too large for registers goes where the call's first argument pointed.
    fn taint_result(&mut self, first_argument: Option<Value>) {
        for register in RESULTS {
            let result = Value::symbolic((register, self.call), true);
            self.registers.insert(register, result);
        }
        first_argument
            .into_iter()
            .for_each(|it| self.taint_stack(it));
    }

    fn taint_stack(&mut self, start: Value) {
        if start.is_on_stack() {
            let bytes = start.offset..start.offset.saturating_add(RESULT_BYTES);
            self.slots
                .retain(|(base, offset), _| *base != start.symbol || !bytes.contains(offset));
            self.results.push((start.symbol, bytes));
        }
    }

    fn register(&self, register: Register) -> Value {
        let register = register.full_register();
        let age = if PRESERVED.contains(&register) {
            0
        } else {
            self.call
        };
        match self.registers.get(&register) {
            Some(value) => *value,
            None if register == Register::None => Value::constant(0),
            None => Value::symbolic((register, age), false),
        }
    }

    fn read_register(&mut self, register: Register) -> Value {
        if let Some(value) = self.registers.get_mut(&register.full_register()) {
            value.is_unread = false;
        }
        self.register(register)
    }

    fn set_register(&mut self, register: Register, value: Value) {
        let value = Value {
            is_unread: true,
            ..value
        };
        self.registers.insert(register.full_register(), value);
    }

    fn address(&mut self, instruction: &Instruction) -> Value {
        if instruction.is_ip_rel_memory_operand() {
            return Value::constant(instruction.ip_rel_memory_address());
        }
        let base = self.read_register(instruction.memory_base());
        let index = self.read_register(instruction.memory_index());
        let displacement = Value::constant(instruction.memory_displacement64());
        base.plus(index, instruction.memory_index_scale().into())
            .plus(displacement, 1)
    }

    fn slot(&self, address: Value) -> Value {
        let is_result = |(base, bytes): &(u64, Range<i64>)| {
            *base == address.symbol && bytes.contains(&address.offset)
        };
        let unknown = || Value::symbolic(address.key(), self.results.iter().any(is_result));
        self.slots
            .get(&address.key())
            .copied()
            .unwrap_or_else(unknown)
    }

    fn read_memory(&mut self, address: Value, usage: &mut Usage) -> Value {
        let is_in_table = address.symbol == CONSTANT
            && self.routine.offset_table.contains(&(address.offset as u64));
        // Optimised code often computes the address for the hook and for the load in different
        // ways, so the first load from outside the stack is taken to be the one.
        if let Load::Announced(announced) = self.load
            && (announced.key() == address.key()
                || !(announced.is_on_stack() || address.is_on_stack() || is_in_table))
        {
            self.load = Load::Recent(address);
            return Value {
                taint: Taint::Sum(0),
                ..Value::symbolic(address.key(), false)
            };
        }
        if address.is_on_stack() {
            return self.slot(address);
        }
        usage.is_used |= address.is_tainted();
        Value::symbolic(address.key(), address.is_tainted() && self.follows_pointers)
    }

    fn write_memory(&mut self, address: Value, value: Value, usage: &mut Usage) {
        match (self.load, value.taint) {
            (Load::Recent(source), Taint::Sum(sign @ (-1 | 1)))
                if source.key() == address.key() =>
            {
                usage.update.get_or_insert((self.hook, sign));
            }
            _ if address.is_on_stack() => drop(self.slots.insert(address.key(), value)),
            _ => {
                usage.is_stored |= value.is_tainted();
                usage.is_used |= value.is_tainted() || address.is_tainted();
            }
        }
    }

    fn operand(&mut self, instruction: &Instruction, operand: u32, usage: &mut Usage) -> Value {
        match instruction.op_kind(operand) {
            OpKind::Register => self.read_register(instruction.op_register(operand)),
            OpKind::Memory => {
                let address = self.address(instruction);
                self.read_memory(address, usage)
            }
            _ => Value::constant(instruction.try_immediate(operand).unwrap_or(0)),
        }
    }

    fn set_destination(&mut self, instruction: &Instruction, value: Value, usage: &mut Usage) {
        match instruction.op0_kind() {
            OpKind::Register => self.set_register(instruction.op0_register(), value),
            OpKind::Memory => {
                let address = self.address(instruction);
                self.write_memory(address, value, usage);
            }
            _ => {}
        }
    }

    /// Runs one instruction, and adds what it does with the value to `usage`.
    pub fn step(&mut self, at: usize, usage: &mut Usage) {
        use Mnemonic::*;
        let instruction = &self.routine.instructions[at];
        let last = instruction.op_count().saturating_sub(1);
        let value = match instruction.mnemonic() {
            Call => return self.call(at, usage),
            Ret => {
                return usage.is_returned |=
                    RESULTS.iter().any(|it| self.register(*it).is_tainted());
            }
            Nop | Endbr64 | Cdqe | Cwde | Leave | Push | Jmp => return,
            Pop => Value::symbolic(at, false),
            Mov | Movzx | Movsx | Movsxd | Movd | Movq | Movss | Movsd | Movaps | Movapd
            | Vmovss | Vmovsd => self.operand(instruction, last, usage),
            Lea => self.address(instruction),
            Inc => self.add(instruction, 1, usage),
            Dec => self.add(instruction, -1, usage),
            Add | Addss | Addsd | Vaddss | Vaddsd => self.add(instruction, 1, usage),
            Sub | Subss | Subsd | Vsubss | Vsubsd => self.add(instruction, -1, usage),
            _ => return self.compute(instruction, usage),
        };
        self.set_destination(instruction, value, usage);
    }

    fn add(&mut self, instruction: &Instruction, factor: i64, usage: &mut Usage) -> Value {
        let count = instruction.op_count();
        let first = self.operand(instruction, count.saturating_sub(2), usage);
        let second = match count {
            1 => Value::constant(1),
            _ => self.operand(instruction, count - 1, usage),
        };
        let sum = first.plus(second, factor);
        if instruction.rflags_modified() != 0 {
            self.are_flags_tainted = sum.is_tainted();
        }
        sum
    }

    /// Any other instruction: all that it writes depends on all that it reads.
    fn compute(&mut self, instruction: &Instruction, usage: &mut Usage) {
        use OpAccess::*;
        let reads = |access| {
            matches!(
                access,
                Read | CondRead | ReadWrite | ReadCondWrite | CondWrite
            )
        };
        let writes = |access| matches!(access, Write | CondWrite | ReadWrite | ReadCondWrite);
        let mut factory = InstructionInfoFactory::new();
        let info = factory.info(instruction);
        let mut inputs = Vec::new();
        for operand in (0..instruction.op_count()).filter(|it| reads(info.op_access(*it))) {
            inputs.push(self.operand(instruction, operand, usage));
        }
        let addressing = [instruction.memory_base(), instruction.memory_index()];
        for used in info.used_registers() {
            if reads(used.access()) && !addressing.contains(&used.register()) {
                inputs.push(self.read_register(used.register()));
            }
        }
        let reads_flags = instruction.rflags_read() != 0 && self.are_flags_tainted;
        // A conditional move is a branch that the compiler has flattened.
        usage.is_tested |= reads_flags && instruction.op_count() == 2;
        let is_tainted = reads_flags || inputs.iter().any(|it| it.is_tainted());
        let keys: Vec<_> = inputs.iter().map(|it| it.key()).collect();
        let result = Value::symbolic((instruction.mnemonic(), keys), is_tainted);
        for used in info.used_registers() {
            if writes(used.access()) && used.register() != Register::RSP {
                self.set_register(used.register(), result);
            }
        }
        if instruction.op0_kind() == OpKind::Memory && writes(info.op0_access()) {
            self.set_destination(instruction, result, usage);
        }
        if instruction.rflags_modified() != 0 {
            self.are_flags_tainted = is_tainted;
        }
    }

    /// Whether a call made now would get the value, or a pointer to it.
    pub fn is_passed(&self) -> bool {
        self.passed().contains(&true)
    }

    pub fn passed(&self) -> Arguments {
        ARGUMENTS.map(|it| self.register(it)).map(|it| {
            it.is_unread && (it.is_tainted() || it.is_on_stack() && self.slot(it).is_tainted())
        })
    }

    fn call(&mut self, at: usize, usage: &mut Usage) {
        let callee = self.routine.callee(at).unwrap_or(Callee::Other);
        let (is_passed, first_argument) = (self.is_passed(), self.register(Register::RDI));
        // A destructor branches on what it drops, and decides nothing by that.
        if is_passed && !self.routine.calls(at, "drop") {
            match callee {
                Callee::Library => _ = usage.receiver.get_or_insert((at, self.passed())),
                Callee::Other => _ = usage.helper.get_or_insert((at, self.passed())),
                _ => {}
            }
        }
        self.registers
            .retain(|register, _| PRESERVED.contains(register));
        (self.call, self.are_flags_tainted) = (at + 1, false);
        if callee.is_hook() {
            return self.hook = at;
        }
        // A load that was never found may be used for anything.
        usage.is_used |= is_passed || self.awaits_load();
        self.load = Load::None;
        match callee {
            Callee::Copy if is_passed => self.taint_stack(first_argument),
            Callee::Library if is_passed => self.taint_result(Some(first_argument)),
            Callee::OtherAtomic | Callee::AtomicUpdate => usage.is_stored |= is_passed,
            Callee::Unwrap => usage.is_unwrapped |= is_passed,
            _ => {}
        }
    }
}
