//! Whether anything is being checked. Every hook reads these first, so that a dormant runtime costs
//! the program one load and a branch.

use core::sync::atomic::{AtomicPtr, AtomicU32, Ordering};

static NEVER: AtomicU32 = AtomicU32::new(0);
/// Points at the number of the session that the host wants, which the host can change at any time.
/// Function entries and interceptors watch it, and start or end a session to match.
pub static WANTED: AtomicPtr<AtomicU32> = AtomicPtr::new((&raw const NEVER).cast_mut());
/// Nonzero while there is a session. Memory accesses look no further than this while it is zero.
pub static CHECKING: AtomicU32 = AtomicU32::new(0);

#[inline(always)]
pub fn wanted_session() -> u32 {
    // SAFETY: it is only ever set from a `&'static AtomicU32`.
    unsafe { &*WANTED.load(Ordering::Relaxed) }.load(Ordering::Acquire)
}

/// False while there is no session and no host wants one.
#[inline(always)]
pub fn is_enabled() -> bool {
    wanted_session() | CHECKING.load(Ordering::Relaxed) != 0
}

pub fn watch(wanted: &'static AtomicU32) {
    WANTED.store(core::ptr::from_ref(wanted).cast_mut(), Ordering::Release);
}

pub fn disable() {
    CHECKING.store(0, Ordering::Relaxed);
    watch(&NEVER);
}
