//! The part of a thread's state that other threads may touch.

use alloc::vec::Vec;
use core::ptr;
use core::sync::atomic::{AtomicPtr, AtomicU32, AtomicU64, Ordering};

use atomsan_common::channel::Channel;

use super::Thread;
use super::functions::Functions;
use crate::process;
use crate::shadow::Record;
use crate::shadow::chunks::Window;
use crate::sys::lock::Mutex;

/// Differs from every session, and from none.
const STALE: u32 = u32::MAX;

#[repr(C)]
pub struct Presence {
    pub(super) now: AtomicU64,
    pub(super) slot_mask: AtomicU64,
    events: AtomicU64,
    pub window: Window,
    pub(super) functions: Functions,
    /// The session that the thread last caught up with.
    session: AtomicU32,
    reported_events: AtomicU64,
    next: AtomicPtr<Presence>,
}

impl Presence {
    pub(super) fn new() -> Option<Self> {
        Some(Self {
            now: AtomicU64::new(0),
            slot_mask: AtomicU64::new(0),
            events: AtomicU64::new(0),
            window: Window::default(),
            functions: Functions::new()?,
            session: AtomicU32::new(STALE),
            reported_events: AtomicU64::new(0),
            next: AtomicPtr::default(),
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
        self.slot_mask.store(0, Ordering::Relaxed);
        self.now.store(Record::first_at(1).0, Ordering::Relaxed);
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

    /// Read lazily, so that a thread that appears after a chunk is marked is either seen or sees it.
    pub fn windows(&self) -> impl Iterator<Item = &'static Window> {
        core::iter::once(())
            .flat_map(|()| self.iter())
            .map(|presence| &presence.window)
    }
}
