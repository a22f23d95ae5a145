//! Threads starting and finishing, and joining and leaving sessions.

use alloc::boxed::Box;
use core::cell::{Cell, UnsafeCell};
use core::ffi::c_void;
use core::mem::MaybeUninit;
use core::sync::atomic::{AtomicU32, Ordering};

use atomsan_engine::Kind;

use super::presence::Spare;
use super::visibility::UNAVAILABLE;
use super::{Active, Frames, Known, Presence, Seat, Thread, set_exempt};
use crate::arch::{self, Caller};
use crate::check::Event;
use crate::locations::{Context, StackCache};
use crate::process::Process;
use crate::session::Session;
use crate::shadow::chunks::Owner;
use crate::shadow::{Record, Window};
use crate::sys::signals::without_signals;

/// glibc calls a key's destructor this many times if it keeps setting the key again.
const DESTRUCTOR_ROUNDS: usize = 4;
static EXIT_KEY: AtomicU32 = AtomicU32::new(0);

/// What a thread is told by the one that creates it.
#[derive(Clone, Copy)]
pub struct Birth {
    pub session: &'static Session,
    number: u32,
    fork: Record,
}

pub fn create_exit_key() {
    let mut key = 0;
    // SAFETY: `key` is writable, and the destructor takes any value.
    unsafe { libc::pthread_key_create(&raw mut key, Some(on_thread_exit)) };
    EXIT_KEY.store(key, Ordering::Relaxed);
}

fn set_exit_key(round: usize) {
    // SAFETY: the key exists, and its value is only ever used as a number.
    unsafe { libc::pthread_setspecific(EXIT_KEY.load(Ordering::Relaxed), round as *const c_void) };
}

/// Waits for the last round, so that the program's own thread-local destructors are checked.
extern "C" fn on_thread_exit(round: *mut c_void) {
    set_exempt(false);
    let Some(thread) = Thread::existing() else {
        return;
    };
    // A cancelled thread's C functions never said that they had returned.
    thread.enter(|active| active.unwind_all());
    if (round as usize) < DESTRUCTOR_ROUNDS {
        return set_exit_key(round as usize + 1);
    }
    thread.finish();
}

fn own_stack() -> (u64, u64) {
    let (mut start, mut len) = (core::ptr::null_mut(), 0);
    let mut attributes = MaybeUninit::uninit();
    // SAFETY: the attributes are read only if they were filled in.
    unsafe {
        if libc::pthread_getattr_np(libc::pthread_self(), attributes.as_mut_ptr()) == 0 {
            libc::pthread_attr_getstack(attributes.as_ptr(), &raw mut start, &raw mut len);
            libc::pthread_attr_destroy(attributes.as_mut_ptr());
        }
    }
    (start as u64, len as u64)
}

