//! Which functions can reach a lock, a wait or a new thread, by the calls in their code.

use std::collections::HashMap;

use super::plan::{Purpose, Step, library};
use super::x86::{self, BranchTarget, Imports};
use crate::symbols::{Function, Module};

/// Prefixes of library functions that the tracer sees only through the functions they call.
const LOCKING: &str = "mtx_lock mtx_trylock mtx_timedlock mtx_unlock";
const WAITING: &str = "cnd_wait cnd_timedwait thrd_create _ZNSt18condition_variable4wait \
    _ZNSt6thread4join _ZNSt6thread15_M_start_thread _ZNSt28__atomic_futex_unsigned_base19_M_futex_wait \
    _ZNSt3__118condition_variable4wait _ZNSt3__16thread4join";
const LIBCXX_LOCKING: &str =
    "_ZNSt3__15mutex _ZNSt3__115recursive_mutex _ZNSt3__119__shared_mutex_base";

/// What a function may do, itself or through direct calls within its module.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Reach {
    pub locks: bool,
    /// It waits for a condition, a semaphore or a barrier, or spawns or joins a thread.
    pub waits: bool,
}

impl Reach {
    fn of_symbol(symbol: &str) -> Self {
        let listed = |list: &str| list.split(' ').any(|prefix| symbol.starts_with(prefix));
        let step = library::meaning(symbol);
        Self {
            locks: matches!(
                step,
                Some(
                    Step::Lock(_)
                        | Step::Unlock
                        | Step::ReadWriteUnlock
                        | Step::Enter(Purpose::TryLock(_))
                )
            ) || listed(LOCKING)
                || listed(LIBCXX_LOCKING),
            waits: matches!(
                step,
                Some(
                    Step::ConditionWait
                        | Step::Create
                        | Step::Enter(
                            Purpose::SemaphoreWait | Purpose::BarrierWait | Purpose::Join
                        )
                )
            ) || listed(WAITING),
        }
    }

    /// Returns whether anything was new.
    fn add(&mut self, other: Self) -> bool {
        let before = *self;
        self.locks |= other.locks;
        self.waits |= other.waits;
        *self != before
    }
}

/// Every function of `module` with its reach. Calls through pointers are not followed.
pub fn reach(module: &Module) -> Vec<(&Function, Reach)> {
    let (functions, imports) = (module.functions(), Imports::of(module));
    let index_of: HashMap<_, _> = functions
        .iter()
        .map(Function::entry)
        .zip(0_usize..)
        .collect();
    let mut reach = vec![Reach::default(); functions.len()];
    let mut callers = vec![Vec::new(); functions.len()];
    for (caller, function) in functions.iter().enumerate() {
        let references = function
            .pieces()
            .flat_map(|it| x86::references(module, &imports, it));
        for reference in references {
            let callee = match reference.target {
                BranchTarget::Import(symbol) => Reach::of_symbol(&symbol),
                BranchTarget::Local(vaddr) => {
                    let Some(&callee) = index_of.get(&vaddr) else {
                        continue;
                    };
                    callers[callee].push(caller);
                    own_meaning(&functions[callee])
                }
                BranchTarget::Stub => continue,
            };
            reach[caller].add(callee);
        }
    }
    let mut changed: Vec<_> = (0..functions.len()).collect();
    while let Some(callee) = changed.pop() {
        let inherited = reach[callee];
        changed.extend(
            callers[callee]
                .iter()
                .filter(|&&caller| reach[caller].add(inherited)),
        );
    }
    functions.iter().zip(reach).collect()
}

/// A static or instrumented executable has the library's functions in it.
fn own_meaning(function: &Function) -> Reach {
    let mut reach = Reach::default();
    for name in &function.names {
        reach.add(Reach::of_symbol(name.symbol()));
    }
    reach
}
