//! What an instrumented program's machine code does with the values that it reads.
//!
//! Source text cannot say this: it may be missing, and one line can hold a macro that does
//! anything. The analysis is a guess where it runs out of steps or of symbols, and then errs
//! towards a value's being used and not tested, which makes a violation look harmful.

mod callee;
mod machine;
mod routine;

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::rc::Rc;

use atomsan_engine::Kind;
use hashbrown::{HashMap, HashSet};
use iced_x86::{FlowControl, OpKind};

use self::callee::{Callee, Slots, last_part};
use self::machine::{Arguments, Machine};
use self::routine::Routine;
use super::{Behaviour, Place};
use crate::names::Frame;
use crate::symbols::{AddressSpace, is_library_frame};

/// How many instructions are run before a call, to learn what its registers hold.
const STEPS_BEFORE: usize = 48;
const STEPS_AFTER: usize = 600;
/// How far before a store its load is looked for.
const UPDATE_LENGTH: usize = 64;
const LOADS_TRIED: usize = 12;
/// How many callers tell one call of a function from another.
const CALLERS: usize = 3;

/// What a function does with a value.
#[derive(Clone, Copy, Debug, Default)]
struct Usage {
    /// A branch depends on it, other than one to an abort.
    is_tested: bool,
    /// It is stored outside the stack, other than by `update`.
    is_stored: bool,
    /// It is stored, passed to a function or used as an address.
    is_used: bool,
    is_returned: bool,
    /// It is added to and stored back: the hook of that store, and the sign of the step.
    update: Option<(usize, i8)>,
    /// The first call of a library that gets it.
    receiver: Option<(usize, Arguments)>,
    /// It is an `Option`, or leads to one, that is taken to have a value.
    is_unwrapped: bool,
}

impl Usage {
    const UNKNOWN: Self = Self {
        is_tested: false,
        is_stored: false,
        is_used: true,
        is_returned: false,
        update: None,
        receiver: None,
        is_unwrapped: false,
    };
}

/// One call instruction. For a plain access, the call is to its hook.
#[derive(Clone)]
struct Call {
    routine: Rc<Routine>,
    at: usize,
    callee: Callee,
    /// Of the loaded value, or else of the call's result.
    usage: Usage,
    /// Whether it hands that to a library's function which branches on it, as `Entry::or_insert` does.
    is_tested_by_receiver: bool,
}

/// Reads the code of one process, and remembers what it has read.
#[derive(Default)]
pub struct Code {
    /// By the module's bias.
    slots: HashMap<u64, Slots>,
    routines: HashMap<u64, Rc<Routine>>,
    /// By return address, as are `frames` and `updates`.
    calls: HashMap<u64, Option<Call>>,
    frames: HashMap<u64, Vec<Frame>>,
    /// By the return addresses of an allocation's call and of a write's.
    initialisations: HashMap<[u64; 2], bool>,
    updates: HashMap<u64, Option<Usage>>,
    /// By whether the access writes, and by its stack.
    behaviours: [HashMap<Vec<u64>, Behaviour>; 2],
}

/// Each `stack` here is made of return addresses, innermost first.
impl Code {
    /// What the program does at an access.
    pub fn behaviour(&mut self, space: &AddressSpace, kind: Kind, stack: &[u64]) -> Behaviour {
        let writes = usize::from(kind == Kind::Write);
        if let Some(known) = self.behaviours[writes].get(stack) {
            return *known;
        }
        let behaviour = self.read_behaviour(space, kind, stack);
        self.behaviours[writes].insert(stack.into(), behaviour);
        behaviour
    }

