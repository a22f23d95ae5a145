//! Each thread's own state.
//!
//! The fields that every access reads are in [`Thread`], where a signal handler may find them at
//! any instant. The rest is in a [`Seat`], reached only through [`Thread::enter`], which holds
//! signals back and turns away calls that the runtime itself causes.

mod frames;
mod functions;
mod known;
mod life;
mod peers;
mod presence;
mod refine;
mod scopes;
mod seat;
mod transaction;
mod visibility;

use core::cell::{Cell, UnsafeCell};
use core::sync::atomic::Ordering;

use atomsan_common::channel::Sites;

pub use self::frames::Frames;
pub use self::known::{Bounds, Known, Standing};
pub use self::life::{Birth, create_exit_key};
pub use self::peers::{Peer, Peers};
pub use self::presence::{Presence, Registry};
pub use self::scopes::{enter_function, exit_function};
pub use self::seat::{Active, Seat};
pub use self::visibility::{disown, resume, set_exempt, suspend, unobserved};
use crate::locations::{Context, StackCache};
use crate::provoke::Provoker;
use crate::shadow::chunks::{self, Owner, Slot};
use crate::shadow::{Record, STAMPS_PER_BLOCK, Window};
use crate::{arch, process, sys};

#[repr(C, align(64))]
pub struct Thread {
    pub presence: Presence,
    pub sites: &'static Sites,
    /// This thread's records below this are dead.
    pub horizon: Cell<Record>,
    /// The start of the block of stamps that it is using.
    pub block: Cell<Record>,
    pub context: Cell<Context>,
    pub peer: Cell<Option<&'static Peer>>,
    /// The stamp at which an edge last brought news.
    pub last_news: Cell<Record>,
    /// The stamp at which the open transaction began; above every stamp if there is none.
    pub opened: Cell<Record>,
    /// The latest record that it put in its spill table.
    pub last_spill: Cell<Record>,
    /// Stores left before the next goes the slow way, to do the housekeeping.
    pub countdown: Cell<i32>,
    pub owner: Owner,
    /// Signals that arrived inside the runtime, and are blocked until it is left.
    pub deferred: Cell<u64>,
    pub provoker: Cell<Option<&'static Provoker>>,
    pub frames: Frames,
    pub known: Known,
    pub stacks: StackCache,
    /// The session and its generation that the function cache is good for.
    cached_for: Cell<(u32, u32)>,
    seat: UnsafeCell<Option<Seat>>,
}

impl Thread {
    #[inline(always)]
    pub fn existing() -> Option<&'static Self> {
        let word = arch::thread_word();
        // SAFETY: a positive word is a leaked `Thread` that only this thread is using.
        (word.cast_signed() > 0).then(|| unsafe { &*(word as *const Self) })
    }

    /// This thread's state, made on first use. `None` while the runtime sleeps.
    #[inline(always)]
    pub fn current() -> Option<&'static Self> {
        if !process::is_stirring() {
            return None;
        }
        Self::existing().or_else(|| Self::adopt(None))
    }

    /// The stamp for new records; empty while this thread's accesses are not live.
    #[inline(always)]
    pub fn now(&self) -> Record {
        Record::first_at(Record(self.presence.now.load(Ordering::Relaxed)).stamp())
    }

    /// False once chores are due.
    #[inline(always)]
    pub fn count_down(&self) -> bool {
        self.countdown.set(self.countdown.get().wrapping_sub(1));
        self.countdown.get() >= 0
    }

    /// Whether `record` is from the block of stamps that this thread is using.
    #[inline(always)]
    pub fn is_recent(&self, record: Record) -> bool {
        record.0.wrapping_sub(self.block.get().0) < Record::first_at(STAMPS_PER_BLOCK).0
    }

    /// Always an empty slot while accesses are ignored or must go the slow way.
    #[inline(always)]
    pub fn slot(&self, address: u64) -> &'static Slot {
        // SAFETY: only ever set from a `&'static Directory`.
        chunks::slot(
            unsafe { &*self.presence.directory.load(Ordering::Relaxed) },
            address,
        )
    }

    /// Runs `work` inside the runtime, unless the thread is there already or nothing is checked.
    #[inline(always)]
    pub fn enter<T>(&self, work: impl FnOnce(&mut Active<'_>) -> T) -> Option<T> {
        if !self.presence.window.is_idle() {
            return None;
        }
        self.presence.window.set(Window::BUSY);
        // SAFETY: the window was idle, so no other borrow of the seat is live on this thread.
        let seat = unsafe { &mut *self.seat.get() };
        if !self.presence.is_up_to_date() {
            self.catch_up(seat, None);
        }
        let result = seat.as_mut().map(|seat| {
            let _turn = seat.session.take_turn();
            work(&mut Active { thread: self, seat })
        });
        self.leave();
        result
    }

    #[inline(always)]
    pub fn leave(&self) {
        self.presence.window.set(Window::IDLE);
        if self.deferred.get() != 0 {
            self.deliver_signals();
        }
    }

    #[cold]
    #[inline(never)]
    pub extern "C" fn deliver_signals(&self) {
        sys::signals::unblock(self.deferred.take());
    }
}

/// Runs `work` for the calling thread, if it is being checked and its events are not ignored.
#[inline(always)]
pub fn observe<T>(work: impl FnOnce(&mut Active<'_>) -> T) -> Option<T> {
    Thread::current()?.enter(|active| (!active.is_ignoring()).then(|| work(active)))?
}

/// Like [`observe`], for bookkeeping that goes on while events are ignored.
#[inline(always)]
pub fn inside<T>(work: impl FnOnce(&mut Active<'_>) -> T) -> Option<T> {
    Thread::current()?.enter(work)
}
