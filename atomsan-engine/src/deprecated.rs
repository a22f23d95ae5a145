//! The former names of public items, which keep existing users of the crate compiling.

#![allow(deprecated)]

use crate::concurrent::{Graph, Ordered, Platform, ThreadHandle, ThreadSlot};
use crate::{Action, Duplicates, Edge};

#[deprecated(note = "renamed to `Duplicates`")]
pub type Echoes = Duplicates;

#[deprecated(note = "renamed to `ThreadSlot`")]
pub type Lane<P> = ThreadSlot<P>;

#[deprecated(note = "renamed to `ThreadHandle`")]
pub type Runner<P> = ThreadHandle<P>;

/// A past event of another thread.
#[deprecated(note = "pass the slot and the epoch to `Graph::add_edge`")]
pub struct Source<'a, P: Platform> {
    pub lane: &'a ThreadSlot<P>,
    pub stamp: u64,
}

impl Duplicates {
    #[deprecated(note = "renamed to `is_new`")]
    pub fn is_news(&mut self, action: Action) -> bool {
        self.is_new(action)
    }
}

impl<P: Platform> ThreadHandle<P> {
    #[deprecated(note = "renamed to `slot`")]
    pub fn lane(&self) -> &ThreadSlot<P> {
        self.slot()
    }

    #[deprecated(note = "renamed to `low_watermark`")]
    #[inline]
    pub fn floor(&self) -> u64 {
        self.low_watermark()
    }
}

impl<P: Platform> Graph<P> {
    #[deprecated(note = "use `add_edge`")]
    pub fn order(
        &self,
        handle: &mut ThreadHandle<P>,
        source: &Source<'_, P>,
        fresh: u64,
        describe: impl Fn() -> Edge,
    ) -> Ordered {
        self.add_edge(handle, source.lane, source.stamp, fresh, describe)
    }
}
