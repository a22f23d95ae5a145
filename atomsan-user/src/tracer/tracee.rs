//! One traced process, and the probes in it.

use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use anyhow::{Context as _, Result};
use atomsan_common::probe::{Cookie, action, gate};

use super::attachment::Attachment;
use super::context::Context;
use super::image::{Image, ImageId, Message};
use super::kernel::{Anchor, Links};
use super::plan::{Allocator, Plan, allocator, library};
use super::token_bucket::TokenBucket;
use super::{threads, watchpoints, x86};
use crate::symbols::{Loaded, Module};

/// The dynamic linker calls this before and after each change, for debuggers.
const LOADER_HOOK: &str = "_dl_debug_state";
/// Where `_r_debug` says whether a change is under way.
const LOADER_STATE: u64 = 24;

pub struct Tracee {
    pid: i32,
    image: Image,
    pub auxiliary_vector: Vec<u8>,
    /// Whether ptrace has detached from it. Nothing would resume it, so it must never be paused.
    pub released: bool,
    loader: Option<Attachment>,
    attachments: Vec<Attachment>,
    /// The probe on `free`, which shares the C library's gate and comes off if it costs too much.
    free: Option<(Attachment, TokenBucket)>,
    watchpoints: Vec<OwnedFd>,
    /// Whether the previous poll found its probes gone.
    seemed_lost: bool,
}

impl Tracee {
    pub fn new(id: ImageId, anchor: Anchor) -> Self {
        Self {
            pid: anchor.pid,
            image: Image {
                id,
                ..Image::default()
            },
            auxiliary_vector: threads::auxiliary_vector(anchor),
            released: false,
            loader: None,
            attachments: Vec::new(),
            free: None,
            watchpoints: Vec::new(),
            seemed_lost: false,
        }
    }

    pub fn image(&self) -> &Image {
        &self.image
    }

    pub fn is_probed(&self) -> bool {
        !self.image.gates.is_empty()
    }

    /// How many transactions have probes.
    pub fn labels(&self) -> usize {
        self.image
            .gates
            .iter()
            .map(|(_, plan)| plan.labels.len())
            .sum()
    }

    pub fn executable(&self) -> Option<&Arc<Module>> {
        let entry = threads::entry_point(&self.auxiliary_vector)?;
        Some(&self.image.space.module_at(entry)?.module)
    }

    /// Returns the modules that are new.
    pub fn read_modules(&mut self) -> Result<Vec<Loaded>> {
        let new = self.image.space.refresh(self.pid as u32);
        new.with_context(|| format!("cannot read the memory map of process {}", self.pid))
    }

    /// Whether the dynamic linker is in the middle of loading or unloading.
    pub fn is_loading(&self, anchor: Anchor) -> bool {
        let state = self.loader.as_ref().and_then(|hook| {
            let loaded = self.image.space.module_at(hook.sample)?;
            let mut globals = loaded.module.globals().iter();
            let debug = globals.find(|global| global.name.symbol() == "_r_debug")?;
            threads::read_byte(anchor, loaded.address(debug.range.start + LOADER_STATE))
        });
        state.is_some_and(|state| state != 0)
    }

    /// Sets the hook on library loads to a [`gate`] state. Returns whether there is one.
    pub fn hook_loader(
        &mut self,
        context: &mut Context,
        anchor: Anchor,
        state: u32,
    ) -> Result<bool> {
        if self.loader.is_none() {
            let mut modules = self.image.space.modules().iter().rev();
            let hook = modules.find_map(|loaded| {
                let linker =
                    loaded.module.is_toolchain_library() || library::is_static(&loaded.module);
                let vaddr = linker.then(|| library::entry(&loaded.module, LOADER_HOOK))??;
                x86::can_probe_at(&loaded.module, vaddr).then_some((loaded, vaddr))
            });
            let Some((loaded, vaddr)) = hook else {
                return Ok(false);
            };
            let gate = context.kernel.new_gate()?;
            let cookie = Cookie {
                gate,
                action: action::LOADER,
                ..Cookie::default()
            };
            self.loader = Some(Attachment::new(
                context,
                loaded,
                anchor,
                gate,
                [(vaddr, cookie)],
            )?);
        }
        self.loader
            .iter()
            .try_for_each(|hook| context.kernel.set_gate(hook.gate, state))?;
        Ok(true)
    }

