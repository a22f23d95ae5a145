//! Plain loads and stores: from a hook to the fast path, and to the slow path if that is not enough.

use core::hint::cold_path;

use atomsan_shadow::fast::{self, Hook};
use atomsan_shadow::{LINE, Site};

use crate::access::{self, Event};
use crate::arch::Caller;
use crate::delay::{self, Point};
use crate::scope;
use crate::thread::{RuntimeGuard, Thread};

#[derive(Clone, Copy)]
struct At<'a>(&'a Thread, Caller<'a>);

impl Hook for At<'_> {
    #[inline(always)]
    fn site(self) -> Site {
        self.0.site(self.1.pc())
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
                access::range(guard, event);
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
    let Some(thread) = Thread::current().filter(|thread| len != 0 && thread.hazard().is_idle())
    else {
        return;
    };
    thread.shared.count_event();
    if !fast::range::<WRITE>(&thread.shadow, address, len, At(thread, caller)) {
        slow::<WRITE>(address, caller, len);
    }
}

/// [`access`] for a size that is known, which is what nearly every hook is.
pub extern "C" fn sized<const SIZE: u64, const WRITE: bool>(address: u64, caller: Caller<'_>) {
    hook::<SIZE, WRITE, false>(address, caller);
}

/// clang's one hook for a load and then a store of the same place. Where no other thread can come
/// between them, the store alone conflicts with all that the two do.
pub extern "C" fn update<const SIZE: u64>(address: u64, caller: Caller<'_>) {
    hook::<SIZE, true, true>(address, caller);
}

/// Every call from here is a tail call, so that the hook needs no stack frame.
#[inline(always)]
fn hook<const SIZE: u64, const WRITE: bool, const UPDATE: bool>(address: u64, caller: Caller<'_>) {
    let Some(thread) = Thread::existing() else {
        cold_path();
        return unsettled::<WRITE, UPDATE>(address, caller, SIZE);
    };
    if address % LINE > LINE - SIZE {
        cold_path();
        return across_lines::<WRITE, UPDATE>(address, caller, SIZE);
    }
    thread.shared.count_event();
    if !fast::access::<WRITE>(&thread.shadow, address, SIZE, At(thread, caller)) {
        missed::<WRITE, UPDATE>(address, caller, SIZE, thread);
    }
}

#[inline(never)]
extern "C" fn missed<const WRITE: bool, const UPDATE: bool>(
    address: u64,
    caller: Caller<'_>,
    len: u64,
    thread: &Thread,
) {
    if thread.hazard().is_idle()
        && !fast::range::<WRITE>(&thread.shadow, address, len, At(thread, caller))
    {
        unsettled::<WRITE, UPDATE>(address, caller, len);
    }
}

#[inline(never)]
extern "C" fn across_lines<const WRITE: bool, const UPDATE: bool>(
    address: u64,
    caller: Caller<'_>,
    len: u64,
) {
    if UPDATE {
        access::<false>(address, len, caller);
    }
    access::<WRITE>(address, len, caller);
}

#[cold]
#[inline(never)]
extern "C" fn unsettled<const WRITE: bool, const UPDATE: bool>(
    address: u64,
    caller: Caller<'_>,
    len: u64,
) {
    if UPDATE {
        slow::<false>(address, caller, len);
    }
    slow::<WRITE>(address, caller, len);
}
