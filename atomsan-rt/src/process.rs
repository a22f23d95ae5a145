//! State that lasts as long as the process, and the switch between sleeping and checking.

use alloc::boxed::Box;
use core::ptr;
use core::sync::atomic::{AtomicBool, AtomicPtr, AtomicU32, Ordering};

use atomsan_common::channel::{Channel, Message, flag, note};

use crate::host::{self, Link};
use crate::locations::Locations;
use crate::session::Session;
use crate::shadow::chunks::Directory;
use crate::sys::lock::Mutex;
use crate::thread::{self, Registry, Thread};
use crate::{intercept, provoke, sys};

/// The exit status for a check that was cut short.
const INCOMPLETE: u8 = 67;

static NEVER: AtomicU32 = AtomicU32::new(0);
/// Points at the session that the host wants. Function entries and interceptors watch it.
pub static WANTED: AtomicPtr<AtomicU32> = AtomicPtr::new((&raw const NEVER).cast_mut());
/// Nonzero while there is a session. Memory accesses look no further than this while it is zero.
pub static CHECKING: AtomicU32 = AtomicU32::new(0);
static PROCESS: AtomicPtr<Process> = AtomicPtr::new(ptr::null_mut());

pub struct Process {
    pid: i32,
    has_own_allocator: bool,
    pub link: Link,
    pub locations: Locations,
    pub threads: Registry,
    /// A directory that stays empty.
    pub nowhere: &'static Directory,
    session: Mutex<Option<&'static Session>>,
}

#[inline(always)]
pub fn wanted_session() -> u32 {
    // SAFETY: it points at `NEVER` or into a channel that stays mapped.
    unsafe { &*WANTED.load(Ordering::Relaxed) }.load(Ordering::Acquire)
}

/// False while the runtime sleeps and no host wants it awake.
#[inline(always)]
pub fn is_stirring() -> bool {
    wanted_session() | CHECKING.load(Ordering::Relaxed) != 0
}

impl Process {
    pub fn get() -> Option<&'static Self> {
        // SAFETY: null, or a leaked box.
        unsafe { PROCESS.load(Ordering::Acquire).as_ref() }
    }

    pub fn channel(&self) -> &'static Channel {
        self.link.channel
    }

    /// Makes the channel and meets the host, if there is one.
    fn start(parent: Option<&Self>) {
        let made = Link::open(parent.map(|parent| &parent.link)).and_then(|link| {
            let locations = Locations::new(link.channel)?;
            let pid = rustix::process::getpid().as_raw_pid();
            Some(Self {
                pid,
                has_own_allocator: false,
                link,
                locations,
                threads: Registry::default(),
                nowhere: sys::memory::table()?,
                session: Mutex::new(None),
            })
        });
        let Some(process) = made.map(|process| Box::leak(Box::new(process))) else {
            return match parent {
                Some(parent) => parent.lose_child(),
                None => {
                    host::fail_if_expected(b"there is no memory or file descriptor for the runtime")
                }
            };
        };
        // A child must not ask the loader, whose lock another thread may have held.
        let inherited = parent.map(|parent| parent.has_own_allocator);
        process.has_own_allocator =
            inherited.unwrap_or_else(intercept::memory::program_has_own_allocator);
        if process.has_own_allocator {
            process
                .channel()
                .header
                .notes
                .fetch_or(note::OWN_ALLOCATOR, Ordering::Relaxed);
        }
        match (process.link.meet_host(), parent) {
            (Ok(()), _) => {}
            (Err(_), Some(parent)) => parent.lose_child(),
            (Err(cause), None) => process.link.fail_if_alone(cause),
        }
        let wanted = ptr::from_ref(&process.channel().header.session).cast_mut();
        PROCESS.store(process, Ordering::Release);
        WANTED.store(wanted, Ordering::Release);
    }

    /// A forked child that cannot be checked runs on unchecked, and its parent owns up to it.
    fn lose_child(&self) {
        self.channel().header.lost.fetch_add(1, Ordering::Relaxed);
    }

    /// The session that the host wants now, started or ended as need be.
    pub fn session(&'static self) -> Option<&'static Session> {
        let mut current = self.session.lock();
        let wanted = wanted_session();
        if current.map_or(0, |session| session.id) == wanted {
            return *current;
        }
        if let Some(ended) = current.take() {
            ended.finish();
        }
        if wanted != 0 && self.channel().header.has_host() {
            *current = Session::new(self, wanted).map(|session| &*Box::leak(Box::new(session)));
            if current.is_none() {
                self.note_exhaustion();
            }
        }
        if current.is_none() {
            self.end_session(wanted);
        }
        CHECKING.store(u32::from(current.is_some()), Ordering::Release);
        self.threads.iter().for_each(thread::Presence::divert);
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

    pub fn note_exhaustion(&self) {
        let header = &self.channel().header;
        header.notes.fetch_or(note::EXHAUSTED, Ordering::Relaxed);
        header.lost.fetch_add(1, Ordering::Relaxed);
    }
}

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
        Process::start(None);
    });
    // Now, so that the main thread is met first and a failure shows before `main`.
    if Thread::current().is_some_and(|thread| thread.provoker.get().is_some()) {
        intercept::signals::linger_on_crashes();
    }
}

#[cfg(not(test))]
#[used]
#[unsafe(link_section = ".init_array.00000")]
static CONSTRUCTOR: extern "C" fn() = initialise;

/// Leaves the parent's channel, heap and threads behind: other threads may have held their locks.
pub fn restart_after_fork() {
    let parent = Process::get();
    CHECKING.store(0, Ordering::Relaxed);
    WANTED.store((&raw const NEVER).cast_mut(), Ordering::Relaxed);
    PROCESS.store(ptr::null_mut(), Ordering::Relaxed);
    thread::disown();
    thread::unobserved(|| {
        // SAFETY: this is the child, and all that was allocated hangs off the pointers just cleared.
        unsafe { sys::heap::restart() };
        Process::start(parent);
    });
}

/// Brings the counters up to date and lets the host choose another exit status.
pub fn exiting() -> Option<u8> {
    // A child of `vfork` shares all this with its parent, which is not exiting.
    let process =
        Process::get().filter(|process| process.pid == rustix::process::getpid().as_raw_pid())?;
    provoke::let_victims_finish();
    if !is_stirring() && !process.link.reports_itself() {
        return None;
    }
    // The last thread may have finished already, so this does without its state. A thread that
    // was interrupted inside the runtime may hold the locks that asking needs.
    if Thread::existing().is_some_and(|thread| !thread.presence.window.is_idle()) {
        return None;
    }
    thread::unobserved(|| {
        let Some(session) = process.session() else {
            let has_lost = process.channel().header.lost.load(Ordering::Relaxed) != 0;
            return (has_lost && process.link.reports_itself()).then_some(INCOMPLETE);
        };
        process
            .threads
            .iter()
            .for_each(|presence| presence.flush_all(process.channel()));
        session
            .has(flag::ASK_ON_EXIT)
            .then(|| session.ask(&Message::Exiting))
            .flatten()
    })
}