    /// Probes whatever is new. A process with no atomic block in it is left alone.
    pub fn probe(&mut self, context: &mut Context, anchor: Anchor) -> Result<()> {
        let mut modules = self.image.space.modules().to_vec();
        modules.retain(|loaded| !loaded.module.is_instrumented());
        // All are resolved, so that a pattern counts as matched in any of them.
        let with_blocks = modules
            .iter()
            .filter(|it| context.resolve(&it.module).has_atomic_blocks());
        if with_blocks.count() == 0 {
            return Ok(());
        }
        let registers = watchpoints::registers(&watchpoints::variables(context, &modules))?;
        // A transaction must not be seen before its locks can be.
        modules.sort_by_key(|loaded| !loaded.module.is_toolchain_library());
        self.image.ignored.clear();
        self.image.private.clear();
        self.image.allocator = Allocator::default();
        for loaded in &modules {
            let plan = context.plan(&loaded.module)?;
            self.add_module(context, loaded, plan, anchor)?;
        }
        let watched = std::mem::replace(&mut self.image.watches, registers);
        context.notify(Message::Changed(Arc::new(self.image.clone())));
        for attachment in &self.attachments {
            context.kernel.set_gate(attachment.gate, gate::OPEN)?;
        }
        let unwatched: Vec<_> = self
            .image
            .watches
            .iter()
            .filter(|it| !watched.contains(it))
            .cloned()
            .collect();
        if let Some(&(gate, _)) = self.image.gates.first().filter(|_| !unwatched.is_empty()) {
            let cookie = Cookie {
                gate,
                ..Cookie::default()
            }
            .pack();
            self.watchpoints.extend(watchpoints::set(
                &context.kernel,
                self.pid,
                &unwatched,
                cookie,
            )?);
        }
        Ok(())
    }

    fn add_module(
        &mut self,
        context: &mut Context,
        loaded: &Loaded,
        plan: Arc<Plan>,
        anchor: Anchor,
    ) -> Result<()> {
        let image = &mut self.image;
        image
            .ignored
            .extend(plan.ignored.iter().map(|it| loaded.addresses(it)));
        image
            .private
            .extend(plan.private.iter().map(|it| loaded.addresses(it)));
        image.allocator.add(&plan.allocator, loaded);
        // Probes belong to the file, so they also cover a library that is loaded again.
        let attached = self
            .attachments
            .iter()
            .any(|it| Arc::ptr_eq(&it.module, &loaded.module));
        if attached || plan.probes.is_empty() {
            return Ok(());
        }
        let gate = context.kernel.new_gate()?;
        let probes = plan
            .probes
            .iter()
            .enumerate()
            .map(|(index, probe)| (probe.vaddr, probe.cookie(gate, index)));
        self.attachments
            .push(Attachment::new(context, loaded, anchor, gate, probes)?);
        image.gates.push((gate, plan));
        if let Some(vaddr) = allocator::free_probe(&loaded.module).filter(|_| self.free.is_none()) {
            let cookie = Cookie {
                gate,
                action: action::FREE,
                ..Cookie::default()
            };
            let probe = Attachment::new(context, loaded, anchor, gate, [(vaddr, cookie)])?;
            self.free = Some((probe, TokenBucket::new(Instant::now())));
        }
        Ok(())
    }

    /// Takes the probe off `free` if the process calls it too often. A child that is not `followed`
    /// would pay for the breakpoint with nothing to count its calls, so a fork ends it too.
    pub fn limit_free_probe(&mut self, context: &mut Context, followed: bool) {
        let hits = self.image.usage.frees.swap(0, Relaxed);
        let forked = self.image.usage.forked.swap(false, Relaxed) && !followed;
        let spent =
            |(_, bucket): &mut (_, TokenBucket)| forked || !bucket.spend(hits, Instant::now());
        if let Some((probe, _)) = self.free.take_if(spent) {
            probe.remove_promptly(context);
            context.missed_frees = true;
        }
    }

    /// Whether the thread that the probes are tied to has exited and taken them along, in a process
    /// that goes on. It takes two polls, since the threads of an exiting process end in any order.
    pub fn has_lost_probes(&mut self, links: Links, live: Anchor) -> bool {
        let lost = self.attachments.iter().any(|it| it.is_lost(links, live));
        std::mem::replace(&mut self.seemed_lost, lost) && lost
    }

    /// Removes every probe, so that they can be placed again.
    pub fn detach(&mut self, context: &mut Context) {
        for attachment in self
            .loader
            .take()
            .into_iter()
            .chain(self.attachments.drain(..))
            .chain(self.free.take().map(|(probe, _)| probe))
        {
            // Removing the links silences them too, only later.
            let _ = context.kernel.set_gate(attachment.gate, gate::CLOSED);
            attachment.remove(context);
        }
        context.closer.close(std::mem::take(&mut self.watchpoints));
        self.image.gates.clear();
        self.image.watches.clear();
        self.image.restarts += 1;
    }
}
