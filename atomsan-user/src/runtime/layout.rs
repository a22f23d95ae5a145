//! The plans of a process's modules, at their addresses and with their labels numbered.

use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Result, anyhow};
use atomsan_common::channel::{Channel, Range, role};

use super::context::Context;
use crate::symbols::{AddressSpace, Loaded};

pub(super) struct Layout<'a> {
    context: &'a Context,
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
    pub fn new(context: &'a Context) -> Self {
        Self {
            context,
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

    /// Modules come by address.
    pub fn add(&mut self, loaded: &Loaded, before_main: bool) -> Result<()> {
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
                roles &= !role::ATOMIC;
            }
            self.code.push(Range {
                roles,
                label,
                ..place(loaded, &code.range)
            });
        }
        self.ignored_objects
            .extend(plan.ignored_objects.iter().map(|it| place(loaded, it)));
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
