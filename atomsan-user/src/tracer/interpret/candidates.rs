//! Finds a hunt's candidates from stacks alone: the innermost call that is on the stack both when
//! its thread releases a lock and when it next asks for one.
//!
//! Two calls from one place look like one call, so a candidate is a guess. Probing it settles that.

use atomsan_common::model::Meaning;
use atomsan_engine::Label;
use hashbrown::HashMap;

use super::naming::Naming;
use super::thread::CurrentThread;
use crate::config::Resolver;
use crate::names::Names;
use crate::symbols::{Function, Loaded, is_library_function};
use crate::tracer::hunt::{Hunt, Promise};
use crate::tracer::image::Hit;
use crate::tracer::plan::{self, Purpose, Step};
use crate::tracer::stack::{Call, StackId};
use crate::tracer::x86;

/// A function that calls one of these is an event loop, which is not meant to be atomic.
const WAITS_FOR_EVENTS: &str = "epoll_wait epoll_pwait epoll_pwait2 poll ppoll __poll_chk select pselect \
    accept accept4 io_getevents event_base_loop event_base_dispatch ev_run uv_run";
/// How many of a thread's releases each acquire is paired with. Logging often comes in between.
const MAX_RELEASES: usize = 4;
/// Both tables start again at this size.
const MAX_ENTRIES: usize = 1 << 16;

/// One call of a lock function.
#[derive(Clone, Copy)]
pub struct LockCall {
    lock: u64,
    stack: StackId,
    sp: u64,
    /// Whether a second thread has used the lock.
    is_shared: bool,
}

pub struct Finder {
    hunt: Hunt,
    resolver: Resolver,
    /// The only thread that has used each lock, or `None` for several.
    users: HashMap<u64, Option<u64>>,
    /// The best promise with which each pair of stacks, this far apart, has been looked at.
    tried: HashMap<(StackId, StackId, u64), Promise>,
    /// By entry: each function that was found, if it is worth probing and can be.
    functions: HashMap<u64, Option<(Loaded, Function)>>,
    /// The calls of each candidate that the hunt has not heard of yet.
    runs: HashMap<Label, u64>,
}

impl CurrentThread<'_> {
    pub fn look_for_candidates(&mut self, hit: &Hit, step: &Step) {
        let Some(finder) = self
            .process
            .finder
            .as_mut()
            .filter(|_| !self.thread.frames.is_hidden())
        else {
            return;
        };
        let released = &mut self.thread.released;
        if step.asks_for_lock() || matches!(step, Step::Enter(Purpose::CustomLock(_))) {
            let acquire = finder.lock_call(hit);
            for release in released.iter() {
                finder.consider(*release, acquire, &mut self.process.naming);
            }
        } else if matches!(
            step,
            Step::Call(Meaning::Unlock(_) | Meaning::ReadWriteUnlock)
                | Step::Enter(Purpose::CustomUnlock)
        ) {
            released.retain(|it| it.lock != hit.header.value);
            released.truncate(MAX_RELEASES - 1);
            released.insert(0, finder.lock_call(hit));
        } else if step.meaning().is_some_and(Meaning::is_wait) {
            released.clear();
        }
    }
}

impl Finder {
    pub fn new(hunt: Hunt, resolver: Resolver) -> Self {
        Self {
            hunt,
            resolver,
            users: HashMap::new(),
            tried: HashMap::new(),
            functions: HashMap::new(),
            runs: HashMap::new(),
        }
    }

    pub(super) fn count_run(&mut self, label: Label) {
        *self.runs.entry(label).or_default() += 1;
    }

    pub(super) fn publish(&mut self, naming: &mut Naming) {
        for (label, runs) in self.runs.drain() {
            self.hunt.add_runs(&naming.transaction(label), runs);
        }
    }

