//! What an instrumented program's machine code does with the values that it reads.
//!
//! Source text cannot say this: it may be missing, and one line can hold a macro that does
//! anything. The analysis is a guess where it runs out of steps or of symbols, and then errs
//! towards a value's being used and not tested, which makes a violation look harmful.

mod callee;
mod machine;
mod routine;
mod usage;

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::rc::Rc;

use atomsan_engine::Kind;
use hashbrown::HashMap;

use self::callee::{Callee, Slots, last_part};
use self::routine::Routine;
use self::usage::{Usage, is_passed_to, update_ending_at, usage_after, usage_of_arguments};
use super::{Behaviour, Place};
use crate::names::{Frame, async_fn_of};
use crate::symbols::{AddressSpace, is_library_frame};

/// How many callers tell one call of a function from another.
const CALLERS: usize = 3;

/// One call instruction. For a plain access, the call is to its hook.
#[derive(Clone)]
struct Call {
    routine: Rc<Routine>,
    at: usize,
    callee: Callee,
    /// Of the loaded value, or else of the call's result.
    usage: Usage,
}

/// How a write stands to an allocation that its function makes.
#[derive(Clone, Copy, Default)]
pub struct NewBlock {
    /// Its address comes from that allocation, and not from an earlier call's.
    pub is_own: bool,
    /// Nothing between the two could hand memory to another thread.
    pub is_private: bool,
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
    new_blocks: HashMap<[u64; 2], NewBlock>,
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
                    .or_insert_with(|| update_ending_at(&call.routine, call.at))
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
                // Lock-free code often has one loop that loads, and callbacks that decide.
                false => usage.is_tested || usage.is_tested_by_helper && call.callee.is_atomic(),
            },
            is_stored: usage.is_stored,
            is_unused: !usage.is_used,
            is_atomic: call.callee.is_atomic(),
            is_initialisation: false,
            is_in_new_block: false,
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

    /// What a write with this stack has to do with the allocation of its memory, which had that one.
    pub fn new_block(
        &mut self,
        space: &AddressSpace,
        stack: &[u64],
        allocation: &[u64],
    ) -> NewBlock {
        // A plain access in a library has its own frame, and that of the user's call.
        if matches!(stack, [_, call] if allocation.contains(call)) {
            return NewBlock {
                is_own: true,
                is_private: true,
            };
        }
        let [Some(&earlier), Some(&later)] = [allocation, stack]
            .map(|stack| stack.iter().find(|it| !self.is_in_library(space, **it)))
        else {
            return NewBlock::default();
        };
        match [earlier, later].map(|it| self.call(space, it)) {
            [Some(from), Some(to)] if Rc::ptr_eq(&from.routine, &to.routine) => *self
                .new_blocks
                .entry([earlier, later])
                .or_insert_with(|| NewBlock {
                    is_own: is_passed_to(&from.routine, from.at, to.at),
                    is_private: from.routine.leads_privately(from.at, to.at),
                }),
            _ => NewBlock::default(),
        }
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
            usage.is_tested_by_helper |= outer.is_tested_by_helper;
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
    ///
    /// An `async fn` has no frame under its own name, and at an await it tests only whether the other
    /// is ready. So the innermost async body stands in for it, or else the user's innermost frame.
    pub fn place_in(
        &mut self,
        space: &AddressSpace,
        function: &str,
        stack: &[u64],
    ) -> Option<Place> {
        let is_body = |it: &Frame| !is_library(it) && body_of(it).is_some();
        let depth = (self.depth(space, stack, |it| it.function.as_deref() == Some(function)))
            .or_else(|| {
                self.depth(space, stack, |it| body_of(it) == Some(function))
                    .and(self.depth(space, stack, is_body))
            })
            .or_else(|| self.depth(space, stack, |it| !is_library(it)))?;
        let usage = self.call(space, stack[depth])?.usage;
        let inner = self.own_usages(space, &stack[..depth]);
        Some(Place {
            address: stack[depth],
            is_tested: usage.is_tested || usage.is_tested_by_receiver,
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

    /// Where on the stack the innermost frame is that `fits`.
    fn depth(
        &mut self,
        space: &AddressSpace,
        stack: &[u64],
        fits: impl Fn(&Frame) -> bool,
    ) -> Option<usize> {
        stack
            .iter()
            .position(|it| self.frames(space, *it).iter().any(&fits))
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
        let mut usage = usage_after(&routine, at);
        let mut tests = |(call, arguments)| {
            let start = routine.callee_start(call)?;
            let receiver = self.routine(space, loaded.address(start))?;
            Some(usage_of_arguments(&receiver, receiver.index(start), arguments).is_tested)
        };
        let callee = routine.callee(at)?;
        if !usage.is_unwrapped && !usage.is_tested {
            usage.is_tested_by_receiver = usage.receiver.and_then(&mut tests) == Some(true);
            // A helper's test counts only for an atomic's value, so a plain access saves reading it.
            let helper = usage.helper.filter(|_| !callee.is_hook());
            usage.is_tested_by_helper = helper.and_then(tests) == Some(true);
        }
        Some(Call {
            callee,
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

fn body_of(frame: &Frame) -> Option<&str> {
    async_fn_of(frame.function.as_deref()?)
}

fn is_library(frame: &Frame) -> bool {
    is_library_frame(
        frame.function.as_deref(),
        frame.file.as_deref(),
        frame.address.as_deref(),
    )
}
