//! Names for the ids of one traced process.

use atomsan_engine::{Label, Location, ObjectId, ThreadId};
use hashbrown::HashMap;

use super::code::Code;
use super::thread_names::ThreadNames;
use crate::names::{Frame, Names, Object, Process, ThreadDetails};
use crate::report::StackFrame;
use crate::symbols::{AddressSpace, ObjectNames, is_library_function};
use crate::tracer::image::Hit;
use crate::tracer::stack::{Call, FrameLookup, StackId, find_frame};

/// C11's functions, which only pass the call on to a probed one.
const WRAPPERS: [&str; 3] = ["mtx_", "cnd_", "thrd_"];

/// What starts a process or a thread, by the names that a static executable has for it.
const STARTERS: [&str; 6] = [
    "_start",
    "__libc_start",
    "start_thread",
    "clone",
    "__clone",
    "execute_native_thread",
];

/// Past this many, the places where locks were first taken are learnt afresh.
const MAX_LOCKS: usize = 1 << 18;

/// Whose code a frame is in.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Owner {
    Program,
    /// The standard library's code that is compiled into the program.
    Wrapper,
    Runtime,
}

impl Owner {
    fn of(call: &Call, space: &AddressSpace) -> Self {
        if space
            .module_at(call.pc)
            .is_some_and(|it| it.module.is_toolchain_library())
        {
            return Self::Runtime;
        }
        let frames = space.call_frames(call.pc);
        let all = |test: fn(&str) -> bool| {
            frames
                .iter()
                .all(|it| it.function.as_deref().is_some_and(test))
        };
        if all(|name| STARTERS.iter().any(|it| name.starts_with(it))) {
            Self::Runtime
        } else if all(is_library_function) {
            Self::Wrapper
        } else {
            Self::Program
        }
    }
}

/// Which part of a stack's first frame to show.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum View {
    /// The probed instruction.
    Probe,
    /// The instruction before, since a watchpoint traps after the access.
    Previous,
    /// None: it is the lock function, and its caller is what matters.
    Caller,
}

impl View {
    const ALL: [Self; 3] = [Self::Probe, Self::Previous, Self::Caller];

    pub fn of(self, stack: StackId) -> Location {
        Location(u64::from(stack) << 2 | self as u64)
    }
}

pub struct Naming {
    pub code: Code,
    /// By [`StackId`].
    pub stacks: Vec<Box<[Call]>>,
    labels: Vec<String>,
    label_ids: HashMap<String, Label>,
    thread_starts: HashMap<StackId, bool>,
    /// The upper half of a [`Location`] counts these from 1.
    witnesses: Vec<u64>,
    witness_ids: HashMap<u64, u64>,
    /// Where each lock was first seen taken, and its number once it has needed one.
    first_taken: HashMap<u64, (Location, Option<u64>)>,
    locks_named: u64,
    objects: ObjectNames,
    pub threads: ThreadNames,
    /// The thread and the location that were named last, which in a report are the closing event's.
    latest: (ThreadId, Location),
}

impl Default for Naming {
    fn default() -> Self {
        Self {
            code: Code::default(),
            stacks: vec![Box::default()],
            labels: Vec::new(),
            label_ids: HashMap::new(),
            thread_starts: HashMap::new(),
            witnesses: Vec::new(),
            witness_ids: HashMap::new(),
            first_taken: HashMap::new(),
            locks_named: 0,
            objects: ObjectNames::default(),
            threads: ThreadNames::default(),
            latest: (ThreadId(0), Location::default()),
        }
    }
}

impl Naming {
    pub fn label(&mut self, name: &str) -> Label {
        *self.label_ids.entry_ref(name).or_insert_with(|| {
            self.labels.push(name.into());
            Label(self.labels.len() as u32 - 1)
        })
    }

