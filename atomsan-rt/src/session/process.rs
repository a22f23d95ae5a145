//! State that lasts as long as the process, and the switch from one session to the next.

use alloc::boxed::Box;
use core::ptr;
use core::sync::atomic::{AtomicPtr, AtomicU32, Ordering};

use atomsan_common::channel::{Channel, note};
use atomsan_shadow::{List, Route, Routes};

use super::locations::Locations;
use super::{Session, SharedState};
use crate::enabled;
use crate::host::{self, Link};
use crate::sys::lock::Mutex;

static PROCESS: AtomicPtr<Process> = AtomicPtr::new(ptr::null_mut());

/// What the layers above found out at start-up. A forked child inherits it, since it must not ask
/// the dynamic linker, whose lock another thread may have held.
#[derive(Clone, Copy)]
pub struct Program {
    pub has_own_allocator: bool,
    /// What an empty region marker is overwritten to call.
    pub marker_hook: extern "C" fn(),
    /// Where a [`super::Thunk`] leads.
    pub redirect_hook: extern "C" fn(),
}

pub struct Process {
    pub pid: i32,
    pub program: Program,
    pub link: Link,
    pub locations: Locations,
    /// The state of a thread is reused, so these are as many as were ever alive at once.
    pub threads: List<SharedState>,
    pub routes: Routes,
    threads_numbered: AtomicU32,
    tasks_numbered: AtomicU32,
    session: Mutex<Option<&'static Session>>,
}

impl Process {
    pub fn get() -> Option<&'static Self> {
        // SAFETY: null, or a leaked box.
        unsafe { PROCESS.load(Ordering::Acquire).as_ref() }
    }

    /// Disables every hook, and returns what a forked child has inherited.
    pub fn take() -> Option<&'static Self> {
        let parent = Self::get();
        enabled::disable();
        PROCESS.store(ptr::null_mut(), Ordering::Relaxed);
        parent
    }

    pub fn channel(&self) -> &'static Channel {
        self.link.channel
    }

    /// Makes the channel and shakes hands with the host, if there is one.
    pub fn start(program: Program, parent: Option<&Self>) {
        let made = Link::open(parent.map(|parent| &parent.link)).and_then(|link| {
            Some(Self {
                pid: rustix::process::getpid().as_raw_pid(),
                program,
                locations: Locations::new(link.channel)?,
                link,
                threads: List::default(),
                routes: Routes::default(),
                threads_numbered: AtomicU32::new(0),
                tasks_numbered: AtomicU32::new(0),
                session: Mutex::new(None),
            })
        });
        let Some(process) = made.map(|process| Box::leak(Box::new(process))) else {
            return match parent {
                Some(parent) => parent.count_loss(),
                None => {
                    host::fail_if_expected(b"there is no memory or file descriptor for the runtime")
                }
            };
        };
        if program.has_own_allocator {
            process.note(note::OWN_ALLOCATOR);
        }
        match (process.link.shake_hands(), parent) {
            (Ok(()), _) => {}
            // A forked child that cannot be checked runs on, and its parent's verdict says so.
            (Err(_), Some(parent)) => parent.count_loss(),
            (Err(cause), None) => process.link.fail_if_alone(cause),
        }
        let wanted = &process.channel().header.session;
        PROCESS.store(process, Ordering::Release);
        enabled::watch(wanted);
    }

    /// The main thread is 0, and the others count from 1.
    pub fn next_thread_number(&self) -> u32 {
        self.threads_numbered
            .fetch_add(1, Ordering::Relaxed)
            .wrapping_add(1)
    }

    pub fn next_task_number(&self) -> u32 {
        self.tasks_numbered
            .fetch_add(1, Ordering::Relaxed)
            .wrapping_add(1)
    }

    /// The session that the host wants now, started or ended as need be.
    pub fn session(&'static self) -> Option<&'static Session> {
        let mut current = self.session.lock();
        let wanted = enabled::wanted_session();
        if current.map_or(0, |session| session.id) == wanted {
            return *current;
        }
        if let Some(ended) = current.take() {
            ended.finish();
        }
        if wanted == 0 || !self.channel().header.has_host() {
            self.end_session(wanted);
        } else if let Some(session) = Session::new(self, wanted) {
            *current = Some(Box::leak(Box::new(session)));
        } else {
            self.give_up(wanted, note::EXHAUSTED);
        }
        enabled::CHECKING.store(u32::from(current.is_some()), Ordering::Release);
        // Each thread's next access then takes the slow path, where it catches up.
        self.routes.iter().for_each(Route::divert);
        *current
    }

    /// Threads leave the session as they notice.
    pub fn end_session(&self, id: u32) {
        let _ = self.channel().header.session.compare_exchange(
            id,
            0,
            Ordering::Release,
            Ordering::Relaxed,
        );
    }

    /// Ends a session that cannot go on. `cause` is from [`note`].
    pub fn give_up(&self, id: u32, cause: u32) {
        self.note(cause);
        self.count_loss();
        self.end_session(id);
    }

    pub fn note(&self, note: u32) {
        self.channel()
            .header
            .notes
            .fetch_or(note, Ordering::Relaxed);
    }

    pub(super) fn count_loss(&self) {
        self.channel().header.lost.fetch_add(1, Ordering::Relaxed);
    }
}