    fn read_behaviour(&mut self, space: &AddressSpace, kind: Kind, stack: &[u64]) -> Behaviour {
        let Some(call) = stack.first().and_then(|it| self.call(space, *it)) else {
            return Behaviour::default();
        };
        let (step, usage) = match call.callee {
            Callee::AtomicAdd(sign) => (Some(sign), call.usage),
            hook if hook == Callee::UpdateHook || hook.is_hook() && kind == Kind::Write => {
                match *self
                    .updates
                    .entry(stack[0])
                    .or_insert_with(|| update_ending_at(&call))
                {
                    Some(usage) => (usage.update.map(|(_, sign)| sign), usage),
                    None => (None, Usage::UNKNOWN),
                }
            }
            _ => (call.usage.update.map(|(_, sign)| sign), call.usage),
        };
        let usage = self.in_callers(space, usage, &stack[1..]);
        // The runtime reports a library's unlock at the call that gives the lock back.
        let synchronises = call.callee.is_atomic() || call.routine.calls(call.at, "unlock");
        let is_internal = synchronises && self.is_internal(space, stack);
        let own = stack.iter().position(|it| !self.is_in_library(space, *it));
        let own = &stack[own
            .filter(|_| call.callee.is_atomic())
            .unwrap_or(stack.len())..];
        // The call that made a library's operation is the user's call of the library.
        let callers = own.get(usize::from(!is_internal)..).unwrap_or_default();
        let own = own.first().and_then(|it| self.call(space, *it));
        let function = own.as_ref().map(|it| it.routine.instructions[0].ip());
        Behaviour {
            step,
            is_tested: match is_internal {
                true => self
                    .own_usages(space, stack)
                    .first()
                    .is_some_and(|it| it.is_tested),
                false => usage.is_tested,
            },
            is_stored: usage.is_stored,
            is_unused: !usage.is_used,
            is_atomic: call.callee.is_atomic(),
            is_initialisation: false,
            is_swap: call.callee == Callee::CompareAndSwap,
            is_update: call.callee.is_atomic_update(),
            is_retried: own.is_some_and(|it| it.routine.is_in_retry_loop(it.at)),
            call: BuildHasherDefault::<DefaultHasher>::new()
                .hash_one((function, &callers[..callers.len().min(CALLERS)])),
            is_in_library: self.is_in_library(space, stack[0]),
            is_growth: kind == Kind::Write && self.is_growth(space, stack),
            is_free: call.callee == Callee::Free,
            is_internal,
        }
    }

    /// Whether a write with this stack fills memory that was allocated with that one.
    pub fn is_initialisation(
        &mut self,
        space: &AddressSpace,
        stack: &[u64],
        allocation: &[u64],
    ) -> bool {
        // A plain access in a library has its own frame, and that of the user's call.
        if matches!(stack, [_, call] if allocation.contains(call)) {
            return true;
        }
        let [Some(&earlier), Some(&later)] = [allocation, stack]
            .map(|stack| stack.iter().find(|it| !self.is_in_library(space, **it)))
        else {
            return false;
        };
        let [Some(from), Some(to)] = [earlier, later].map(|it| self.call(space, it)) else {
            return false;
        };
        *self
            .initialisations
            .entry([earlier, later])
            .or_insert_with(|| {
                Rc::ptr_eq(&from.routine, &to.routine)
                    && from.routine.leads_privately(from.at, to.at)
            })
    }

    /// For each of the user's frames, what it does with its load or with the result of its call.
    fn own_usages(&mut self, space: &AddressSpace, stack: &[u64]) -> Vec<Usage> {
        let mut usage = |&address: &u64| {
            let is_own = !self.is_in_library(space, address);
            Some(is_own.then(|| self.call(space, address))??.usage)
        };
        stack.iter().filter_map(&mut usage).collect()
    }

    /// Adds what callers do with a value for as long as it is returned.
    fn in_callers(&mut self, space: &AddressSpace, mut usage: Usage, callers: &[u64]) -> Usage {
        let mut callers = callers.iter();
        while usage.is_returned {
            let outer = callers.next().and_then(|it| self.call(space, *it));
            let outer = outer.map_or(Usage::UNKNOWN, |call| call.usage);
            usage.is_tested |= outer.is_tested;
            usage.is_stored |= outer.is_stored;
            usage.is_used |= outer.is_used;
            usage.is_returned = outer.is_returned;
        }
        usage
    }

    fn is_growth(&mut self, space: &AddressSpace, stack: &[u64]) -> bool {
        let grows = |frame: Frame| {
            let name = last_part(frame.function.as_deref().unwrap_or_default());
            name.split('_')
                .any(|word| ["reserve", "rehash", "grow"].contains(&word))
        };
        let frames = stack.iter().flat_map(|it| self.frames(space, *it).to_vec());
        frames.take_while(is_library).any(grows)
    }

