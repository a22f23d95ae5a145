//! Atomic operations. Each is done while its cell is locked, so the order in the graph is the
//! order in which they took effect.
//!
//! Two idioms are conflicts by the letter and correct by design, and are treated as their locking
//! twins are. A compare-and-swap that fails is nothing, like a failed trylock. And when a thread
//! spins on a value, or retries a compare-and-swap, another thread's write starts a new
//! transaction, as a condition wait does, unless the transaction was interrupted before.

use atomsan_common::channel::{flag, role};
use atomsan_engine::Kind;

use atomsan_engine::Action;

use super::locked::Held;
use super::{Event, fast};
use crate::arch::{self, Caller};
use crate::intercept::signals::handles_faults;
use crate::locations::mix;
use crate::provoke::{self, Point};
use crate::shadow::chunks::Chunks;
use crate::shadow::{EMPTY, Record, WORD, words};
use crate::thread::{Active, Thread};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum AtomicOp {
    Load,
    Store,
    CompareAndSwap,
}

/// What came of an operation.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Effect {
    Failed,
    LeftZero,
    Done,
}

const REMEMBERED_LOADS: usize = 64;
/// A spin has at most this many events a turn. Unoptimised code reloads its pointers.
const SPIN_EVENTS: u64 = 4;

/// The thread's latest atomic loads.
pub struct Attempts {
    /// Addresses, with the stamp at which each was loaded.
    loads: [(u64, u64); REMEMBERED_LOADS],
    /// The latest load's address, and where in the code and in the thread's events it was.
    latest: (u64, u64, u64),
}

impl Default for Attempts {
    fn default() -> Self {
        Self {
            loads: [(0, 0); REMEMBERED_LOADS],
            latest: (0, 0, 0),
        }
    }
}

impl Attempts {
    fn index(address: u64) -> usize {
        (mix(0, address) >> 40) as usize % REMEMBERED_LOADS
    }
}

/// Runs `operation`, which also says what came of it. A load may be run more than once.
#[inline(always)]
pub fn perform<T: Copy>(
    address: u64,
    kind: AtomicOp,
    caller: Caller<'_>,
    operation: impl Fn() -> (T, Effect),
) -> T {
    match Thread::current() {
        Some(thread) if Chunks::covers(address) => check(thread, address, kind, caller, operation),
        _ => operation().0,
    }
}

#[inline(never)]
fn check<T: Copy>(
    thread: &Thread,
    address: u64,
    kind: AtomicOp,
    caller: Caller<'_>,
    operation: impl Fn() -> (T, Effect),
) -> T {
    let access = if kind == AtomicOp::Load {
        Kind::Read
    } else {
        Kind::Write
    };
    let event = Event::at(access, address, size_of::<T>() as u64, caller);
    // SAFETY: the program is about to access this byte itself. A fault is best taken here,
    // where the runtime holds no lock.
    unsafe { arch::probe(address, kind != AtomicOp::Load && handles_faults()) };
    thread.presence.count_event();
    provoke::before(thread, Point::Atomic, &event);
    let checked = thread.enter(|active| {
        let event = active.as_seen(event).filter(|_| !active.is_ignoring())?;
        let mut result = if kind == AtomicOp::Load {
            active.load_unlocked(&event, || operation().0)
        } else {
            None
        };
        if result.is_none() {
            active.perform_locked(&event, kind, &mut || {
                let (value, effect) = operation();
                result = Some(value);
                effect
            });
        }
        if kind == AtomicOp::Load {
            active.note_load(&event);
        }
        result
    });
    checked.flatten().unwrap_or_else(|| operation().0)
}

