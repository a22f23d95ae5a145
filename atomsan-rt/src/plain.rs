//! Plain loads and stores: those that a hook has not settled, and ranges.

use atomsan_shadow::short::{self, Hook};

use crate::access::{self, Event};
use crate::arch::Caller;
use crate::delay::{self, Point};
use crate::scope;
use crate::thread::{RuntimeGuard, Thread};

#[derive(Clone, Copy)]
struct At<'a>(&'a Thread, Caller<'a>);

impl Hook for At<'_> {
    #[inline(always)]
    fn pc(self) -> u64 {
        self.1.pc()
    }

    #[inline(always)]
    fn leave(self) {
        self.0.leave();
    }
}

#[cold]
#[inline(never)]
extern "C" fn slow<const WRITE: bool>(address: u64, caller: Caller<'_>, len: u64) {
    if let Some(thread) = Thread::current() {
        let event = Event::plain(address, len, WRITE, caller);
        delay::before(thread, Point::Plain, &event);
        thread.enter(|guard| {
            thread.shadow.route.answer();
            if !(guard.state.needs_contexts() && is_hidden(guard, &event)) {
                access::range(guard, &event);
            }
        });
    }
}

#[inline(never)]
fn is_hidden(guard: &mut RuntimeGuard<'_>, event: &Event<'_>) -> bool {
    if guard.is_ignoring() || scope::tasks::hides_access(guard, event) {
        return true;
    }
    let is_hidden = access::library::hides_access(guard, event);
    if is_hidden && event.kind.is_exclusive() {
        scope::tasks::note_hidden_write(guard, event.target);
    }
    is_hidden
}

/// A load or store of any length, which may be the runtime's own call to `memcpy`.
#[inline(never)]
pub fn access<const WRITE: bool>(address: u64, len: u64, caller: Caller<'_>) {
    any::<WRITE, false>(address, caller, len);
}

/// `UPDATE` is for clang's one hook for a load and then a store of the same place.
#[inline(always)]
pub extern "C" fn any<const WRITE: bool, const UPDATE: bool>(
    address: u64,
    caller: Caller<'_>,
    len: u64,
) {
    if let Some(thread) = Thread::current().filter(|thread| len != 0 && thread.hazard().is_idle()) {
        thread.shared.count_event();
        check::<WRITE, UPDATE>(address, caller, thread, len);
    }
}

/// Where a hook goes with an access that it has counted and could not settle.
pub extern "C" fn missed<const WRITE: bool, const UPDATE: bool>(
    address: u64,
    caller: Caller<'_>,
    thread: &Thread,
    len: u64,
) {
    if thread.hazard().is_idle() {
        check::<WRITE, UPDATE>(address, caller, thread, len);
    }
}

/// While no other thread can come between an update's load and store, the store alone conflicts
/// with all that the two do.
#[inline(always)]
fn check<const WRITE: bool, const UPDATE: bool>(
    address: u64,
    caller: Caller<'_>,
    thread: &Thread,
    len: u64,
) {
    if !short::access::<WRITE>(&thread.shadow, address, len, At(thread, caller)) {
        if UPDATE {
            slow::<false>(address, caller, len);
        }
        slow::<WRITE>(address, caller, len);
    }
}
