//! Hiding a thread's state from the hooks, by marking the thread-local word that points at it.
//! A hook takes a negative word to mean that the thread is not to be checked.

use super::Thread;
use crate::arch;
use crate::sys::signals::without_signals;

/// Set on top of a pointer to the state.
const SUSPENDED: usize = 1 << 63;
/// This thread has no state and must not get any.
const UNAVAILABLE: usize = SUSPENDED | 1;

pub fn hide_for_good() {
    arch::set_thread_word(UNAVAILABLE);
}

/// Runs `work` with signals blocked and every hook turned away, on a thread that may have no state.
pub fn unobserved<T>(work: impl FnOnce() -> T) -> T {
    without_signals(|| {
        let before = arch::thread_word();
        hide_for_good();
        let result = work();
        arch::set_thread_word(before);
        result
    })
}

/// Hides this thread's state from every hook until [`resume`]. False if it has none, or it is hidden.
#[inline(always)]
pub fn suspend() -> bool {
    let is_visible = Thread::existing().is_some();
    if is_visible {
        arch::set_thread_word(arch::thread_word() | SUSPENDED);
    }
    is_visible
}

#[inline(always)]
pub fn resume() {
    if arch::thread_word() != UNAVAILABLE {
        arch::set_thread_word(arch::thread_word() & !SUSPENDED);
    }
}