    fn lock_call(&mut self, hit: &Hit) -> LockCall {
        if self.users.len().is_multiple_of(MAX_ENTRIES) {
            self.users.clear();
            self.hunt.note_lock();
        }
        let (lock, thread) = (hit.header.value, hit.header.thread);
        let user = self.users.entry(lock).or_insert(Some(thread));
        user.take_if(|user| *user != thread);
        LockCall {
            lock,
            stack: hit.stack,
            sp: hit.header.sp,
            is_shared: user.is_none(),
        }
    }

    fn consider(&mut self, release: LockCall, acquire: LockCall, naming: &mut Naming) {
        let promise = match release.lock == acquire.lock {
            _ if !(release.is_shared && acquire.is_shared) => Promise::Uncontended,
            true => Promise::SameLock,
            false => Promise::OtherLock,
        };
        let key = (
            release.stack,
            acquire.stack,
            release.sp.wrapping_sub(acquire.sp),
        );
        if self.tried.get(&key).is_some_and(|&known| known <= promise) {
            return;
        } else if self.tried.len() == MAX_ENTRIES {
            self.tried.clear();
        }
        self.tried.insert(key, promise);
        let Some(entry) = common_call(release, acquire, naming) else {
            return;
        };
        let vet = || worth_probing(entry, naming, &self.resolver);
        if let Some((loaded, function)) = self.functions.entry(entry).or_insert_with(vet) {
            self.hunt.propose(&loaded.module, function, promise);
        }
    }
}

/// The entry of the innermost function that may have gone on from `release` to `acquire`.
fn common_call(release: LockCall, acquire: LockCall, naming: &mut Naming) -> Option<u64> {
    let [before, after] = [release, acquire].map(|it| naming.stacks[it.stack as usize].clone());
    let slot = |call: &Call, sp: u64| Some(sp + u64::from(call.slot?));
    // The first frame of the release is the unlock, after which its callers go on.
    for (index, earlier) in before.iter().enumerate().skip(1) {
        let place = slot(earlier, release.sp)?;
        let Some(same) = after
            .iter()
            .position(|it| slot(it, acquire.sp) == Some(place))
        else {
            continue;
        };
        let callers = before.get(index + 1).zip(after.get(same + 1));
        if callers.is_some_and(|(then, now)| then.pc != now.pc) {
            continue;
        }
        let (code, later) = (&mut naming.code, after[same].pc);
        let entry = code.function(earlier.pc - 1)?;
        let goes_on = if code.function(later - 1) == Some(entry) {
            let loaded = code.space().module_at(entry)?;
            x86::comes_before(
                &loaded.module,
                loaded.vaddr(earlier.pc),
                loaded.vaddr(later),
            )
        } else {
            let jumps = code.tail_calls(entry).unwrap_or_default();
            jumps
                .iter()
                .any(|&(_, target)| code.same_function(target, later - 1))
        };
        // Otherwise a loop has come round, and every caller only contains that loop.
        return (goes_on && !naming.is_started_by_runtime(&before[index + 1..])).then_some(entry);
    }
    None
}

fn worth_probing(
    entry: u64,
    naming: &mut Naming,
    resolver: &Resolver,
) -> Option<(Loaded, Function)> {
    let loaded = naming.code.space().module_at(entry)?.clone();
    let (module, vaddr) = (&loaded.module, loaded.vaddr(entry));
    let function = module
        .function_at(vaddr)
        .cloned()
        .or_else(|| module.unnamed_function(vaddr))?;
    let imports = naming.code.imports_of(module);
    let waits = function
        .pieces()
        .flat_map(|piece| x86::references(module, imports, piece))
        .any(|reference| {
            let symbol = match &reference.target {
                x86::BranchTarget::Import(symbol) => symbol,
                x86::BranchTarget::Local(vaddr) => {
                    module.function_at(*vaddr).map_or("", Function::name)
                }
                x86::BranchTarget::Stub => "",
            };
            WAITS_FOR_EVENTS.split_whitespace().any(|it| it == symbol)
        });
    let is_wanted = !waits
        && !module.is_toolchain_library()
        && !is_library_function(function.name())
        && resolver.config().selects(function.name())
        && plan::can_probe(module, imports, &function);
    is_wanted.then_some((loaded, function))
}