    /// Whether an atomic operation is a library's or a lock's own, and not its caller's.
    fn is_internal(&mut self, space: &AddressSpace, stack: &[u64]) -> bool {
        let is_wrapper = |frame: &Frame| {
            let name = frame.function.as_deref().unwrap_or_default();
            is_library(frame) && name.split('<').take(2).any(|path| path.contains("atomic"))
        };
        let mut frames = stack.iter().flat_map(|it| self.frames(space, *it).to_vec());
        frames
            .find(|frame| !is_wrapper(frame))
            .is_some_and(|owner| {
                let name = owner.function.as_deref().unwrap_or_default();
                let mut words = name.rsplit("::").next().unwrap_or_default().split('_');
                is_library(&owner)
                    || words.any(|word| ["lock", "unlock", "trylock"].contains(&word))
            })
    }

    /// The place in `function` at which an event happened: its own hook, or its call of another.
    /// The user's innermost frame stands in for a function that is not on the stack.
    pub fn place_in(
        &mut self,
        space: &AddressSpace,
        function: &str,
        stack: &[u64],
    ) -> Option<Place> {
        let is_named = |frame: &Frame| frame.function.as_deref() == Some(function);
        let depth = stack
            .iter()
            .position(|it| self.frames(space, *it).iter().any(is_named))
            .or_else(|| stack.iter().position(|it| !self.is_in_library(space, *it)))?;
        let Call {
            usage,
            is_tested_by_receiver,
            ..
        } = self.call(space, stack[depth])?;
        let inner = self.own_usages(space, &stack[..depth]);
        Some(Place {
            address: stack[depth],
            is_tested: usage.is_tested || is_tested_by_receiver,
            is_delegated: usage.is_returned && inner.iter().any(|it| it.is_tested),
        })
    }

    /// Whether `function` is on the stack, at a place that is in one of its loops.
    pub fn is_in_loop(&mut self, space: &AddressSpace, function: &str, stack: &[u64]) -> bool {
        stack.iter().any(|&place| {
            let frames = self.frames(space, place);
            frames
                .iter()
                .any(|frame| frame.function.as_deref() == Some(function))
                && self
                    .call(space, place)
                    .is_none_or(|call| call.routine.is_in_loop(call.at))
        })
    }

    /// A frame for the library function that the call which returns to `address` goes to.
    pub fn callee_frame(&mut self, space: &AddressSpace, address: u64) -> Option<Frame> {
        let call = self.call(space, address)?;
        call.routine
            .callee_frame(call.at)
            .cloned()
            .filter(is_library)
    }

    fn is_in_library(&mut self, space: &AddressSpace, address: u64) -> bool {
        self.frames(space, address).iter().all(is_library)
    }

    fn frames(&mut self, space: &AddressSpace, address: u64) -> &[Frame] {
        self.frames
            .entry(address)
            .or_insert_with(|| space.call_frames(address))
    }

    fn call(&mut self, space: &AddressSpace, address: u64) -> Option<Call> {
        if !self.calls.contains_key(&address) {
            let call = self.read_call(space, address);
            self.calls.insert(address, call);
        }
        self.calls[&address].clone()
    }

    fn read_call(&mut self, space: &AddressSpace, address: u64) -> Option<Call> {
        let loaded = space.module_at(address.wrapping_sub(1))?;
        let routine = self.routine(space, address.wrapping_sub(1))?;
        let at = routine.call_before(loaded.vaddr(address))?;
        let usage = usage_after(&routine, at);
        let tests = |(call, arguments)| {
            let start = routine.callee_start(call)?;
            let receiver = self.routine(space, loaded.address(start))?;
            let mut machine = Machine::new(&receiver);
            machine.follow_arguments(arguments);
            let usage = follow(
                &receiver,
                machine,
                receiver.index(start),
                None,
                Usage::default(),
            );
            Some(usage.is_tested)
        };
        let receiver = usage
            .receiver
            .filter(|_| !usage.is_unwrapped && !usage.is_tested);
        Some(Call {
            callee: routine.callee(at)?,
            is_tested_by_receiver: receiver.and_then(tests) == Some(true),
            usage,
            routine,
            at,
        })
    }

