//! Hiding a thread's state from the hooks, by marking the thread-local word that points at it.

use core::sync::atomic::Ordering;

use atomsan_common::channel::note;

use super::Thread;
use crate::arch;
use crate::sys::signals::without_signals;

/// In the thread word: this thread has no state and must not get any.
pub(super) const UNAVAILABLE: usize = 1 << 63 | 1;
/// Set on top of a pointer to the state. Like `UNAVAILABLE`, it makes the word negative.
const SUSPENDED: usize = 1 << 63;
/// Set with `SUSPENDED`, for a suspension that [`resume`] does not end.
const EXEMPT: usize = 1 << 62;

/// Runs `work` with signals blocked and every hook turned away, on a thread with no state.
pub fn unobserved<T>(work: impl FnOnce() -> T) -> T {
    without_signals(|| {
        let before = arch::thread_word();
        arch::set_thread_word(UNAVAILABLE);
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
    if arch::thread_word() != UNAVAILABLE && arch::thread_word() & EXEMPT == 0 {
        arch::set_thread_word(arch::thread_word() & !SUSPENDED);
    }
}

/// Stops or resumes checking this thread, and tells whether it was stopped before.
pub fn set_exempt(exempt: bool) -> bool {
    let was_exempt = arch::thread_word() & EXEMPT != 0;
    if exempt && !was_exempt {
        super::inside(|active| {
            // Its frames will not be followed meanwhile.
            active.unwind_all();
            let header = &active.session().channel().header;
            header
                .notes
                .fetch_or(note::ASYNCHRONOUS_CANCEL, Ordering::Relaxed);
            header.lost.fetch_add(1, Ordering::Relaxed);
        });
        if arch::thread_word() & SUSPENDED == 0 {
            arch::set_thread_word(arch::thread_word() | EXEMPT | SUSPENDED);
        }
    } else if !exempt && was_exempt {
        arch::set_thread_word(arch::thread_word() & !(EXEMPT | SUSPENDED));
    }
    was_exempt
}

/// Forgets this thread's state without touching it.
pub fn disown() {
    arch::set_thread_word(0);
}
