//! The plans of a process's modules, at their addresses and with their labels numbered.

use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Result, anyhow};
use atomsan_common::channel::{Channel, Hook, Range, role};

use super::context::Context;
use super::hooks;
use crate::symbols::{AddressSpace, Loaded};

/// A running thread sees a store within one of these whole or not at all.
const CACHE_LINE: u64 = 64;

pub(super) struct Layout<'a> {
    context: &'a Context,
    /// Whether threads may be running code that has yet to be changed.
    is_running: bool,
    code: Vec<Range>,
    ignored_objects: Vec<Range>,
    modules: Vec<Range>,
}

fn place(loaded: &Loaded, vaddrs: &std::ops::Range<u64>) -> Range {
    let addresses = loaded.addresses(vaddrs);
    Range {
        start: addresses.start,
        end: addresses.end,
        ..Range::default()
    }
}

impl<'a> Layout<'a> {
    pub fn new(context: &'a Context, is_running: bool) -> Self {
        Self {
            context,
            is_running,
            code: Vec::new(),
            ignored_objects: Vec::new(),
            modules: Vec::new(),
        }
    }

    pub fn warn_of_unreadable(&self, space: &AddressSpace) {
        // A JIT compiler's code is no library.
        for path in space
            .unreadable()
            .iter()
            .filter(|path| !path.to_string_lossy().starts_with("/memfd:"))
        {
            self.context.reporter.warn(format!(
                "cannot open {}, so no pattern matches in it; if it was deleted, only root can",
                path.display()
            ));
        }
    }

    /// Modules come by address. `all` are those of the process.
    pub fn add(&mut self, loaded: &Loaded, all: &[Loaded], before_main: bool) -> Result<()> {
        let plan = self.context.plan(&loaded.module);
        let mut withheld = 0;
        if plan.needs_one_thread && !before_main {
            withheld = role::REGION_BEGIN | role::REGION_END | role::EMPTY;
            self.context.reporter.incomplete(format!(
                "the regions of {} are not checked: empty markers built without optimisation can be \
                 set up only as a program starts; build with -O1, or use the marks of atomsan.h",
                loaded.module.file_name()
            ));
        }
        let mut state = self.context.state();
        for code in &plan.code {
            let name = code.label.as_deref();
            let label = name
                .map(|name| state.labels.number(name))
                .transpose()?
                .unwrap_or(0);
            let mut roles = code.roles & !withheld;
            if name.is_some_and(|name| state.history.has_dropped(name)) {
                roles &= !(role::ATOMIC | role::ATOMIC_TASK);
            }
            self.code.push(Range {
                roles,
                label,
                ..place(loaded, &code.range)
            });
        }
        self.ignored_objects
            .extend(plan.ignored_objects.iter().map(|it| place(loaded, it)));
        // Only a run that looks for the cause of a failure needs to know where the program panics.
        let is_replay = state.only_site.is_some();
        let is_needed =
            |hook: &Range| is_replay || !matches!(Hook::of(hook), Some((Hook::Panic, _)));
        let own = plan.hooks.iter().copied().filter(is_needed);
        for hook in own.chain(hooks::imported(&loaded.module, all, &self.context.resolver)) {
            let Range { start, end, .. } = place(loaded, &(hook.start..hook.end));
            if start / CACHE_LINE == (end - 1) / CACHE_LINE || !self.is_running {
                self.ignored_objects.push(Range { start, end, ..hook });
            } else {
                self.context.reporter.incomplete(format!(
                    "a call in `{}` cannot be hooked while the program runs; start it with `atomsan run`",
                    loaded.module.enclosing_name(hook.start)
                ));
            }
        }
        self.ignored_objects.sort_unstable();
        self.ignored_objects.dedup();
        self.modules.push(place(loaded, &loaded.module.extent()));
        Ok(())
    }

    pub fn labels(&self) -> impl Iterator<Item = u32> {
        self.code
            .iter()
            .map(|range| range.label)
            .filter(|&label| label != 0)
    }

    pub fn publish(&self, channel: &Channel) -> Result<()> {
        channel
            .header
            .next_label
            .store(self.context.state().labels.next(), Relaxed);
        let too_many = |what| move |limit| anyhow!("it has more than {limit} {what}");
        let ranges = &channel.ranges;
        ranges
            .code
            .write(&self.code)
            .map_err(too_many("functions to watch"))?;
        ranges
            .ignored_objects
            .write(&self.ignored_objects)
            .map_err(too_many("ignored objects"))?;
        ranges
            .modules
            .write(&self.modules)
            .map_err(too_many("libraries"))
    }
}