    /// The function that has an instruction at `address`.
    fn routine(&mut self, space: &AddressSpace, address: u64) -> Option<Rc<Routine>> {
        let loaded = space.module_at(address)?;
        let (module, inside) = (&loaded.module, loaded.vaddr(address));
        let pieces: Vec<_> = match module.function_at(inside) {
            Some(function) => function.pieces().cloned().collect(),
            None => vec![module.unwind_range(inside)?],
        };
        let slots = self
            .slots
            .entry(loaded.bias)
            .or_insert_with(|| Slots::new(module));
        let routine = self.routines.entry(loaded.address(pieces[0].start));
        Some(
            routine
                .or_insert_with(|| Routine::new(module, slots, pieces).into())
                .clone(),
        )
    }
}

fn is_library(frame: &Frame) -> bool {
    is_library_frame(
        frame.function.as_deref(),
        frame.file.as_deref(),
        frame.address.as_deref(),
    )
}

/// If the store after this hook puts back what was loaded plus something, the usage of that load.
fn update_ending_at(store: &Call) -> Option<Usage> {
    let routine = &store.routine;
    let near = (store.at.saturating_sub(UPDATE_LENGTH)..=store.at).rev();
    let is_load = |at: &usize| match routine.callee(*at) {
        Some(callee) => *at == store.at || callee == Callee::ReadHook,
        None => {
            store.callee == Callee::UpdateHook
                && routine.instructions[*at]
                    .op_kinds()
                    .any(|it| it == OpKind::Memory)
        }
    };
    let mut usages = near
        .filter(is_load)
        .take(LOADS_TRIED)
        .map(|at| usage_after(routine, at));
    usages.find(|usage| usage.update.is_some_and(|(hook, _)| hook == store.at))
}

/// Follows the load at `start` or after the hook there, or the result of any other call.
fn usage_after(routine: &Routine, start: usize) -> Usage {
    let (mut machine, mut usage) = (Machine::new(routine), Usage::default());
    for at in routine.start_of_run(start, STEPS_BEFORE)..start {
        machine.step(at, &mut usage);
    }
    match routine.callee(start) {
        Some(callee) if !callee.is_hook() => machine.follow_result(start),
        _ => machine.follow_load(start, &mut usage),
    }
    follow(
        routine,
        machine,
        routine.successors(start).next(),
        Some(start),
        usage,
    )
}

/// Runs each instruction from `first` on once, on the first path that reaches it, and not `source`,
/// which made the value.
fn follow(
    routine: &Routine,
    machine: Machine,
    first: Option<usize>,
    source: Option<usize>,
    mut usage: Usage,
) -> Usage {
    let mut pending = Vec::from_iter(first.map(|at| (at, machine)));
    let mut seen = HashSet::<usize>::from_iter(source);
    while let Some((at, mut machine)) = pending.pop().filter(|_| seen.len() < STEPS_AFTER) {
        if !seen.insert(at) {
            continue;
        }
        let instruction = &routine.instructions[at];
        let mut successors: Vec<_> = routine.successors(at).collect();
        match instruction.flow_control() {
            FlowControl::ConditionalBranch => {
                successors.retain(|next| !routine.is_doomed(*next));
                match successors.len() {
                    2 => usage.is_tested |= machine.decides(instruction),
                    _ => machine.pass_assertion(at),
                }
            }
            FlowControl::IndirectBranch if machine.decides(instruction) => usage.is_tested = true,
            FlowControl::IndirectBranch | FlowControl::UnconditionalBranch
                if successors.is_empty() =>
            {
                usage.is_used |= machine.is_passed();
            }
            _ => machine.step(at, &mut usage),
        }
        usage.is_used |= successors.is_empty() && machine.awaits_load();
        // The path that falls through is run first.
        if let Some((&first, others)) = successors.split_first() {
            pending.extend(others.iter().map(|next| (*next, machine.clone())));
            pending.push((first, machine));
        }
    }
    usage
}
