//! Beginning, ending and splitting a thread's transaction.

use core::sync::atomic::Ordering;

use atomsan_common::channel::flag;
use atomsan_engine::Echoes;
use atomsan_engine::Kind;

use super::Active;
use crate::locations::Context;

impl Active<'_> {
    #[inline(always)]
    pub fn open_scope(&mut self, label: u32, context: Context, pc: u64) {
        self.seat.scopes += 1;
        if self.seat.scopes == 1 {
            self.begin(label, context);
        }
        self.log_scope(Kind::Begin, label, pc);
    }

    #[inline(always)]
    pub fn close_scope(&mut self, pc: u64) {
        self.log_scope(Kind::End, 0, pc);
        self.seat.scopes -= 1;
        if self.seat.scopes == 0 {
            self.end();
        }
    }

    /// The first half of a split. Ending the transaction before a wait rather than after it lets
    /// the threads that it reaches stop storing their accesses meanwhile.
    pub fn suspend_transaction(&mut self) {
        if self.transaction().is_some() {
            self.seat.suspended = Some(self.seat.scope_context);
            self.end();
        }
    }

    pub fn resume_transaction(&mut self, pc: u64) {
        if let Some(context) = self.seat.suspended.take().filter(|_| self.seat.scopes != 0) {
            self.begin(self.seat.label, context);
            self.log_scope(Kind::Split, 0, pc);
        }
    }

    /// Ends the open transaction and begins another of the same name.
    pub fn split(&mut self, pc: u64) {
        self.suspend_transaction();
        self.resume_transaction(pc);
    }

    #[inline(always)]
    pub(super) fn begin(&mut self, label: u32, context: Context) {
        self.take_stamp();
        if self.is_reached() {
            self.read_floor();
        }
        let stamp = self.seat.stamp;
        self.runner().begin(stamp);
        self.seat.label = label;
        self.set_scope_context(context);
        self.publish();
    }

    #[inline(always)]
    pub(super) fn end(&mut self) {
        if self.runner().is_overlapped() {
            self.session().channel().labels[self.seat.label as usize]
                .overlapped
                .fetch_add(1, Ordering::Relaxed);
        }
        self.runner().end();
        if self.is_reached() {
            self.read_floor();
        }
        // No edge can tell apart the stamps since the last news. Going back to the first of them
        // lets accesses between transactions count as repeats.
        self.seat.stamp = self
            .thread
            .last_news
            .get()
            .stamp()
            .max(self.thread.block.get().stamp() + 1);
        self.set_scope_context(Context::NONE);
        self.publish();
    }

    #[inline(always)]
    fn set_scope_context(&mut self, context: Context) {
        self.seat.scope_context = context;
        self.thread
            .context
            .set(if self.thread.frames.library_call() == 0 {
                context
            } else {
                Context::PENDING
            });
    }

    pub fn echoes(&mut self) -> &mut Echoes {
        let since = self.transaction().map_or(0, |(_, since)| since);
        if self.seat.echoes.0 != since {
            self.seat.echoes = (since, Echoes::default());
        }
        &mut self.seat.echoes.1
    }

    #[inline(always)]
    fn log_scope(&self, operation: Kind, label: u32, pc: u64) {
        self.thread.presence.count_event();
        if self.session().has(flag::RECORD) {
            self.log(
                operation,
                u64::from(label),
                0,
                if pc == 0 { 0 } else { self.locate(pc) },
            );
        }
    }
}
