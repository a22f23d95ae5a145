//! From the program's events to edges of the graph: the paper's algorithm 1 over shadow memory.
//!
//! Everything here runs under the thread's guard. Shadow memory finds an event's conflicts,
//! `client` turns each into an edge, and [`conclude`] reports the cycle that one may have closed.

pub mod atomics;
mod client;
pub mod library;
mod locks;
mod maintenance;
pub mod memory;
mod violations;

use core::cell::Cell;

use atomsan_common::channel::flag;
use atomsan_engine::{Kind, ObjectId};
use atomsan_shadow::{Access, Class, Record, Site, covers};

use self::client::{add_edge, check};
pub use self::locks::{SyncCall, confirm_locks};
use crate::arch::Caller;
use crate::session::locations;
use crate::thread::RuntimeGuard;

/// One thing that the calling thread does.
#[derive(Clone)]
pub struct Event<'a> {
    pub kind: Kind,
    /// An address, or a thread's number.
    pub target: u64,
    pub len: u64,
    /// `None` for an event that is at no line of the program, or that has its location already.
    pub caller: Option<Caller<'a>>,
    /// Plain accesses are too many to keep a call stack each.
    class: Class,
    /// Worked out when first needed.
    location: Cell<Option<u32>>,
}

impl<'a> Event<'a> {
    #[inline(always)]
    pub fn new(kind: Kind, target: u64, len: u64, caller: Option<Caller<'a>>) -> Self {
        Self {
            kind,
            target,
            len,
            caller,
            class: Class::Synchronising,
            location: Cell::new(None),
        }
    }

    #[inline(always)]
    pub fn plain(address: u64, len: u64, is_write: bool, caller: Caller<'a>) -> Self {
        let kind = if is_write { Kind::Write } else { Kind::Read };
        Self {
            class: Class::Plain,
            ..Self::new(kind, address, len, Some(caller))
        }
    }

    #[inline(always)]
    fn on_heap(kind: Kind, start: u64, len: u64, caller: Option<Caller<'a>>) -> Self {
        Self {
            class: Class::Heap,
            ..Self::new(kind, start, len, caller)
        }
    }

    #[inline(always)]
    pub fn access(&self) -> Access {
        Access {
            start: self.target,
            len: self.len,
            is_write: self.kind.is_exclusive(),
            class: self.class,
        }
    }

    #[inline(always)]
    fn location(&self, guard: &RuntimeGuard<'_>) -> u32 {
        let location = self.location.get().unwrap_or_else(|| match self.caller {
            Some(caller) if self.class == Class::Plain => guard.locate(caller.pc()),
            Some(caller) => guard.locate_stack(self.kind, caller),
            None => guard
                .session()
                .process
                .locations
                .stack(self.kind, guard.label(), &[0]),
        });
        self.location.set(Some(location));
        location
    }

    /// Working out a plain access's location is left to whoever needs it.
    #[inline(always)]
    fn site(&self, guard: &RuntimeGuard<'_>) -> Site {
        match self.caller {
            Some(caller) if self.class == Class::Plain => guard.thread.shadow.site(caller.pc()),
            _ => locations::site_of(self.location(guard)),
        }
    }

    /// [`Self::counts`] for an access that is no synchronisation.
    #[inline(always)]
    fn counts_as_data(&self, guard: &mut RuntimeGuard<'_>) -> bool {
        !guard.session().has(flag::SYNC_ONLY) && self.counts(guard)
    }

    /// Whether an access is checked at all.
    #[inline(always)]
    fn counts(&self, guard: &mut RuntimeGuard<'_>) -> bool {
        if guard.is_ignoring() || !covers(self.target) {
            return false;
        }
        // A recording must have a held-back acquire before the accesses that it guards.
        if guard.session().has(flag::RECORD) && locks::has_acted(guard) {
            confirm_locks(guard);
        }
        true
    }
}

/// Emits all that the thread has done and the rules have yet to tell.
#[inline(always)]
pub fn settle(guard: &mut RuntimeGuard<'_>) {
    library::leave(guard);
    confirm_locks(guard);
}

/// A load or store of any length.
pub fn range(guard: &mut RuntimeGuard<'_>, event: &Event<'_>) {
    if event.counts_as_data(guard) {
        check(guard, event).run();
        conclude(guard, event);
    }
}

/// An event that another thread's may follow, as a fork or an exit. Its record is empty if it is not live.
pub fn release_point(guard: &mut RuntimeGuard<'_>, event: &Event<'_>) -> Record {
    settle(guard);
    guard.thread.shared.count_event();
    conclude(guard, event);
    let record = |epoch: u64| Record::first_at(epoch).at(event.location(guard));
    guard.live_epoch().map_or(Record::EMPTY, record)
}

/// Orders `event` after another thread's [`release_point`], whose own target was `target`.
pub fn follow(guard: &mut RuntimeGuard<'_>, point: Record, target: u64, event: &Event<'_>) {
    settle(guard);
    guard.thread.shared.count_event();
    if let Some(maker) = guard
        .session()
        .shadow
        .live_maker(&guard.thread.shadow, point)
    {
        add_edge(guard, &maker.thread, point, [target, event.target], event);
    }
    conclude(guard, event);
}

/// Reports the cycle that the event closed, if any, and logs the event. No line may be locked.
#[inline(always)]
fn conclude(guard: &mut RuntimeGuard<'_>, event: &Event<'_>) {
    if guard.state.violation.is_some() {
        violations::report(guard, event);
    }
    if crate::thread::evidence::is_watching(guard) {
        violations::watch(guard, event);
    }
    if event.kind.is_release() {
        guard.duplicates().released(ObjectId(event.target));
    }
    if guard.session().has(flag::RECORD) {
        log(guard, event);
    }
}

#[inline(never)]
fn log(guard: &RuntimeGuard<'_>, event: &Event<'_>) {
    let is_omitted = event.class == Class::Plain && guard.session().has(flag::OMIT_PLAIN_ACCESSES);
    if !is_omitted && !guard.roles().ignores(event.target) {
        guard.log(event.kind, event.target, event.len, event.location(guard));
    }
}