    /// The location of an unlock. If it was a tail call, the frame that it replaced is still on the
    /// stack of the lock before it.
    pub fn unlock(&mut self, unlock: &Hit, (lock_stack, lock_sp): (StackId, u64)) -> Location {
        let location = View::Caller.of(unlock.stack);
        let caller = self.stacks[unlock.stack as usize]
            .get(1)
            .map(|call| call.pc);
        let above = unlock
            .header
            .sp
            .checked_sub(lock_sp)
            .filter(|&offset| offset > 0);
        match above.map(|offset| find_frame(&self.stacks[lock_stack as usize], offset)) {
            Some(FrameLookup::Found { pc, return_address }) if return_address == caller => {
                let id = self.witness_ids.entry(pc).or_insert_with(|| {
                    self.witnesses.push(pc);
                    self.witnesses.len() as u64
                });
                Location(location.0 | *id << 32)
            }
            _ => location,
        }
    }

    /// Whether nothing of the program's own is above the stack's first frame, as for `main`.
    pub fn starts_thread(&mut self, stack: StackId) -> bool {
        let callers = self.stacks[stack as usize].get(1..).unwrap_or_default();
        let is_library = |call: &Call| Owner::of(call, self.code.space()) != Owner::Program;
        *self
            .thread_starts
            .entry(stack)
            .or_insert_with(|| callers.iter().all(is_library))
    }

    /// Whether the first of `callers` that is no standard wrapper is the C or C++ runtime.
    pub fn is_started_by_runtime(&self, callers: &[Call]) -> bool {
        let mut owners = callers
            .iter()
            .map(|call| Owner::of(call, self.code.space()));
        owners.find(|it| *it != Owner::Wrapper) == Some(Owner::Runtime)
    }

    #[inline]
    pub fn note_acquire(&mut self, lock: u64, location: Location) {
        if self.first_taken.len() == MAX_LOCKS {
            self.first_taken.clear();
        }
        self.first_taken.entry(lock).or_insert((location, None));
    }

    pub fn forget(&mut self, lock: u64) {
        self.first_taken.remove(&lock);
        self.objects.forget(lock..lock.saturating_add(1));
    }

    /// What the code calls the lock, at `location` or else where it was first seen taken.
    fn lock_in_code(&self, lock: u64, location: Location) -> Option<String> {
        let first = self.first_taken.get(&lock).map(|it| it.0);
        [location].into_iter().chain(first).find_map(|location| {
            let callers = self.calls(location).iter().skip(1);
            let stack: Vec<_> = callers.map(|call| call.pc).collect();
            let is_call = View::ALL[location.0 as usize & 3] == View::Caller;
            is_call.then(|| self.code.space().name_operand(&stack))?
        })
    }

    fn calls(&self, location: Location) -> &[Call] {
        &self.stacks[(location.0 as u32 >> 2) as usize]
    }

    /// `lock#2 from open_account (bank.c:31)`, after the place where it was first seen taken.
    fn unnamed_lock(&mut self, lock: u64) -> Option<String> {
        let (location, number) = self.first_taken.get_mut(&lock)?;
        let (location, number) = (
            *location,
            *number.get_or_insert_with(|| {
                self.locks_named += 1;
                self.locks_named
            }),
        );
        let stack: Vec<_> = self
            .stack(location)
            .into_iter()
            .map(StackFrame::from)
            .collect();
        let frame = StackFrame::own(&stack).first()?;
        let place = frame.function.as_ref().or(frame.address.as_ref())?;
        Some(
            match (
                frame.file.as_ref().and_then(|it| it.rsplit('/').next()),
                frame.line,
            ) {
                (Some(file), Some(line)) => format!("lock#{number} from {place} ({file}:{line})"),
                _ => format!("lock#{number} from {place}"),
            },
        )
    }

    /// The frames of the call that returns to `address`. A transaction with no symbol gets its name.
    fn call_frames(&mut self, address: u64) -> Vec<Frame> {
        let space = self.code.space();
        let mut frames = space.call_frames(address);
        if let Some(frame) = frames.last_mut().filter(|it| it.function.is_none()) {
            let function = space
                .module_at(address - 1)
                .and_then(|it| it.module.unnamed_function(it.vaddr(address - 1)));
            frame.function = function
                .map(|it| it.name().into())
                .filter(|it| self.label_ids.contains_key(it));
        }
        frames
    }

