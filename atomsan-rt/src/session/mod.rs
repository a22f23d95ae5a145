//! What threads share. A [`Process`] lasts until `exec` or `fork`, and a [`Session`] is one period
//! of checking: the graph, the shadow memory and what the host asked for.
//!
//! A session is never freed, since a thread may notice its end at any later time. Its shadow memory
//! goes back to the kernel, and that is nearly all of it.

mod code;
mod functions;
mod heap_blocks;
pub mod locations;
mod markers;
mod members;
mod patch;
mod process;
mod redirects;
mod roles;
mod threads;

use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use alloc::sync::Arc;
use core::sync::atomic::Ordering;

use atomsan_common::channel::{Channel, Message, flag, note};
use atomsan_common::model::Policy;
pub use atomsan_common::model::mix;
use atomsan_engine::Mode;
use atomsan_engine::concurrent::Graph;
use atomsan_shadow::{Environment, Failure, Record, Shadow, Site};

use self::code::KnownCode;
pub use self::functions::{Function, Functions};
use self::heap_blocks::HeapBlocks;
pub use self::locations::{Context, StackCache};
pub use self::members::Member;
use self::members::Members;
pub use self::process::{Process, Program};
pub use self::redirects::Thunk;
pub use self::roles::Roles;
pub use self::threads::SharedState;
use crate::enabled;
use crate::scheduler::Scheduler;
use crate::sys::Linux;
use crate::sys::lock::{Mutex, MutexGuard};

/// Tells violations apart. Those that open at one place sort together, and of them first those that
/// close at a lock.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Fingerprint {
    pub opening: u64,
    pub closes_at_access: bool,
    pub rest: u64,
}

pub struct Session {
    pub id: u32,
    flags: u32,
    pub process: &'static Process,
    pub graph: Graph<Linux>,
    pub shadow: Shadow<Linux>,
    pub members: Members,
    pub heap: HeapBlocks,
    pub code: KnownCode,
    pub scheduler: Option<Scheduler>,
    /// Each thread keeps a reference, so an old table lives until the last thread has caught up.
    roles: Mutex<Arc<Roles>>,
    reloading: Mutex<()>,
    recording: Mutex<()>,
    /// The number and last event of each finished thread, by its `pthread_t`, until it is joined.
    pub exits: Mutex<BTreeMap<libc::pthread_t, (u32, Record)>>,
    /// The ids of the violations that were sent.
    pub reported: Mutex<BTreeMap<Fingerprint, u32>>,
}

impl Session {
    fn new(process: &'static Process, id: u32) -> Option<Self> {
        let channel = process.channel();
        let roles = load_roles(process);
        let flags = channel.settings.flags.load(Ordering::Relaxed);
        Some(Self {
            id,
            flags,
            process,
            graph: Graph::new(if flags & flag::BLAME != 0 {
                Mode::Blame
            } else {
                Mode::Serializability
            }),
            shadow: Shadow::new(&process.routes, Box::new(SessionId { process, id }))?,
            members: Members::default(),
            heap: HeapBlocks::new()?,
            code: KnownCode::default(),
            scheduler: (flags & flag::PROVOKE != 0).then(|| Scheduler::new(channel)),
            roles: Mutex::new(roles),
            reloading: Mutex::default(),
            recording: Mutex::default(),
            exits: Mutex::default(),
            reported: Mutex::default(),
        })
    }

    #[inline]
    pub fn has(&self, flag: u32) -> bool {
        self.flags & flag != 0
    }

    #[inline(always)]
    pub fn policy(&self) -> Policy {
        Policy {
            lock_conflicts: self.has(flag::LOCK_CONFLICTS),
            splits_at_waits: self.has(flag::SPLIT_AT_WAITS),
        }
    }

    #[inline]
    pub fn channel(&self) -> &'static Channel {
        self.process.channel()
    }

    /// While recording, a lock to hold for the whole of each event, so that they have one order.
    #[inline(always)]
    pub fn lock_if_recording(&self) -> Option<MutexGuard<'_, ()>> {
        self.has(flag::RECORD).then(|| self.recording.lock())
    }

    /// Lets other threads have their events while `wait` runs. The caller has a runtime guard.
    pub fn while_not_recording(&self, wait: impl FnOnce()) {
        if !self.has(flag::RECORD) {
            return wait();
        }
        // SAFETY: a guard holds this lock, and gets it back before it is dropped.
        unsafe { self.recording.force_unlock() };
        wait();
        core::mem::forget(self.recording.lock());
    }

    pub fn roles(&self) -> Arc<Roles> {
        self.roles.lock().clone()
    }

    /// Asks the host about the libraries that are loaded now. Returns the old roles and the new.
    pub fn reload_roles(&self) -> [Arc<Roles>; 2] {
        let _reloading = self.reloading.lock();
        self.ask(&Message::ModulesChanged);
        let new = load_roles(self.process);
        self.code.clear();
        let old = core::mem::replace(&mut *self.roles.lock(), new.clone());
        self.process
            .threads
            .iter()
            .for_each(SharedState::mark_stale);
        [old, new]
    }

    pub fn is_over(&self) -> bool {
        enabled::wanted_session() != self.id
    }

    /// Stops checking, and makes sure that the verdict is no all-clear.
    #[cold]
    pub fn give_up(&self, failure: Failure) {
        let (process, id) = (self.process, self.id);
        SessionId { process, id }.fail(failure);
    }

    pub fn end_if_host_died(&self) {
        if !self.channel().header.has_host() {
            self.process.end_session(self.id);
        }
    }

    pub fn tell(&self, message: &Message<'_>) {
        self.process.link.tell(self.id, message);
    }

    /// The status that the host wants the process to exit with, if any.
    pub fn ask(&self, message: &Message<'_>) -> Option<u8> {
        self.process.link.ask(self.id, message)
    }

    fn finish(&self) {
        self.shadow.discard();
        self.heap.discard();
    }
}

/// A session as its own shadow memory refers to it.
struct SessionId {
    process: &'static Process,
    id: u32,
}

impl Environment for SessionId {
    fn locate(&self, site: Site) -> u32 {
        self.process.locations.locate(site)
    }

    fn is_over(&self) -> bool {
        enabled::wanted_session() != self.id
    }

    fn fail(&self, failure: Failure) {
        let cause = match failure {
            Failure::Exhausted => note::EXHAUSTED,
            Failure::NoBarrier => note::NO_BARRIER,
        };
        self.process.give_up(self.id, cause);
    }
}

/// Also changes the program's code as the roles ask.
fn load_roles(process: &Process) -> Arc<Roles> {
    markers::install(process.channel(), process.program.marker_hook);
    let roles = Roles::copy(&process.channel().ranges);
    if !redirects::install(&roles, process.program.redirect_hook) {
        process.count_loss();
    }
    Arc::new(roles)
}
