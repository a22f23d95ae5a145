//! The tasks that are not running, and which task each frame of a future or a coroutine belongs to.

use alloc::boxed::Box;
use alloc::collections::BTreeMap;

use atomsan_engine::Kind;
use atomsan_shadow::Record;

use crate::access::{self, Event};
use crate::sys::lock::{self, Mutex, MutexGuard};
use crate::thread::{PrivateState, RuntimeGuard, SavedFrames};

static TASKS: Mutex<Tasks> = Mutex::new(Tasks::of_session(0));

/// What is known of a future or a coroutine that has started and not finished.
#[derive(Clone, Copy, Default)]
pub struct Frame {
    pub len: u64,
    /// The number of the task that runs it, or 0 until that is known.
    pub task: u32,
    /// Whether that task ends with it.
    pub is_root: bool,
    /// The task in whose transaction it was made, or 0.
    pub creator: u32,
}

pub struct Tasks {
    session: u32,
    /// By address.
    pub frames: BTreeMap<u64, Frame>,
    /// By number. `None` while the task is running.
    pub states: BTreeMap<u32, Option<Box<PrivateState>>>,
    /// By handle.
    pub fibers: BTreeMap<u64, (Box<PrivateState>, SavedFrames)>,
}

// SAFETY: one thread at a time has a task's state, and nothing in it refers to a thread's own.
unsafe impl Send for Tasks {}

impl Tasks {
    const fn of_session(session: u32) -> Self {
        Self {
            session,
            frames: BTreeMap::new(),
            states: BTreeMap::new(),
            fibers: BTreeMap::new(),
        }
    }
}

pub fn lock(guard: &RuntimeGuard<'_>) -> MutexGuard<'static, Tasks> {
    let (mut tasks, session) = (TASKS.lock(), guard.session().id);
    if tasks.session < session {
        *tasks = Tasks::of_session(session);
    }
    tasks
}

/// # Safety
/// This is the child of a `fork`.
pub unsafe fn forget_tasks() {
    // SAFETY: a forked child has one thread.
    unsafe { lock::reset(&TASKS, Tasks::of_session(0)) };
}

/// Ends the scopes of the current task, and returns its last event.
pub fn end_task(guard: &mut RuntimeGuard<'_>) -> Record {
    while guard.state.scopes != 0 {
        super::close_scope(guard, 0);
    }
    access::release_point(guard, &Event::new(Kind::Exit, 0, 0, None))
}

/// Gives up the state of a task that is not running, and never will be.
pub fn retire(task: PrivateState) {
    task.member.leave(task.session);
}
