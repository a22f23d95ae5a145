//! The part of a thread's state that only the thread itself touches, and only under its guard.

use alloc::sync::Arc;
use alloc::vec::Vec;

use atomsan_common::channel::provoking::SiteId;
use atomsan_common::channel::role;
use atomsan_common::model::SyncState;
use atomsan_engine::{Duplicates, Kind, Violation};
use atomsan_shadow::LAST_EPOCH;

use super::task::{StackState, Suspension};
use crate::scheduler::History;
use crate::session::{Context, Member, Roles, Session, mix};

const REMEMBERED_LOADS: usize = 64;
/// Provoking looks at plain accesses only early in a thread or transaction, since looking is slow.
const ACCESSES_WATCHED: u32 = 256;

pub struct PrivateState {
    pub session: &'static Session,
    pub roles: Arc<Roles>,
    pub member: Member,
    /// Moves on when a transaction begins and when an edge changes the thread's clock.
    pub epoch: u64,
    /// The earliest epoch that another thread's open transaction reaches, or `LAST_EPOCH`.
    pub(super) low_watermark: u64,
    /// Open scopes of every kind. The outermost is the transaction.
    pub scopes: u32,
    /// Those among them that end at a mark instead of with a frame.
    pub regions: u32,
    pub(super) label: u32,
    pub scope_context: Context,
    /// The context of a transaction that is to go on after a wait.
    pub(super) suspended: Option<Context>,
    /// Depth of ignored functions and of annotations that hide a lock's internals.
    pub(super) ignoring: u32,
    /// For provoking, inside a library's operation: `Acquire` at its first attempt on a lock, and
    /// otherwise `Release`.
    pub own_lock: Option<Kind>,
    /// The first epoch of the latest call into a library.
    pub call_epoch: u64,
    /// How many of the current event's innermost frames are a library's.
    pub library_depth: u16,
    /// Whether the thread has just entered a lock function that may use only plain accesses.
    pub expects_lock: bool,
    pub stack: StackState,
    pub(super) suspensions: Vec<Suspension>,
    /// Whether accesses are kept off the fast path.
    pub(super) is_diverted: bool,
    /// With the epoch at which their transaction began.
    pub(super) duplicates: (u64, Duplicates),
    /// The address of the thread that the latest edge came from, and its epoch there.
    pub last_source: (usize, u64),
    /// The cycle that the current event has closed, until no line is locked and it can be reported.
    pub violation: Option<Violation>,
    /// The place of a held-back acquire is its location.
    pub sync: SyncState<u32>,
    /// The thread's count of events, and its call into the library, at its latest lock operation.
    pub last_lock_operation: (u64, u64),
    pub loads: RecentLoads,
    pub maintenance: Maintenance,
    pub delay: DelayState,
}

impl PrivateState {
    pub(super) fn new(session: &'static Session, number: u32) -> Self {
        Self {
            session,
            roles: session.roles(),
            member: Member::join(session, number),
            epoch: 0,
            low_watermark: LAST_EPOCH,
            scopes: 0,
            regions: 0,
            label: 0,
            scope_context: Context::NONE,
            suspended: None,
            ignoring: 0,
            own_lock: None,
            call_epoch: 0,
            library_depth: 0,
            expects_lock: false,
            stack: StackState::default(),
            suspensions: Vec::new(),
            is_diverted: false,
            duplicates: Default::default(),
            last_source: (0, 0),
            violation: None,
            sync: SyncState::default(),
            last_lock_operation: (0, 0),
            loads: RecentLoads {
                epochs: [(0, 0); REMEMBERED_LOADS],
                latest: (0, 0, 0),
            },
            maintenance: Maintenance::default(),
            delay: DelayState::default(),
        }
    }
}

impl PrivateState {
    /// Whether even a plain access needs its context, as in a library's lock or a task's machinery.
    #[inline(always)]
    pub fn needs_contexts(&self) -> bool {
        self.sync.library.is_busy() || self.expects_lock || self.watches_task()
    }

    /// A future that is not atomic is left alone once it is known which one it is.
    #[inline(always)]
    pub fn watches_task(&self) -> bool {
        self.stack.steps.last().is_some_and(|step| {
            self.scopes != 0 || step.frame.start == 0 || step.roles & role::POLL == 0
        })
    }
}

/// The thread's latest atomic loads, by which spinning and retrying are recognised.
pub struct RecentLoads {
    /// Addresses, with the epoch at which each was loaded.
    epochs: [(u64, u64); REMEMBERED_LOADS],
    /// The latest load's address, and where in the code and in the thread's events it was.
    pub latest: (u64, u64, u64),
}

impl RecentLoads {
    fn index(address: u64) -> usize {
        (mix(0, address) >> 40) as usize % REMEMBERED_LOADS
    }

    #[inline(always)]
    pub fn note(&mut self, address: u64, epoch: u64) {
        self.epochs[Self::index(address)] = (address, epoch);
    }

    pub fn was_loaded_since(&self, address: u64, since: u64) -> bool {
        let (loaded, epoch) = self.epochs[Self::index(address)];
        loaded == address && epoch >= since
    }
}

/// The counters that pace `access::maintenance`.
#[derive(Default)]
pub struct Maintenance {
    pub rounds: u32,
    /// Rounds in a row in which another thread's transaction reached this one.
    pub rounds_reached: u32,
}

/// The thread's own part in provoking.
#[derive(Default)]
pub struct DelayState {
    /// While this is nonzero, plain accesses take the slow path, where the thread can pause.
    pub accesses_to_watch: u32,
    pub scopes: u32,
    pub has_children: bool,
    pub history: History,
    /// Under `--pause`: for each open atomic function that has taken a step, outermost first, its
    /// first epoch and the site of its first step.
    pub entries: Vec<(u64, SiteId)>,
    /// The transaction of the last pause that the host heard of, how many of `entries` it had, and
    /// how many of those are still open.
    pub paused_in: (u64, usize, usize),
}

impl DelayState {
    /// [`super::RuntimeGuard::reroute`] must follow.
    pub fn watch_accesses(&mut self) {
        self.accesses_to_watch = ACCESSES_WATCHED;
    }
}