    /// A function that ends by jumping to another leaves no frame, but its caller's code names it.
    /// If that calls through a pointer, a `witness` address in the function may.
    fn vanished_caller(
        &mut self,
        callee: u64,
        return_address: u64,
        witness: Option<u64>,
    ) -> Option<Vec<Frame>> {
        let code = &mut self.code;
        let called = code
            .call_target(return_address)
            .or(witness)
            .filter(|&it| !code.same_function(it, callee))?;
        let mut jumps = code.tail_calls(called)?;
        let any = !jumps.is_empty();
        jumps.retain(|&(_, target)| code.same_function(target, callee));
        let mut frames = code
            .space()
            .frames(jumps.last().map_or(called, |&(jump, _)| jump));
        if jumps.len() != 1 {
            // The function is certain, and the line is not.
            frames.drain(..frames.len() - 1);
        }
        any.then_some(frames)
    }
}

impl Names for Naming {
    fn thread(&mut self, thread: ThreadId) -> String {
        self.latest.0 = thread;
        format!("T{}", thread.0)
    }

    fn object(&mut self, ObjectId(address): ObjectId, location: Location) -> Object {
        let mut named = self.code.space().object(address);
        if !named.stable {
            let mut objects = std::mem::take(&mut self.objects);
            named.name = objects.name(address, || {
                // The place where it is taken says more than `*mutex`, which has no field in it.
                let name = self
                    .lock_in_code(address, location)
                    .filter(|name| !name.starts_with('*'));
                name.or_else(|| self.unnamed_lock(address))
                    .unwrap_or(named.name)
            });
            self.objects = objects;
        }
        named
    }

    fn process(&mut self) -> Option<Process> {
        let (thread, location) = self.latest;
        self.code.space().clone().process(|| {
            let ThreadDetails { name, created_at } = self.thread_details(thread);
            (name, [self.stack(location), created_at].concat())
        })
    }

    fn thread_details(&mut self, thread: ThreadId) -> ThreadDetails {
        let name = self.threads.name(thread);
        ThreadDetails {
            name: name.and_then(|name| self.code.space().given_name(&name)),
            created_at: self.stack(self.threads.created_at(thread)),
        }
    }

    fn is_global(&mut self, object: ObjectId) -> bool {
        self.code.space().module_at(object.0).is_some()
    }

    fn transaction(&mut self, label: Label) -> String {
        self.labels[label.0 as usize].clone()
    }

    fn stack(&mut self, location: Location) -> Vec<Frame> {
        self.latest.1 = location;
        let calls = self.calls(location).to_vec();
        let mut witness = (location.0 >> 32)
            .checked_sub(1)
            .map(|index| self.witnesses[index as usize]);
        let view = View::ALL[location.0 as usize & 3];
        let mut frames = match (view, calls.first()) {
            (View::Probe, Some(first)) => self.code.space().frames(first.pc),
            (View::Previous, Some(first)) => self.code.space().call_frames(first.pc),
            _ => Vec::new(),
        };
        for (index, [callee, caller]) in calls.array_windows().enumerate() {
            let callee = callee.pc - u64::from(index > 0);
            frames.extend(
                self.vanished_caller(callee, caller.pc, witness.take())
                    .unwrap_or_default(),
            );
            frames.extend(self.call_frames(caller.pc));
        }
        if view == View::Caller {
            frames.drain(..frames.iter().take_while(|frame| is_wrapper(frame)).count());
        }
        frames
    }
}

fn is_wrapper(frame: &Frame) -> bool {
    let name = frame
        .function
        .as_deref()
        .unwrap_or_default()
        .trim_start_matches('_');
    let verbs = [
        "lock",
        "trylock",
        "timedlock",
        "unlock",
        "wait",
        "timedwait",
        "create",
    ];
    let verb = WRAPPERS.iter().find_map(|prefix| name.strip_prefix(prefix));
    verb.is_some_and(|verb| verbs.contains(&verb))
}