impl Thread {
    /// Gives the calling thread its state, if there is a session to join.
    #[cold]
    #[inline(never)]
    pub fn adopt(birth: Option<Birth>) -> Option<&'static Self> {
        if arch::thread_word() != 0 {
            return Self::existing();
        }
        without_signals(|| {
            // A signal handler may have got here first.
            if let Some(thread) = Self::existing() {
                return Some(thread);
            }
            arch::set_thread_word(UNAVAILABLE);
            let thread = Process::get()
                .and_then(Process::session)
                .and_then(|session| Self::take(session, birth));
            arch::set_thread_word(thread.map_or(0, |thread| core::ptr::from_ref(thread) as usize));
            thread
        })
    }

    fn take(session: &'static Session, birth: Option<Birth>) -> Option<&'static Self> {
        let spare = session.process.threads.spares.lock().pop();
        let Some(thread) = spare.map(|spare| spare.0).or_else(|| Self::new(session)) else {
            session.give_up();
            return None;
        };
        thread.presence.window.set(Window::BUSY);
        // SAFETY: no thread is using a spare or a new state, so nothing borrows its seat.
        thread.catch_up(unsafe { &mut *thread.seat.get() }, birth);
        thread.presence.window.set(Window::IDLE);
        set_exit_key(1);
        Some(thread)
    }

    fn new(session: &'static Session) -> Option<&'static Self> {
        let registry = &session.process.threads;
        let thread = Box::leak(Box::new(Self {
            presence: Presence::new(session.process.nowhere)?,
            sites: &session.channel().sites,
            horizon: Cell::default(),
            block: Cell::default(),
            last_news: Cell::default(),
            opened: Cell::default(),
            last_spill: Cell::default(),
            context: Cell::default(),
            peer: Cell::new(None),
            countdown: Cell::new(0),
            owner: Owner::numbered(registry.next_index()),
            deferred: Cell::new(0),
            provoker: Cell::new(None),
            frames: Frames::new()?,
            known: Known::new(),
            stacks: StackCache::new()?,
            cached_for: Cell::new((0, 0)),
            seat: UnsafeCell::new(None),
        }));
        registry.add(&thread.presence);
        Some(thread)
    }

    /// Follows the process into or out of a session, or to a new set of libraries.
    #[cold]
    #[inline(never)]
    pub(super) fn catch_up(&self, seat: &mut Option<Seat>, birth: Option<Birth>) {
        let Some(session) = Process::get().and_then(Process::session) else {
            *seat = None;
            self.provoker.set(None);
            self.presence.mute();
            return self.presence.mark_stale();
        };
        self.presence.caught_up_with(session.id);
        let wanted = (session.id, session.generation());
        let (cached_session, generation) = self.cached_for.replace(wanted);
        if cached_session != session.id {
            self.presence.discard_events();
            self.presence.functions.clear();
        } else if generation != wanted.1 {
            self.presence.flush_all(session.channel());
            self.presence.functions.clear();
        }
        match seat {
            Some(seat) if seat.session.id == session.id => Active { thread: self, seat }.reroute(),
            _ => self.take_seat(
                seat,
                session,
                birth.filter(|birth| birth.session.id == session.id),
            ),
        }
    }

    fn take_seat(&self, seat: &mut Option<Seat>, session: &'static Session, birth: Option<Birth>) {
        let is_main = || rustix::thread::gettid() == rustix::process::getpid();
        let unannounced = || {
            if is_main() {
                0
            } else {
                session.process.threads.next_number()
            }
        };
        let number = birth.map_or_else(unannounced, |birth| birth.number);
        let mut active = Active {
            thread: self,
            seat: seat.insert(Seat::new(session, number)),
        };
        self.peer.set(Some(active.peer()));
        self.context.set(Context::NONE);
        self.frames.clear();
        self.known.clear();
        active.advance();
        active.start_prodding(birth.is_some());
        active.reroute();
        if let Some(birth) = birth {
            let _turn = session.take_turn();
            active.follow(birth.fork, u64::from(number), &Event::unplaced(Kind::Other));
        }
    }

    fn finish(&'static self) {
        without_signals(|| {
            let finished_in = self.enter(|active| {
                active.announce_exit();
                active.session()
            });
            arch::set_thread_word(UNAVAILABLE);
            // SAFETY: `enter` has returned, and no hook on this thread can find the state again.
            let seat = unsafe { (*self.seat.get()).take() };
            if let Some((seat, session)) = seat.zip(finished_in) {
                session.peers.leave(&session.graph, seat.member);
            }
            if let Some(process) = Process::get() {
                process.threads.spares.lock().push(Spare(self));
            }
        });
    }
}

impl Active<'_> {
    /// The fork edge's first half, in the thread that is about to create another.
    pub fn announce_fork(&mut self, caller: Caller<'_>) -> Birth {
        let number = self.session().process.threads.next_number();
        let fork = self.milestone(&Event::at(Kind::Fork, u64::from(number), 0, caller));
        self.expect_thread();
        Birth {
            session: self.session(),
            number,
            fork,
        }
    }

    fn announce_exit(&mut self) {
        // The next thread gets this stack, with its thread-local variables.
        let (stack, len) = own_stack();
        self.forget(stack, len);
        let exit = self.milestone(&Event::unplaced(Kind::Exit));
        if self.seat.scopes != 0 {
            self.end();
        }
        self.stop_prodding();
        self.report_progress();
        // SAFETY: always safe to call.
        let handle = unsafe { libc::pthread_self() };
        self.session()
            .exits
            .lock()
            .insert(handle, (self.peer().number(), exit));
    }

    /// The join edge, once the thread `handle` has finished.
    pub fn joined(&mut self, handle: libc::pthread_t, caller: Caller<'_>) {
        let exit = self.session().exits.lock().remove(&handle);
        if let Some((number, exit)) = exit {
            self.follow(
                exit,
                0,
                &Event::at(Kind::Join, u64::from(number), 0, caller),
            );
        }
    }
}
