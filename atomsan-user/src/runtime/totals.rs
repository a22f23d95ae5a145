//! Reading the counters that a process leaves in its channel.

use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;

use atomsan_common::channel::{Channel, REVISION, dropped, flag, note};

use super::context::Context;
use super::names::in_runtime;
use crate::symbols::{AddressSpace, is_library_function};

const NOTES: [(u32, &str); 3] = [
    (
        note::ASYNCHRONOUS_CANCEL,
        "a thread allowed asynchronous cancellation, and was not checked meanwhile: being cancelled inside the runtime would hang the others",
    ),
    (
        note::LOCATIONS_FULL,
        "the program has more code locations than the runtime can number, so some events have no line",
    ),
    (
        note::OWN_ALLOCATOR,
        "the program has its own malloc, so reused heap memory may look like a conflict; build with the C library's to be sure",
    ),
];

/// Why the runtime did not check the whole run.
const FAILURES: [(u32, &str); 5] = [
    (
        note::STACK_SWITCH,
        "a transaction ran on a stack that was switched in a way that cannot be followed; switch fibers with swapcontext or Boost.Context, or call __tsan_switch_to_fiber before each switch",
    ),
    (
        note::CLOCKS_FULL,
        "thousands of open transactions were ordered after one another, and only part of that order was kept; run fewer tasks at once, or name fewer functions",
    ),
    (
        note::EXHAUSTED,
        "the runtime ran out of memory and stopped checking",
    ),
    (
        note::NO_AVX,
        "the processor has no AVX, which checking an instrumented program needs; in a virtual machine, pass the host's processor through",
    ),
    (
        note::NO_BARRIER,
        "the program forbade the membarrier system call, so the runtime stopped checking; allow it in the program's seccomp filter",
    ),
];

pub(super) struct Totals<'a> {
    pub context: &'a Context,
    pub channel: &'a Channel,
    pub space: &'a AddressSpace,
}

impl Totals<'_> {
    pub fn notes(&self) {
        let (reporter, notes) = (
            &self.context.reporter,
            self.channel.header.notes.load(Relaxed),
        );
        for (_, text) in NOTES.iter().filter(|(note, _)| notes & note != 0) {
            reporter.warn(*text);
        }
        for (_, text) in FAILURES.iter().filter(|(note, _)| notes & note != 0) {
            reporter.incomplete(*text);
        }
        if self.channel.header.revision.load(Relaxed) < REVISION {
            reporter.warn("the program was linked by an earlier atomsan, whose runtime misses bugs that this one finds and may report the insides of libraries; link it again with this `atomsan cc`");
        }
    }

    pub fn label(&self, label: u32) {
        let counters = &self.channel.labels[label as usize];
        let (runs, root_caller) = (
            counters.runs.load(Relaxed),
            counters.root_caller.load(Relaxed),
        );
        let mut state = self.context.state();
        let name = state.labels.name(label).to_owned();
        if counters.dropped.load(Relaxed) & dropped::WAITS != 0 {
            state.history.waiting.insert(name.clone());
        }
        if root_caller != 0 && self.starts_threads(root_caller) {
            state.history.entry_points.insert(name.clone());
        }
        if runs > 0 {
            self.context
                .reporter
                .add_coverage(&name, runs, counters.overlapped.load(Relaxed));
            state.ran.insert(name);
        }
    }

    /// Whether the call that returns to `address` is in none of the user's functions.
    fn starts_threads(&self, address: u64) -> bool {
        let module = self.space.module_at(address);
        let is_library = |name: Option<String>| name.is_some_and(|name| is_library_function(&name));
        module.is_some_and(|loaded| loaded.module.is_toolchain_library())
            || in_runtime(self.space, address)
            || self
                .space
                .call_frames(address)
                .into_iter()
                .all(|frame| is_library(frame.function))
    }

    pub fn site_statistics(&self, executable: &Path) {
        let mut state = self.context.state();
        if state.flags & flag::PROVOKE != 0 {
            let statistics = self
                .channel
                .site_statistics
                .iter()
                .map(|word| word.load(Relaxed));
            state
                .history
                .site_statistics
                .insert(executable.into(), statistics.collect());
        }
    }
}
