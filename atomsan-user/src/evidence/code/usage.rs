//! Follows one value along the paths of a function.

use hashbrown::HashSet;
use iced_x86::{FlowControl, OpKind};

use super::callee::Callee;
use super::machine::{Arguments, Machine};
use super::routine::Routine;

/// How many instructions are run before a call, to learn what its registers hold.
const STEPS_BEFORE: usize = 48;
const STEPS_AFTER: usize = 600;
/// How far before a store its load is looked for.
const UPDATE_LENGTH: usize = 64;
const LOADS_TRIED: usize = 12;

/// What a function does with a value.
#[derive(Clone, Copy, Debug, Default)]
pub struct Usage {
    /// A branch depends on it, other than one to an abort.
    pub is_tested: bool,
    /// It is stored outside the stack, other than by `update`.
    pub is_stored: bool,
    /// It is stored, passed to a function or used as an address.
    pub is_used: bool,
    pub is_returned: bool,
    /// It is added to and stored back: the hook of that store, and the sign of the step.
    pub update: Option<(usize, i8)>,
    /// The first call of a library that gets it.
    pub receiver: Option<(usize, Arguments)>,
    /// That function branches on it, as `Entry::or_insert` does. [`super::Code`] fills this in.
    pub is_tested_by_receiver: bool,
    /// The first call of one of the user's functions that gets it.
    pub helper: Option<(usize, Arguments)>,
    /// The same for that function.
    pub is_tested_by_helper: bool,
    /// It is an `Option`, or leads to one, that is taken to have a value.
    pub is_unwrapped: bool,
}

impl Usage {
    pub const UNKNOWN: Self = Self {
        is_tested: false,
        is_stored: false,
        is_used: true,
        is_returned: false,
        update: None,
        receiver: None,
        is_tested_by_receiver: false,
        helper: None,
        is_tested_by_helper: false,
        is_unwrapped: false,
    };
}

/// If the store after this hook puts back what was loaded plus something, the usage of that load.
pub fn update_ending_at(routine: &Routine, store: usize) -> Option<Usage> {
    let near = (store.saturating_sub(UPDATE_LENGTH)..=store).rev();
    let is_load = |at: &usize| match routine.callee(*at) {
        Some(callee) => *at == store || callee == Callee::ReadHook,
        None => {
            routine.callee(store) == Some(Callee::UpdateHook)
                && routine.instructions[*at]
                    .op_kinds()
                    .any(|it| it == OpKind::Memory)
        }
    };
    let mut usages = near
        .filter(is_load)
        .take(LOADS_TRIED)
        .map(|at| usage_after(routine, at));
    usages.find(|usage| usage.update.is_some_and(|(hook, _)| hook == store))
}

/// Follows the load at `start` or after the hook there, or the result of any other call.
pub fn usage_after(routine: &Routine, start: usize) -> Usage {
    let (mut machine, mut usage) = run_up_to(routine, start);
    match routine.callee(start) {
        Some(callee) if !callee.is_hook() => machine.follow_result(start),
        _ => machine.follow_load(start, &mut usage),
    }
    let first = routine.successors(start).next();
    follow(routine, machine, first, Some(start), usage, |_, _| {})
}

/// Follows `arguments` from `entry`, the function's first instruction.
pub fn usage_of_arguments(routine: &Routine, entry: Option<usize>, arguments: Arguments) -> Usage {
    let mut machine = Machine::new(routine);
    machine.follow_arguments(arguments);
    follow(routine, machine, entry, None, Usage::default(), |_, _| {})
}

/// Whether the call at `later` gets, as its first argument, an address in what the call at `earlier`
/// has returned.
pub fn is_passed_to(routine: &Routine, earlier: usize, later: usize) -> bool {
    let (mut machine, usage) = run_up_to(routine, earlier);
    machine.follow_address(earlier);
    let (first, mut is_passed) = (routine.successors(earlier).next(), false);
    follow(
        routine,
        machine,
        first,
        Some(earlier),
        usage,
        |at, machine| {
            is_passed |= at == later && machine.passed()[0];
        },
    );
    is_passed
}

fn run_up_to(routine: &Routine, start: usize) -> (Machine<'_>, Usage) {
    let (mut machine, mut usage) = (Machine::new(routine), Usage::default());
    for at in routine.start_of_run(start, STEPS_BEFORE)..start {
        machine.step(at, &mut usage);
    }
    (machine, usage)
}

/// Runs each instruction from `first` on once, on the first path that reaches it, and not `source`,
/// which made the value. `inspect` sees the machine before each.
fn follow(
    routine: &Routine,
    machine: Machine,
    first: Option<usize>,
    source: Option<usize>,
    mut usage: Usage,
    mut inspect: impl FnMut(usize, &Machine),
) -> Usage {
    let mut pending = Vec::from_iter(first.map(|at| (at, machine)));
    let mut seen = HashSet::<usize>::from_iter(source);
    while let Some((at, mut machine)) = pending.pop().filter(|_| seen.len() < STEPS_AFTER) {
        if !seen.insert(at) {
            continue;
        }
        inspect(at, &machine);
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
