//! For `--pause`: threads take turns, and a turn does not end inside a transaction.
//!
//! The chosen pause is then the only interruption of a transaction, so a failure can be put down to
//! it even in a program that often fails by itself. A turn is taken from a thread that blocks or
//! keeps it too long, so no deadlock is added.

use alloc::collections::VecDeque;
use core::ffi::CStr;

use atomsan_shadow::Hazard;
use rustix::fs::{self, Mode, OFlags};
use rustix::path::DecInt;

// Times are in microseconds.
/// After this long, a turn ends at the next step outside a transaction.
const SLICE: u64 = 1000;
/// A thread that has taken no step for this long may be blocked.
const QUIET: u64 = 500;
/// A thread that keeps its turn for this long may be spinning, for one that waits for its turn.
const LONGEST_TURN: u64 = 100_000;
/// Taking turns ends for good once threads that blocked or spun have wasted this much time.
const MAX_WASTED: u64 = 2_000_000;

/// A thread that takes turns, as others can watch it.
#[derive(Clone, Copy)]
pub struct Taker {
    pub tid: i32,
    pub hazard: &'static Hazard,
}

impl Taker {
    /// A thread that sleeps inside the runtime waits for one of our locks, not for the program.
    fn is_blocked(&self) -> bool {
        self.hazard.is_idle() && !is_running(self.tid) && self.hazard.is_idle()
    }
}

struct Holder {
    thread: Taker,
    since: u64,
    last_step: u64,
}

#[derive(Default)]
pub struct Turns {
    holder: Option<Holder>,
    queue: VecDeque<Taker>,
    wasted: u64,
}

impl Turns {
    /// Whether `thread` may take a step. If not, it must ask again soon.
    pub fn ask(&mut self, thread: Taker, may_yield: bool, now: u64) -> bool {
        let tid = thread.tid;
        if self.wasted > MAX_WASTED {
            return true;
        }
        let is_wanted = !self.queue.is_empty();
        match &mut self.holder {
            Some(holder) if holder.thread.tid == tid => {
                holder.last_step = now;
                if !is_wanted {
                    holder.since = now;
                }
                if !may_yield || now - holder.since < SLICE {
                    return true;
                }
                self.holder = None;
            }
            Some(holder) if now - holder.since > LONGEST_TURN => {
                (self.wasted, self.holder) = (self.wasted + LONGEST_TURN, None);
            }
            Some(holder) if now - holder.last_step > QUIET && holder.thread.is_blocked() => {
                (self.wasted, self.holder) = (self.wasted + QUIET, None);
            }
            _ => {}
        }
        if self.queue.iter().all(|queued| queued.tid != tid) {
            self.queue.push_back(thread);
        }
        self.pass_on(now);
        self.holder
            .as_ref()
            .is_some_and(|holder| holder.thread.tid == tid)
    }

    pub fn give_up(&mut self, tid: i32, now: u64) {
        self.holder.take_if(|holder| holder.thread.tid == tid);
        self.pass_on(now);
    }

    fn pass_on(&mut self, now: u64) {
        if self.holder.is_none() {
            let start = |thread| Holder {
                thread,
                since: now,
                last_step: now,
            };
            self.holder = self.queue.pop_front().map(start);
        }
    }
}

/// Only the kernel can tell a thread that is blocked from one that is waiting for a core.
fn is_running(tid: i32) -> bool {
    let number = DecInt::new(tid);
    let path = [b"/proc/self/task/", number.as_bytes(), b"/stat\0"].concat();
    let Ok(path) = CStr::from_bytes_until_nul(&path) else {
        return false;
    };
    let mut text = [0; 64];
    let file = fs::open(path, OFlags::RDONLY | OFlags::CLOEXEC, Mode::empty());
    let len = file
        .and_then(|file| rustix::io::read(&file, &mut text))
        .unwrap_or(0);
    // The state follows the thread's name, which is in parentheses and may hold anything.
    let after_name = text[..len].rsplit(|&byte| byte == b')').next();
    after_name.is_some_and(|rest| rest.starts_with(b" R") || rest.starts_with(b" D"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_turn_ends_only_outside_a_transaction_or_when_its_thread_is_not_running() {
        // No thread has a negative id.
        let hazard = &*alloc::boxed::Box::leak(alloc::boxed::Box::<Hazard>::default());
        let [first, second] = [-1, -2].map(|tid| Taker { tid, hazard });
        let mut turns = Turns::default();
        assert!(turns.ask(first, true, 0));
        assert!(!turns.ask(second, true, 1));
        assert!(turns.ask(first, false, 2 * SLICE));
        assert!(!turns.ask(first, true, 2 * SLICE));
        assert!(turns.ask(second, true, 2 * SLICE));
        assert!(!turns.ask(first, true, 2 * SLICE + QUIET));
        assert!(turns.ask(first, true, 2 * SLICE + QUIET + 1));
    }
}
