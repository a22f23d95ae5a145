//! All of one session's shadow memory, and how a thread comes to use it.

use alloc::boxed::Box;

use crate::chunks::{Chunks, Line};
use crate::handover::System;

use crate::threads::Threads;
use crate::{Epochs, Failure, Local, Platform, Record, Routes, Site, ThreadRecords};

/// What shadow memory needs from its session.
pub trait Environment: Send + Sync {
    /// Any thread may ask about any thread's site.
    fn locate(&self, site: Site) -> u32;

    /// Whether checking has ended, so that a locked line may never be unlocked.
    fn is_over(&self) -> bool;

    /// Must make [`Self::is_over`] true.
    fn fail(&self, failure: Failure);
}

pub struct Shadow<P: Platform> {
    pub(crate) chunks: Chunks<P>,
    pub(crate) threads: Threads<P>,
    pub(crate) routes: &'static Routes,
    pub(crate) environment: Box<dyn Environment>,
    has_barrier: bool,
}

impl<P: Platform> Shadow<P> {
    pub fn new(routes: &'static Routes, environment: Box<dyn Environment>) -> Option<Self> {
        Some(Self {
            chunks: Chunks::new()?,
            threads: Threads::new()?,
            routes,
            environment,
            has_barrier: P::register_barrier(),
        })
    }

    pub fn add_thread(&'static self, thread: P::Thread) -> Epochs<P> {
        self.threads.add(thread)
    }

    /// Makes the accesses of `local` those of the logical thread `records`, from now on.
    /// The hazard must be busy.
    pub fn attach(&'static self, local: &'static Local<P>, records: &'static ThreadRecords<P>) {
        self.detach(local);
        let log = &local.route.log;
        log.lock.with(&self.view(local), || {
            log.clear();
            if let Some(summaries) = log.summaries() {
                summaries.clear::<P>();
            }
            records.attach(log);
        });
        local.key.set(records.key);
        local.shadow.set(Some(self));
        local.records.set(Some(records));

        local.stop_summarising();
        local.cache.clear();
    }

    /// Moves the live accesses of `local` to where they outlast it. The hazard must be busy.
    pub fn detach(&self, local: &Local<P>) {
        if let Some(records) = self.threads.user_of(&local.route.log) {
            self.view(local).drain_own_log();
            self.view(local).drain_own_summaries();
            records.detach();
        }
    }

    /// False if no live access has been within the same [`crate::SPAN`] as `address`.
    #[inline(always)]
    pub fn has_chunk(&self, address: u64) -> bool {
        self.chunks.directory.line(address).is_some()
    }

    /// The thread that made `record`, unless the record is dead.
    #[inline(always)]
    pub fn live_maker(
        &self,
        local: &Local<P>,
        record: Record,
    ) -> Option<&'static ThreadRecords<P>> {
        if local.cache.is_dead(record) {
            return None;
        }
        let maker = self.threads.maker_of(record)?;
        let Some(low_watermark) = P::dead_below(&maker.thread, record.epoch()) else {
            return Some(maker);
        };
        local.cache.learn_dead(record, low_watermark);
        None
    }

    /// Gives the memory back. Threads that go on using it find it empty.
    pub fn discard(&self) {
        self.chunks.discard();
        self.routes
            .iter()
            .for_each(|route| route.log.discard::<P>());
    }

    #[inline(always)]
    pub(crate) fn view<'a>(&'a self, local: &'a Local<P>) -> View<'a, P> {
        View {
            shadow: self,
            local,
        }
    }
}

/// Shadow memory as one thread uses it, with its hazard busy.
pub(crate) struct View<'a, P: Platform> {
    pub shadow: &'a Shadow<P>,
    pub local: &'a Local<P>,
}

impl<P: Platform> Clone for View<'_, P> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<P: Platform> Copy for View<'_, P> {}

impl<P: Platform> View<'_, P> {
    #[inline(always)]
    pub fn line(self, address: u64) -> Option<Line> {
        self.shadow.chunks.directory.line(address)
    }

    /// [`Shadow::live_maker`], which is asked only once for a run of records with one epoch.
    #[inline(always)]
    pub fn live_makers(self) -> impl FnMut(Record) -> Option<&'static ThreadRecords<P>> {
        let mut known = (Record::EMPTY, None);
        move |record| {
            if !record.has_epoch_of(known.0) {
                known = (record, self.shadow.live_maker(self.local, record));
            }
            known.1
        }
    }
}

impl<P: Platform> System for View<'_, P> {
    fn has_fence(&self) -> bool {
        self.shadow.has_barrier
    }

    fn heavy_fence(&self) -> bool {
        P::barrier()
    }

    /// The thread that is waited for may be waiting for this one.
    fn pause(&self, round: u32) {
        self.local.route.answer();
        P::pause(round);
    }
}
