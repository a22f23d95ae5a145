//! A thread that is inside the runtime: its epochs, its transaction, and which path its accesses take.

use core::sync::atomic::Ordering;

use atomsan_common::channel::{Message, Stack, flag};
use atomsan_engine::concurrent::ThreadHandle;
use atomsan_engine::{Duplicates, Kind};
use atomsan_shadow::LAST_EPOCH;

use super::{PrivateState, Thread, evidence, frame_flag};
use crate::arch::Caller;
use crate::session::{Context, Roles, Session, mix};
use crate::sys::Linux;

/// Made by [`Thread::enter`]. Every method leaves the fast path's copy of the state up to date.
pub struct RuntimeGuard<'a> {
    pub thread: &'static Thread,
    pub state: &'a mut PrivateState,
}

impl RuntimeGuard<'_> {
    #[inline(always)]
    pub fn session(&self) -> &'static Session {
        self.state.session
    }

    #[inline(always)]
    pub fn roles(&self) -> &Roles {
        &self.state.roles
    }

    #[inline(always)]
    pub fn handle(&mut self) -> &mut ThreadHandle<Linux> {
        &mut self.state.member.handle
    }

    /// The open transaction's label and first epoch.
    #[inline(always)]
    pub fn transaction(&self) -> Option<(u32, u64)> {
        let since = self.state.member.handle.open_since();
        since.map(|since| (self.state.label, since))
    }

    #[inline(always)]
    pub fn label(&self) -> Option<u32> {
        self.transaction().map(|(label, _)| label)
    }

    /// Whether another thread's open transaction may reach this thread.
    #[inline(always)]
    pub fn is_reached(&self) -> bool {
        self.state.low_watermark != LAST_EPOCH
    }

    /// The epoch for new records, unless none can ever be on a cycle.
    #[inline(always)]
    pub fn live_epoch(&self) -> Option<u64> {
        (self.transaction().is_some() || self.is_reached()).then_some(self.state.epoch)
    }

    #[inline(always)]
    pub fn is_ignoring(&self) -> bool {
        self.state.ignoring != 0
    }

    /// False on a fiber that was switched to in a way that no hook saw.
    #[inline(always)]
    pub fn is_on_known_stack(&self, sp: u64) -> bool {
        self.state.stack.bounds.contains(&sp) || self.is_in_handler()
    }

    #[cold]
    fn is_in_handler(&self) -> bool {
        self.thread
            .frames
            .iter()
            .any(|it| it.has(frame_flag::BOUNDARY))
    }

    #[inline(always)]
    pub fn trim_summaries(&self) {
        self.thread.shadow.trim_summaries(|| self.is_in_handler());
    }

    /// Makes the thread's accesses those of the logical thread whose state it now has.
    pub(super) fn attach(&self) {
        let records = self.state.member.epochs.records();
        self.session().shadow.attach(&self.thread.shadow, records);
        self.thread.shared.run(&records.thread);
    }

    pub fn start_ignoring(&mut self) {
        self.state.ignoring += 1;
        self.reroute();
    }

    /// Harmless without a start, which may have come before the session did.
    pub fn stop_ignoring(&mut self) {
        self.state.ignoring = self.state.ignoring.saturating_sub(1);
        self.reroute();
    }

    /// Decides afresh which path plain accesses take.
    pub fn reroute(&mut self) {
        let needs_slow_path = self.session().has(flag::RECORD)
            || self.state.needs_contexts()
            || evidence::is_watching(self)
            || self.state.delay.accesses_to_watch != 0;
        // A library's lock or a task shows itself in plain accesses, even if those are not checked.
        let is_muted = self.is_ignoring()
            || (self.session().has(flag::SYNC_ONLY) && !self.state.needs_contexts());
        self.state.is_diverted = needs_slow_path || is_muted;
        self.thread.frames.allow_nesting(false);
        self.thread.shadow.stop_summarising();
        let route = &self.thread.shadow.route;
        if is_muted {
            route.mute();
        } else if needs_slow_path {
            route.divert();
        } else {
            route.direct(&self.session().shadow);
        }
        self.publish();
    }

    #[inline(always)]
    fn publish(&self) {
        let opened = self.transaction().map_or(LAST_EPOCH, |(_, since)| since);
        self.thread
            .shadow
            .set_liveness(opened, self.state.low_watermark);
        if !self.state.is_diverted {
            self.thread.shadow.route.set_epoch(self.live_epoch());
        }
    }

    /// The epoch that [`Self::advance`] will move to.
    #[inline(always)]
    pub fn next_epoch(&mut self) -> u64 {
        let session = self.session();
        self.state
            .member
            .epochs
            .peek(|failure| session.give_up(failure))
    }

    #[inline(always)]
    fn take_epoch(&mut self) {
        let session = self.session();
        self.state.epoch = self
            .state
            .member
            .epochs
            .take(|failure| session.give_up(failure));
    }

    /// Moves to a new epoch because the thread's clock has changed.
    pub fn advance(&mut self) {
        self.take_epoch();
        self.thread.shadow.note_clock_update(self.state.epoch);
        self.state.low_watermark = self.handle().low_watermark().min(LAST_EPOCH);
        self.publish();
    }

    /// Moves to a new epoch that only tells later accesses from earlier ones.
    #[inline(always)]
    pub(super) fn mark_entry(&mut self) {
        self.take_epoch();
        self.publish();
    }

    /// Notices the end of the transactions that reached this thread.
    pub fn refresh(&mut self) {
        if self.is_reached() {
            self.raise_low_watermark();
            self.publish();
            if self.live_epoch().is_none() {
                self.thread.shadow.stop_summarising();
            }
        }
    }

    #[inline(always)]
    fn raise_low_watermark(&mut self) {
        if self.is_reached() {
            self.handle().refresh();
            self.state.low_watermark = self.handle().low_watermark().min(LAST_EPOCH);
        }
    }

    #[inline(always)]
    pub fn begin(&mut self, label: u32, context: Context) {
        self.take_epoch();
        self.raise_low_watermark();
        let epoch = self.state.epoch;
        self.handle().begin(epoch);
        evidence::begin(self, epoch);
        self.state.label = label;
        self.set_scope_context(context);
        self.publish();
        self.thread.shadow.stop_summarising();
        self.thread.shadow.drop_dead_entries();
    }

    #[inline(always)]
    pub fn end(&mut self) {
        if self.handle().is_overlapped() {
            let counters = &self.session().channel().labels[self.state.label as usize];
            counters.overlapped.fetch_add(1, Ordering::Relaxed);
        }
        evidence::end(self);
        self.handle().end();
        self.raise_low_watermark();
        // No edge can tell apart the epochs since the last clock update. Going back to the first of
        // them lets the accesses between transactions share slots.
        self.state.epoch = self.thread.shadow.last_clock_update();
        self.set_scope_context(Context::NONE);
        self.publish();
        self.thread.shadow.stop_summarising();
        self.trim_summaries();
    }

    /// The first half of a split. Ending the transaction before a wait rather than after it lets
    /// the threads that it reaches stop storing their accesses meanwhile.
    pub fn suspend_transaction(&mut self) {
        if self.transaction().is_some() {
            self.state.suspended = Some(self.state.scope_context);
            self.end();
        }
    }

    pub fn resume_transaction(&mut self, pc: u64) {
        if let Some(context) = self
            .state
            .suspended
            .take()
            .filter(|_| self.state.scopes != 0)
        {
            self.begin(self.state.label, context);
            self.log_scope(Kind::Split, 0, pc);
        }
    }

    /// The filter for the open transaction's cycles.
    pub fn duplicates(&mut self) -> &mut Duplicates {
        let since = self.transaction().map_or(0, |(_, since)| since);
        if self.state.duplicates.0 != since {
            self.state.duplicates = (since, Duplicates::default());
        }
        &mut self.state.duplicates.1
    }

    #[inline(always)]
    fn set_scope_context(&mut self, context: Context) {
        self.state.scope_context = context;
        self.publish_context();
    }

    /// Inside a library the context includes the user's call.
    #[inline(always)]
    pub fn publish_context(&self) {
        let call = self.thread.frames.library_call();
        self.thread
            .shadow
            .set_context(self.state.scope_context.bits() | call);
    }

    /// The location of a plain access.
    pub fn locate(&self, pc: u64) -> u32 {
        self.session()
            .process
            .locations
            .locate(self.thread.shadow.site(pc))
    }

    /// The location of an event that keeps its call stack.
    #[inline(always)]
    pub fn locate_stack(&self, kind: Kind, caller: Caller<'_>) -> u32 {
        let salt = self.label().map_or(0, |label| u64::from(label) + 1) << 8 | kind as u64;
        let fingerprint = mix(self.thread.frames.fingerprint(caller), salt);
        self.thread
            .stacks
            .get_or(fingerprint, || self.capture_stack(kind, caller))
    }

    #[inline(never)]
    fn capture_stack(&self, kind: Kind, caller: Caller<'_>) -> u32 {
        let mut frames = [0; 4 * Stack::DEPTH];
        let depth = self.thread.frames.capture(caller, &mut frames);
        // A library's inner frames give way to the user's. The first stays, since the host reads
        // from the code there what kind of operation this is.
        let skipped = usize::from(self.state.library_depth).saturating_sub(Stack::DEPTH - 3);
        let skipped = skipped.min(depth.saturating_sub(Stack::DEPTH));
        frames[skipped] = frames[0];
        let frames = &frames[skipped..depth.min(skipped + Stack::DEPTH)];
        self.session()
            .process
            .locations
            .stack(kind, self.label(), frames)
    }

    /// Brings the host's count of events up to date, and notices if the host has died.
    pub fn report_progress(&self) {
        self.thread.shared.flush_events(self.session().channel());
        self.session().end_if_host_died();
    }

    /// Counts the begin, end or split of a scope, and sends it to the recording if there is one.
    #[inline(always)]
    pub fn log_scope(&self, kind: Kind, label: u32, pc: u64) {
        self.thread.shared.count_event();
        if self.session().has(flag::RECORD) {
            self.log(
                kind,
                label.into(),
                0,
                if pc == 0 { 0 } else { self.locate(pc) },
            );
        }
    }

    /// Sends an event to the recording, if there is one.
    #[inline(never)]
    pub fn log(&self, kind: Kind, target: u64, len: u64, location: u32) {
        if self.session().has(flag::RECORD) {
            let thread = self.state.member.number();
            self.session().tell(&Message::Event {
                thread,
                operation: kind,
                target,
                len,
                location,
            });
        }
    }
}
