//! The part of a thread's state that other threads may touch, besides its route into shadow memory.

use core::sync::atomic::{AtomicU32, AtomicU64, Ordering};

use atomsan_common::channel::Channel;

use super::Functions;
use crate::enabled;
use crate::sys::Maker;

/// Differs from every session, and from none.
const STALE: u32 = u32::MAX;

pub struct SharedState {
    /// Only its own thread writes it.
    pub events: AtomicU64,
    /// The session that the thread last caught up with.
    session: AtomicU32,
    pub functions: Functions,
    reported_events: AtomicU64,
}

impl SharedState {
    pub fn new() -> Option<Self> {
        Some(Self {
            events: AtomicU64::new(0),
            session: AtomicU32::new(STALE),
            functions: Functions::new()?,
            reported_events: AtomicU64::new(0),
        })
    }

    #[inline(always)]
    pub fn count_event(&self) {
        self.events.store(self.events() + 1, Ordering::Relaxed);
    }

    #[inline(always)]
    pub fn events(&self) -> u64 {
        self.events.load(Ordering::Relaxed)
    }

    #[inline(always)]
    pub fn is_up_to_date(&self) -> bool {
        self.session.load(Ordering::Relaxed) == enabled::wanted_session()
    }

    pub fn caught_up_with(&self, session: u32) {
        self.session.store(session, Ordering::SeqCst);
    }

    /// Makes the thread catch up the next time that it enters the runtime.
    pub fn mark_stale(&self) {
        self.session.store(STALE, Ordering::SeqCst);
    }

    /// Notes that this thread runs the logical thread `maker` from now on.
    pub fn run(&'static self, maker: &Maker) {
        let this = core::ptr::from_ref(self).cast_mut();
        maker.runner.store(this.cast(), Ordering::SeqCst);
    }

    /// The thread that ran `maker` last.
    pub fn running(maker: &Maker) -> Option<&'static Self> {
        // SAFETY: only `run` sets it, from a `&'static Self`.
        unsafe { maker.runner.load(Ordering::SeqCst).cast::<Self>().as_ref() }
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
    pub fn discard_events(&self) {
        self.reported_events.store(self.events(), Ordering::Relaxed);
    }

    pub fn flush_all(&self, channel: &Channel) {
        self.flush_events(channel);
        self.functions.flush_all(channel);
    }
}
