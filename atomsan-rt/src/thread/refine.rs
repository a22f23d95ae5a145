//! The paper's refinement of a specification (section 6.2), done while the program runs.
//!
//! Each blamed function stops being atomic at once and the functions inside it take over, so one
//! run gets through many layers of the call tree instead of one.

use alloc::vec::Vec;
use core::sync::atomic::Ordering;

use atomsan_common::channel::{LabelCounters, dropped, flag};

use super::Active;
use super::frames::{Frame, duty};
use super::functions::Function;

impl Active<'_> {
    fn counters(&self, label: u32) -> &'static LabelCounters {
        &self.session().channel().labels[label as usize]
    }

    /// Notes the entry of an atomic function, and tells whether it is still one.
    pub(super) fn is_candidate(&mut self, function: &Function, frame: &Frame) -> bool {
        let counters = self.counters(function.label());
        let is_root = || {
            !self
                .thread
                .frames
                .iter()
                .any(|outer| outer.has(duty::CANDIDATE))
        };
        if counters.root_caller.load(Ordering::Relaxed) == 0 && is_root() {
            counters
                .root_caller
                .store(frame.returns_to.get(), Ordering::Relaxed);
        }
        frame.duties.set(frame.duties.get() | duty::CANDIDATE);
        frame.label.set(function.label());
        if counters.dropped.load(Ordering::Relaxed) != 0 {
            return false;
        }
        // A stamp of its own tells the function's accesses from those before it.
        self.advance();
        frame.stamp.set(self.seat.stamp);
        true
    }

    /// Drops the functions that were running at `stamp` and still are. Outermost first.
    pub fn drop_functions_spanning(&mut self, stamp: u64) -> Vec<u64> {
        self.drop_functions(stamp, dropped::BLAMED)
    }

    /// A function that waits for another thread is not atomic by design.
    pub fn drop_waiting_functions(&mut self) {
        if self.session().has(flag::REFINE) {
            self.drop_functions(u64::MAX, dropped::WAITS);
        }
    }

    fn drop_functions(&mut self, stamp: u64, reason: u64) -> Vec<u64> {
        let mut labels = Vec::new();
        let mut outermost_left = None;
        for frame in self
            .thread
            .frames
            .iter()
            .filter(|frame| frame.has(duty::SCOPE))
        {
            if frame.stamp.get() > stamp {
                outermost_left = Some(frame.label.get());
                continue;
            }
            self.counters(frame.label.get())
                .dropped
                .fetch_max(reason, Ordering::Relaxed);
            frame.duties.set(frame.duties.get() & !duty::SCOPE);
            self.seat.scopes -= 1;
            labels.push(u64::from(frame.label.get()));
        }
        if !labels.is_empty() && self.seat.regions == 0 {
            self.end();
            if let Some(label) = outermost_left {
                self.begin(
                    label,
                    self.session().process.locations.context(Some(label), 0),
                );
            }
        }
        labels.reverse();
        labels
    }
}