impl Active<'_> {
    /// A load that adds no edge needs no lock. Every write that could matter leaves a record, so
    /// a value is of the moment of the check if the cell shows no new write after it was loaded.
    #[inline(always)]
    fn load_unlocked<T>(&mut self, event: &Event<'_>, load: impl Fn() -> T) -> Option<T> {
        let bytes = words(event.target, event.len).next()?;
        if event.target % WORD + event.len > WORD || self.session().has(flag::RECORD) {
            return None;
        }
        let before = load();
        if !self.try_quickly(event, bytes) {
            return None;
        }
        let after = load();
        let chunk = self.session().chunks.slot(bytes.word).chunk();
        let cell = chunk.map_or(EMPTY, |chunk| chunk.cell(bytes.word).load());
        let foreign = cell.map(|old| {
            if self.thread.is_recent(old) {
                Record::EMPTY
            } else {
                old
            }
        });
        let is_current = fast::is_harmless(
            self.thread,
            foreign,
            Record::EMPTY.touching(bytes.mask, false),
        );
        // Otherwise a write came after the check, and found this load's record if it is live.
        if is_current {
            Some(after)
        } else {
            self.is_live().then_some(before)
        }
    }

    #[inline(never)]
    fn perform_locked(
        &mut self,
        event: &Event<'_>,
        kind: AtomicOp,
        run: &mut dyn FnMut() -> Effect,
    ) {
        let mut held: [Option<Held>; 3] = Default::default();
        for (held, bytes) in held.iter_mut().zip(words(event.target, event.len)) {
            self.thread.count_down();
            let is_sample = self.do_chores_if_due(bytes);
            *held = self
                .lock(bytes)
                .map(|held| self.sample(held, event, is_sample));
        }
        let effect = run();
        let took_effect = effect != Effect::Failed;
        if kind != AtomicOp::Load && effect != Effect::LeftZero && self.is_bookkeeping(event) {
            return held.into_iter().flatten().for_each(Held::unlock);
        }
        if held
            .iter()
            .flatten()
            .any(|held| self.is_retry(event, kind, held))
        {
            self.split(event.caller.map_or(0, Caller::pc));
        }
        if took_effect {
            held.iter_mut()
                .flatten()
                .for_each(|held| self.order_after_cell(held, event));
            held.iter_mut()
                .flatten()
                .for_each(|held| self.place(held, event));
        }
        held.into_iter().flatten().for_each(Held::unlock);
        if took_effect {
            self.conclude(event);
        }
    }

    fn is_bookkeeping(&self, event: &Event<'_>) -> bool {
        let roles = |caller: Caller<'_>| self.session().roles().function(caller.pc()).roles;
        event.len == 4 && event.caller.map_or(0, roles) & role::BOOKKEEPING != 0
    }

    #[inline(always)]
    fn position(&self, event: &Event<'_>) -> (u64, u64, u64) {
        let library_call = self.thread.frames.library_call();
        let place = event
            .caller
            .map_or(0, |caller| caller.pc() ^ library_call.rotate_left(32));
        (event.target, place, self.thread.presence.events())
    }

    #[inline(always)]
    fn note_load(&mut self, event: &Event<'_>) {
        self.seat.attempts.latest = self.position(event);
        self.seat.attempts.loads[Attempts::index(event.target)] = (event.target, self.seat.stamp);
    }

    /// Whether the event goes round a loop again because another thread wrote the value.
    fn is_retry(&mut self, event: &Event<'_>, kind: AtomicOp, held: &Held) -> bool {
        let Some((_, since)) = self.transaction() else {
            return false;
        };
        if kind == AtomicOp::Store || !self.runner().is_overlapped() {
            return false;
        }
        let (loaded, stamp) = self.seat.attempts.loads[Attempts::index(event.target)];
        let ((address, place, then), now) = (self.seat.attempts.latest, self.position(event));
        let is_spin = (address, place) == (now.0, now.1) && now.2 - then <= SPIN_EVENTS;
        let is_loop = kind == AtomicOp::CompareAndSwap
            || (is_spin && self.session().has(flag::SPLIT_AT_WAITS));
        let read = Record::EMPTY.touching(held.bytes.mask, false);
        if loaded != event.target
            || stamp < since
            || !is_loop
            || !self.would_add_edge(held.cell, read)
        {
            return false;
        }
        // A cycle that something else opened is a violation, whatever closes it.
        let load = Event {
            operation: Kind::Read,
            location: Default::default(),
            ..*event
        };
        self.order_after_cell(&mut held.clone(), &load);
        let loaded = event.target..event.target + event.len;
        let opening = self
            .seat
            .violation
            .take()
            .map(|violation| violation.opening().action);
        matches!(opening, Some(Action::Read(byte)) if loaded.contains(&byte.0))
    }
}
