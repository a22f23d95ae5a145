//! What the runtime does when its process forks or exits.

use core::sync::atomic::Ordering;

use atomsan_common::channel::{Message, flag};

use crate::session::Process;
use crate::thread::{self, Thread};
use crate::{access, delay, enabled, sys};

/// The exit status for a check that was cut short.
const INCOMPLETE: u8 = 67;

/// Leaves the parent's channel, heap and threads behind: other threads may have held their locks.
pub fn restart_after_fork() {
    let parent = Process::take();
    // SAFETY: this is the child.
    unsafe {
        thread::forget_all();
        crate::scope::forget_tasks();
    }
    thread::unobserved(|| {
        // SAFETY: this is the child, and all that was allocated hangs off the pointers just cleared.
        unsafe {
            sys::heap::restart();
            sys::memory::restart();
        }
        if let Some(parent) = parent {
            Process::start(parent.program, Some(parent));
        }
    });
}

/// Brings the counters up to date and lets the host choose another exit status.
pub fn exiting() -> Option<u8> {
    // A child of `vfork` shares all this with its parent, which is not exiting.
    let process =
        Process::get().filter(|process| process.pid == rustix::process::getpid().as_raw_pid())?;
    delay::let_victims_finish();
    if !enabled::is_enabled() && !process.link.reports_itself() {
        return None;
    }
    // The last thread may have finished already, so the rest does without its state. A thread that
    // was interrupted inside the runtime may hold the locks that asking needs.
    if let Some(thread) = Thread::existing() {
        thread
            .hazard()
            .is_idle()
            .then(|| thread.enter(access::settle))?;
    }
    thread::unobserved(|| {
        let Some(session) = process.session() else {
            let has_lost = process.channel().header.lost.load(Ordering::Relaxed) != 0;
            return (has_lost && process.link.reports_itself()).then_some(INCOMPLETE);
        };
        process
            .threads
            .iter()
            .for_each(|thread| thread.flush_all(process.channel()));
        session
            .has(flag::ASK_ON_EXIT)
            .then(|| session.ask(&Message::Exiting))
            .flatten()
    })
}
