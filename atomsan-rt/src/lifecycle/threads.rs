//! Threads starting and finishing, and the fork and join edges between them.

use core::ffi::c_void;
use core::mem::MaybeUninit;
use core::sync::atomic::Ordering;

use atomsan_engine::Kind;
use atomsan_shadow::Record;

use crate::access::{self, Event, memory};
use crate::arch::Caller;
use crate::sys::signals::without_signals;
use crate::thread::{self, RuntimeGuard, Thread, task};
use crate::{delay, scope};

/// glibc calls a key's destructor this many times if it keeps setting the key again.
const DESTRUCTOR_ROUNDS: usize = 4;

/// What a thread is told by the one that creates it.
#[derive(Clone, Copy)]
pub struct Birth {
    session: u32,
    number: u32,
    fork: Record,
}

pub fn create_exit_key() {
    let mut key = 0;
    // SAFETY: `key` is writable, and the destructor takes any value.
    unsafe { libc::pthread_key_create(&raw mut key, Some(on_thread_exit)) };
    thread::EXIT_KEY.store(key, Ordering::Relaxed);
}

/// The fork edge's first half, in the thread that is about to create another.
pub fn announce_fork(guard: &mut RuntimeGuard<'_>, caller: Caller<'_>) -> Birth {
    let session = guard.session();
    let number = session.process.next_thread_number();
    let fork = match session.policy().counts(Kind::Fork, guard.is_ignoring()) {
        true => access::release_point(
            guard,
            &Event::new(Kind::Fork, number.into(), 0, Some(caller)),
        ),
        false => Record::EMPTY,
    };
    task::announce(guard, number, guard.locate_stack(Kind::Fork, caller), 0);
    delay::count_new_thread(guard, 1);
    Birth {
        session: session.id,
        number,
        fork,
    }
}

/// The second half, in the new thread.
pub fn start(birth: Birth) {
    let Some(thread) = Thread::adopt(Some((birth.session, birth.number))) else {
        return;
    };
    thread.enter(|guard| {
        if guard.session().id == birth.session {
            access::follow(
                guard,
                birth.fork,
                birth.number.into(),
                &Event::new(Kind::Other, 0, 0, None),
            );
        }
        // glibc maps stacks unseen, perhaps where a block was freed.
        forget_own_stack(guard);
    });
}

/// The join edge, once the thread `handle` has finished.
pub fn joined(guard: &mut RuntimeGuard<'_>, handle: libc::pthread_t, caller: Caller<'_>) {
    let exit = guard.session().exits.lock().remove(&handle);
    if let Some((number, exit)) = exit.filter(|_| {
        guard
            .session()
            .policy()
            .counts(Kind::Join, guard.is_ignoring())
    }) {
        access::follow(
            guard,
            exit,
            0,
            &Event::new(Kind::Join, number.into(), 0, Some(caller)),
        );
    }
}

/// Waits for the last round, so that the program's own thread-local destructors are checked.
extern "C" fn on_thread_exit(round: *mut c_void) {
    let Some(thread) = Thread::existing() else {
        return;
    };
    // A cancelled thread's C functions never said that they had returned.
    thread.enter(scope::unwind_all);
    if round.addr() < DESTRUCTOR_ROUNDS {
        return thread::set_exit_round(round.addr() + 1);
    }
    without_signals(|| {
        thread.enter(announce_exit);
        thread.retire();
    });
}

fn announce_exit(guard: &mut RuntimeGuard<'_>) {
    // The next thread gets this stack, with its thread-local variables.
    forget_own_stack(guard);
    let exit = access::release_point(guard, &Event::new(Kind::Exit, 0, 0, None));
    if guard.state.scopes != 0 {
        guard.end();
    }
    guard.report_progress();
    task::announce(guard, guard.state.member.number(), 0, 0);
    // SAFETY: always safe to call.
    let handle = unsafe { libc::pthread_self() };
    guard
        .session()
        .exits
        .lock()
        .insert(handle, (guard.state.member.number(), exit));
}

fn forget_own_stack(guard: &mut RuntimeGuard<'_>) {
    let (mut start, mut len) = (core::ptr::null_mut(), 0);
    let mut attributes = MaybeUninit::uninit();
    // SAFETY: the attributes are read only if they were filled in.
    unsafe {
        if libc::pthread_getattr_np(libc::pthread_self(), attributes.as_mut_ptr()) == 0 {
            libc::pthread_attr_getstack(attributes.as_ptr(), &raw mut start, &raw mut len);
            libc::pthread_attr_destroy(attributes.as_mut_ptr());
        }
    }
    memory::forget(guard, start as u64, len as u64);
    if len != 0 {
        guard.state.stack.bounds = start as u64..(start.addr() + len) as u64;
    }
}
