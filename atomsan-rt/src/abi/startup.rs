//! Starting the runtime, before `main`.

use core::sync::atomic::{AtomicBool, Ordering};

use super::{markers, redirects};
use crate::session::{Process, Program};
use crate::thread::{self, Thread};
use crate::{host, intercept, lifecycle};

/// Called by every instrumented module's constructors, and by ours.
pub extern "C" fn initialise() {
    static STARTED: AtomicBool = AtomicBool::new(false);
    // From `.preinit_array`, libc has yet to set up the environment. A constructor follows.
    if host::environment().is_null() {
        return;
    }
    if STARTED.swap(true, Ordering::Relaxed) {
        return intercept::process::modules_may_have_changed();
    }
    thread::unobserved(|| {
        intercept::install();
        lifecycle::threads::create_exit_key();
        let program = Program {
            has_own_allocator: intercept::memory::program_has_own_allocator(),
            marker_hook: markers::announce,
            redirect_hook: redirects::entry,
        };
        Process::start(program, None);
    });
    // Now, so that the main thread joins the session first and a failure shows before `main`.
    if Thread::current().is_some_and(|thread| thread.scheduler.get().is_some()) {
        intercept::signals::wrap_crashes();
    }
}

#[cfg(not(test))]
#[used]
#[unsafe(link_section = ".init_array.00000")]
static CONSTRUCTOR: extern "C" fn() = initialise;
