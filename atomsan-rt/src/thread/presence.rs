//! The part of a thread's state that other threads may touch.

use alloc::vec::Vec;
use core::ptr;
use core::sync::atomic::{AtomicPtr, AtomicU32, AtomicU64, Ordering};

use atomsan_common::channel::Channel;

use super::Thread;
use super::functions::Functions;
use crate::process;
use crate::shadow::chunks::Directory;
use crate::shadow::{Record, Window};
use crate::sys::lock::Mutex;

/// Differs from every session, and from none.
const STALE: u32 = u32::MAX;

#[repr(C)]
pub struct Presence {
    /// A record of the current stamp that writes every byte; 0 while accesses are not live.
    pub now: AtomicU64,
    /// The session's, or `nowhere` while accesses are ignored or must go the slow way.
    pub directory: AtomicPtr<Directory>,
    pub events: AtomicU64,
    pub window: Window,
    pub(super) functions: Functions,
    /// The session that the thread last caught up with.
    session: AtomicU32,
    reported_events: AtomicU64,
    next: AtomicPtr<Presence>,
    nowhere: &'static Directory,
}

impl Presence {
    pub(super) fn new(nowhere: &'static Directory) -> Option<Self> {
        Some(Self {
            now: AtomicU64::new(0),
            directory: AtomicPtr::new(ptr::from_ref(nowhere).cast_mut()),
            events: AtomicU64::new(0),
            window: Window::default(),
            functions: Functions::new()?,
            session: AtomicU32::new(STALE),
            reported_events: AtomicU64::new(0),
            next: AtomicPtr::default(),
            nowhere,
        })
    }

    #[inline(always)]
    pub fn count_event(&self) {
        self.events
            .store(self.events.load(Ordering::Relaxed) + 1, Ordering::Relaxed);
    }

    pub fn events(&self) -> u64 {
        self.events.load(Ordering::Relaxed)
    }

    #[inline(always)]
    pub(super) fn is_up_to_date(&self) -> bool {
        self.session.load(Ordering::Relaxed) == process::wanted_session()
    }

    pub(super) fn caught_up_with(&self, session: u32) {
        self.session.store(session, Ordering::SeqCst);
    }

    /// Makes the thread catch up at its next function entry or synchronisation.
    pub fn mark_stale(&self) {
        self.session.store(STALE, Ordering::SeqCst);
    }

    /// Sends the thread's accesses the slow way: no chunk is found, yet a record seems due.
    #[inline]
    pub fn divert(&self) {
        self.route(self.nowhere);
        self.set_now(Record::first_at(1));
    }

    /// Makes the thread's accesses return at once: no chunk is found, and no record is due.
    pub(super) fn mute(&self) {
        self.route(self.nowhere);
        self.set_now(Record::EMPTY);
    }

    #[inline]
    pub(super) fn route(&self, directory: &'static Directory) {
        self.directory
            .store(ptr::from_ref(directory).cast_mut(), Ordering::Relaxed);
    }

    #[inline(always)]
    pub(super) fn set_now(&self, now: Record) {
        let full = if now.is_empty() {
            now
        } else {
            now.touching(u8::MAX, true)
        };
        self.now.store(full.0, Ordering::Relaxed);
    }

    pub fn flush_events(&self, channel: &Channel) {
        let events = self.events();
        let reported = self.reported_events.fetch_max(events, Ordering::Relaxed);
        channel
            .header
            .events
            .fetch_add(events.saturating_sub(reported), Ordering::Relaxed);
    }

    /// Drops the count of an earlier session, which must not be added to the next one's.
    pub(super) fn discard_events(&self) {
        self.reported_events.store(self.events(), Ordering::Relaxed);
    }

    pub fn flush_all(&self, channel: &Channel) {
        self.flush_events(channel);
        self.functions.flush_all(channel);
    }
}

/// A [`Thread`] whose thread has finished.
pub(super) struct Spare(pub &'static Thread);

// SAFETY: nobody uses a spare until one thread takes it out of the registry.
unsafe impl Send for Spare {}

/// Every [`Thread`] ever made. They are reused, so there are as many as were ever alive at once.
#[derive(Default)]
pub struct Registry {
    first: AtomicPtr<Presence>,
    made: AtomicU32,
    numbered: AtomicU32,
    pub(super) spares: Mutex<Vec<Spare>>,
}

impl Registry {
    pub(super) fn next_index(&self) -> usize {
        self.made.fetch_add(1, Ordering::Relaxed) as usize
    }

    /// The main thread is 0, and the others count from 1.
    pub fn next_number(&self) -> u32 {
        self.numbered
            .fetch_add(1, Ordering::Relaxed)
            .wrapping_add(1)
    }

    pub(super) fn add(&self, presence: &'static Presence) {
        self.first
            .update(Ordering::SeqCst, Ordering::SeqCst, |first| {
                presence.next.store(first, Ordering::Relaxed);
                ptr::from_ref(presence).cast_mut()
            });
    }

    pub fn iter(&self) -> impl Iterator<Item = &'static Presence> {
        // SAFETY: the list holds only the `'static` references given to `add`.
        let follow = |link: &AtomicPtr<Presence>| unsafe { link.load(Ordering::SeqCst).as_ref() };
        core::iter::successors(follow(&self.first), move |presence: &&'static Presence| {
            follow(&presence.next)
        })
    }
}
