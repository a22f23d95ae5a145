//! Atomic operations. Each is done while its cell is locked, so the order in the graph is the
//! order in which they took effect.
//!
//! Two idioms are conflicts by the letter and correct by design, and are treated as their locking
//! twins are. A compare-and-swap that fails is nothing, like a failed trylock. And when a thread
//! spins on a value, or retries a compare-and-swap, another thread's write starts a new
//! transaction, as a condition wait does.

use atomsan_common::channel::{Operation, flag};
use smallvec::SmallVec;

use super::locked::Held;
use super::{Event, fast};
use crate::arch::Caller;
use crate::provoke::Point;
use crate::shadow::chunks::Chunks;
use crate::shadow::{Record, words};
use crate::thread::{Active, Standing, Thread};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Load,
    Store,
    CompareAndSwap,
}

/// The open transaction's latest atomic loads.
#[derive(Default)]
pub struct Attempts {
    /// Addresses, with the stamp at which each was loaded.
    loads: [(u64, u64); 8],
    next: usize,
    /// The latest load's address, and where in the code and in the thread's events it was.
    latest: (u64, u64, u64),
}

/// Runs `operation`, which also says whether it took effect. A load may be run twice.
#[inline(always)]
pub fn perform<T>(
    address: u64,
    kind: Kind,
    caller: Caller<'_>,
    operation: impl Fn() -> (T, bool),
) -> T {
    let checked = Thread::current().and_then(|thread| {
        let mut result = None;
        let mut run = || result.insert(operation()).1;
        let access = if kind == Kind::Load {
            Operation::Read
        } else {
            Operation::Write
        };
        check(
            thread,
            Event::at(access, address, size_of::<T>() as u64, caller),
            kind,
            &mut run,
        );
        result
    });
    checked.unwrap_or_else(operation).0
}

/// May return without running the operation.
fn check(thread: &Thread, event: Event<'_>, kind: Kind, run: &mut dyn FnMut() -> bool) {
    if !Chunks::covers(event.target) {
        return;
    }
    // SAFETY: the program is about to access this byte itself. A fault is best taken here,
    // where the runtime holds no lock.
    unsafe { (event.target as *const u8).read_volatile() };
    thread.presence.count_event();
    crate::provoke::before(thread, Point::Atomic, &event);
    thread.enter(|active| {
        if !active.is_ignoring()
            && let Some(event) = active.as_seen(event)
        {
            if kind != Kind::Load || !active.load_quietly(&event, run) {
                active.perform_locked(&event, kind, run);
            }
            if kind == Kind::Load {
                active.note_load(&event);
            }
        }
    });
}

impl Active<'_> {
    /// A load that changes no record needs no lock, if its cell is the same before and after.
    fn load_quietly(&mut self, event: &Event<'_>, load: &mut dyn FnMut() -> bool) -> bool {
        let mut touched = words(event.target, event.len);
        let (Some(bytes), None) = (touched.next(), touched.next()) else {
            return false;
        };
        let slot = self.session().chunks.slot(bytes.word);
        let look = || {
            slot.chunk()
                .map_or([Record::EMPTY; 2], |chunk| chunk.cell(bytes.word).load())
        };
        let (cell, access) = (look(), self.now().touching(bytes.mask, false));
        let is_quiet = match self.is_live() {
            true => fast::is_repeat(cell, access),
            false => fast::is_harmless(self.thread, cell, access),
        };
        is_quiet && !self.session().has(flag::RECORD) && load() && look() == cell
    }

    fn perform_locked(&mut self, event: &Event<'_>, kind: Kind, run: &mut dyn FnMut() -> bool) {
        let mut held: SmallVec<[Held; 3]> = SmallVec::new();
        for bytes in words(event.target, event.len) {
            self.thread
                .countdown
                .set(self.thread.countdown.get().saturating_sub(1));
            self.do_chores_if_due(bytes);
            held.extend(self.lock(bytes));
        }
        let took_effect = run();
        if held.iter().any(|held| self.is_retry(event, kind, held)) {
            self.split(event.caller.map_or(0, Caller::pc));
        }
        if took_effect {
            held.iter_mut()
                .for_each(|held| self.order_after_cell(held, event));
            held.iter_mut()
                .for_each(|held| self.place(held, event, false));
        }
        held.into_iter().for_each(Held::unlock);
        if took_effect {
            self.conclude(event);
        }
    }

    fn position(&self, event: &Event<'_>) -> (u64, u64, u64) {
        let frames = &self.thread.frames;
        let place = event.caller.map_or(0, |caller| {
            caller.pc() ^ frames.library_call().rotate_left(32)
        });
        (event.target, place, self.thread.presence.events())
    }

    fn note_load(&mut self, event: &Event<'_>) {
        let (position, stamp) = (self.position(event), self.seat.stamp);
        let attempts = &mut self.seat.attempts;
        attempts.latest = position;
        let known = attempts
            .loads
            .iter()
            .position(|(address, _)| *address == event.target);
        let index = known.unwrap_or_else(|| {
            attempts.next = (attempts.next + 1) % attempts.loads.len();
            attempts.next
        });
        attempts.loads[index] = (event.target, stamp);
    }

    /// Whether the event goes round a loop again because another thread wrote the value.
    fn is_retry(&mut self, event: &Event<'_>, kind: Kind, held: &Held) -> bool {
        let Some((_, since)) = self.transaction() else {
            return false;
        };
        if !self.runner().is_overlapped() {
            return false;
        }
        let attempts = &self.seat.attempts;
        let was_loaded = attempts
            .loads
            .iter()
            .any(|&(address, stamp)| address == event.target && stamp >= since);
        let is_loop = match kind {
            Kind::Store => false,
            Kind::CompareAndSwap => true,
            Kind::Load => {
                let ((address, place, then), now) = (attempts.latest, self.position(event));
                (address, place) == (now.0, now.1)
                    && now.2 - then <= SPIN_EVENTS
                    && self.session().has(flag::SPLIT_AT_WAITS)
            }
        };
        let is_new_write = |old: &Record| {
            let is_foreign =
                old.is_marker() || self.live_owner(*old).is_some_and(|peer| !self.is(peer));
            old.is_write()
                && old.mask() & held.bytes.mask != 0
                && is_foreign
                && self.thread.known.standing(*old) != Standing::Ordered
        };
        was_loaded && is_loop && held.cell.iter().any(is_new_write)
    }
}

/// A spin has at most this many events a turn. Unoptimised code reloads its pointers.
const SPIN_EVENTS: u64 = 4;
