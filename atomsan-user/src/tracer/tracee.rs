//! One traced process, and the probes in it.

use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use anyhow::{Context as _, Result};
use atomsan_common::probe::{Cookie, action, gate};

use super::attachment::Attachment;
use super::breakpoints::Memory;
use super::context::{Context, is_installed_tool};
use super::image::{Image, ImageId, Message};
use super::kernel::{Anchor, Links};
use super::plan::{Allocator, Plan, allocator, library};
use super::token_bucket::TokenBucket;
use super::{blind_spots, threads, watchpoints, x86};
use crate::imports;
use crate::symbols::{Loaded, Module};

/// The dynamic linker calls this before and after each change, for debuggers.
const LOADER_HOOK: &str = "_dl_debug_state";
/// Where `_r_debug` says whether a change is under way.
const LOADER_STATE: u64 = 24;
/// A program may replace a mapping first and fill it afterwards, so one look is not enough.
const COPY_CHECKS: u8 = 40;

pub struct Tracee {
    pid: i32,
    image: Image,
    pub auxiliary_vector: Vec<u8>,
    /// Whether ptrace has detached from it. Nothing would resume it, so it must never be paused.
    pub released: bool,
    /// How many modules have been seen to come or go.
    pub module_changes: u64,
    /// Why the probes of some module cannot fire.
    pub missing_probes: Option<String>,
    /// How many more polls look for copies of probed code.
    copy_checks: u8,
    loader: Option<Attachment>,
    exit: Option<Attachment>,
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
            module_changes: 0,
            missing_probes: None,
            copy_checks: 0,
            loader: None,
            exit: None,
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

    /// How many modules have probes on what the config names.
    pub fn configured_modules(&self) -> usize {
        let plans = self.image.gates.iter();
        plans.filter(|(_, plan)| plan.is_configured).count()
    }

    pub fn executable(&self) -> Option<&Arc<Module>> {
        let entry = threads::entry_point(&self.auxiliary_vector)?;
        Some(&self.image.space.module_at(entry)?.module)
    }

    pub fn read_modules(&mut self) -> Result<()> {
        let space = &mut self.image.space;
        let before = space.mapped().to_vec();
        (space.refresh(self.pid as u32))
            .with_context(|| format!("cannot read the memory map of process {}", self.pid))?;
        let after = space.mapped();
        let gone = before.iter().filter(|it| !after.contains(it)).count();
        let new = after.iter().filter(|it| !before.contains(it)).count();
        // A process that has exited has no mappings.
        if !after.is_empty() {
            self.module_changes += (gone + new) as u64;
        }
        if gone > 0 {
            self.copy_checks = COPY_CHECKS;
        }
        Ok(())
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
            self.loader = self.hook(context, anchor, LOADER_HOOK)?;
        }
        if let Some(hook) = &self.loader {
            context.kernel.set_gate(hook.gate, state)?;
        }
        Ok(self.loader.is_some())
    }

    /// Hooks `_exit`, which tells an exit from a death on kernels that keep the status from us.
    pub fn hook_exit(&mut self, context: &mut Context, anchor: Anchor) -> Result<()> {
        if self.exit.is_none() && self.is_probed() {
            self.exit = self.hook(context, anchor, "_exit")?;
            if let Some(hook) = &self.exit {
                context.hooks.exit_gate.store(hook.gate, Relaxed);
                context.kernel.set_gate(hook.gate, gate::OPEN)?;
            }
        }
        Ok(())
    }

    /// Hooks a function of the C library or the dynamic linker, if it is there. Exported ones come
    /// first, because the dynamic linker has private copies of some of libc's.
    fn hook(
        &self,
        context: &mut Context,
        anchor: Anchor,
        symbol: &str,
    ) -> Result<Option<Attachment>> {
        let candidates = self.image.space.modules().iter().filter_map(|loaded| {
            let module = &loaded.module;
            let system = module.is_toolchain_library() || imports::is_static(module);
            let vaddr = system.then(|| library::entry(module, symbol))??;
            x86::can_probe_at(module, vaddr).then_some((loaded, vaddr))
        });
        let exported = |(loaded, vaddr): &(&Loaded, u64)| {
            loaded
                .module
                .function_at(*vaddr)
                .is_some_and(|it| it.exported)
        };
        let hook = |(loaded, vaddr)| Attachment::hook(context, loaded, anchor, vaddr);
        candidates.max_by_key(exported).map(hook).transpose()
    }

    /// Probes whatever is new. Outside a hunt, a process with no atomic block in it is left alone.
    pub fn probe(&mut self, context: &mut Context, anchor: Anchor) -> Result<()> {
        let mut modules = self.image.space.modules().to_vec();
        modules.retain(|loaded| !loaded.module.is_instrumented());
        // All are resolved, so that a pattern counts as matched in any of them.
        let with_blocks = modules
            .iter()
            .filter(|it| context.resolve(&it.module).has_atomic_blocks());
        let has_blocks = with_blocks.count() > 0 || context.hunt.is_some();
        self.report_if_stripped(context, has_blocks);
        if !has_blocks {
            return Ok(());
        }
        let registers = watchpoints::registers(&watchpoints::variables(context, &modules))?;
        // A transaction must not be seen before its locks can be.
        modules.sort_by_key(|loaded| !loaded.module.is_toolchain_library());
        self.image.ignored.clear();
        self.image.private.clear();
        self.image.allocator = Allocator::default();
        let placed = self.attachments.len();
        // Planning can be slow, and a probe costs the process time from the moment it is placed.
        let plans = modules.iter().map(|it| context.plan(&it.module));
        let plans = plans.collect::<Result<Vec<_>>>()?;
        let start = Instant::now();
        for (loaded, plan) in modules.iter().zip(plans) {
            self.add_module(context, loaded, plan, anchor)?;
        }
        self.verify_probes(context, anchor, placed)?;
        let watched = std::mem::replace(&mut self.image.watches, registers);
        context.notify(Message::Changed(Arc::new(self.image.clone())));
        for attachment in self.attachments.iter().filter(|it| !it.silenced) {
            context.kernel.set_gate(attachment.gate, gate::OPEN)?;
        }
        context.time_placing = start.elapsed();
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

    fn report_if_stripped(&self, context: &mut Context, has_blocks: bool) {
        let Some(executable) = self.executable().filter(|_| context.refinement.is_none()) else {
            return;
        };
        match blind_spots::stripped(executable, context.resolver.config()) {
            Some(reason) if !has_blocks => context.skip(reason),
            // An interpreter or a server from a package only hosts the user's library.
            Some(reason) if is_installed_tool(executable) => context.reporter.warn(reason),
            Some(reason) => context.reporter.incomplete(reason),
            None => {}
        }
    }

    /// Silences those of the attachments from `first` on whose breakpoints are not in the process.
    fn verify_probes(&mut self, context: &mut Context, anchor: Anchor, first: usize) -> Result<()> {
        let memory = Memory::open(anchor.tid);
        for index in first..self.attachments.len() {
            let Attachment { module, gate, .. } = &self.attachments[index];
            let plans = self.image.gates.iter().filter(|it| it.0 == *gate);
            let vaddrs = plans
                .flat_map(|(_, plan)| &plan.probes)
                .map(|probe| probe.vaddr);
            if let Some(reason) =
                blind_spots::missing_probes(&memory, &self.image.space, module, vaddrs)
            {
                self.silence(context, &module.clone(), reason)?;
                self.copy_checks = COPY_CHECKS;
            }
        }
        Ok(())
    }

    /// Stops the events of a module that cannot be seen whole, and drops open transactions.
    fn silence(
        &mut self,
        context: &mut Context,
        module: &Arc<Module>,
        reason: String,
    ) -> Result<()> {
        context.reporter.incomplete(&reason);
        self.missing_probes.get_or_insert(reason);
        let mut attachments = self.attachments.iter_mut();
        if let Some(attachment) =
            attachments.find(|it| Arc::ptr_eq(&it.module, module) && !it.silenced)
        {
            attachment.silenced = true;
            context.kernel.set_gate(attachment.gate, gate::CLOSED)?;
            self.image.restarts += 1;
            context.notify(Message::Changed(Arc::new(self.image.clone())));
        }
        Ok(())
    }

    /// Takes the breakpoints out of any copy that has replaced probed code. With `thorough` it
    /// looks even if no mapping seems to have changed.
    pub fn repair_copies(
        &mut self,
        context: &mut Context,
        anchor: Anchor,
        thorough: bool,
    ) -> Result<()> {
        let space = &self.image.space;
        // The probes of a window that has ended may have been copied before they came off.
        let is_replaced = |it: &Loaded| {
            context.breakpoints.of(&it.module).is_some() && space.is_remapped(&it.module)
        };
        if thorough || space.modules().iter().any(is_replaced) {
            self.read_modules()?;
            self.copy_checks = COPY_CHECKS;
        }
        if self.copy_checks == 0 {
            return Ok(());
        }
        self.copy_checks -= 1;
        let (memory, space) = (Memory::open(anchor.tid), &self.image.space);
        let mut copied = space.modules().to_vec();
        copied.retain(|loaded| context.breakpoints.repair_in_place(&memory, space, loaded));
        for Loaded { module, .. } in copied {
            self.silence(context, &module, blind_spots::code_copied(&module))?;
        }
        Ok(())
    }

    /// Returns whether the breakpoint that was hit at `address` was a copy of ours, and is gone.
    pub fn repair_at(
        &mut self,
        context: &mut Context,
        anchor: Anchor,
        address: u64,
    ) -> Result<bool> {
        self.read_modules()?;
        if self.image.space.mapped_at(address).is_some() {
            return Ok(false);
        }
        let Some(module) = context
            .breakpoints
            .repair_at(&Memory::open(anchor.tid), address)
        else {
            return Ok(false);
        };
        self.silence(context, &module, blind_spots::code_copied(&module))?;
        self.copy_checks = COPY_CHECKS;
        self.repair_copies(context, anchor, false)?;
        Ok(true)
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
        let forked = self.image.usage.forked.load(Relaxed) && !followed;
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

    /// Removes all but the hooks, for as long as the budget requires. The hits so far still count.
    pub fn pause(&mut self, context: &mut Context) -> Result<()> {
        let open = self.attachments.iter().filter(|it| !it.silenced);
        context.kernel.close_together(open.map(|it| it.gate))?;
        let free = self.free.take().map(|(probe, _)| probe);
        for attachment in self.attachments.drain(..).chain(free) {
            attachment.remove_promptly(context);
        }
        context.closer.close(std::mem::take(&mut self.watchpoints));
        self.image.watches.clear();
        Ok(())
    }

    /// Removes the probes of the modules that `is_stale` picks, so that they can get new ones. The
    /// pipeline hears first, or it would see transactions that never end.
    pub fn remove_stale(
        &mut self,
        context: &mut Context,
        is_stale: impl Fn(&Arc<Module>) -> bool,
    ) -> Result<()> {
        let stale: Vec<_> = self
            .attachments
            .extract_if(.., |it| is_stale(&it.module))
            .collect();
        let is_placed = |gate: u32| self.attachments.iter().any(|it| it.gate == gate);
        // Watchpoints report through the first gate.
        if self.image.gates.first().is_some_and(|it| !is_placed(it.0)) {
            context.closer.close(std::mem::take(&mut self.watchpoints));
            self.image.watches.clear();
        }
        self.image.gates.retain(|it| is_placed(it.0));
        self.image.restarts += 1;
        context.notify(Message::Changed(Arc::new(self.image.clone())));
        let free = self.free.take_if(|it| !is_placed(it.0.gate)).map(|it| it.0);
        for attachment in stale.iter().filter(|it| !it.silenced) {
            context.kernel.set_gate(attachment.gate, gate::CLOSED)?;
        }
        stale
            .into_iter()
            .chain(free)
            .for_each(|it| it.remove_promptly(context));
        Ok(())
    }

    /// Removes every probe, so that they can be placed again.
    pub fn detach(&mut self, context: &mut Context) {
        for attachment in self
            .loader
            .take()
            .into_iter()
            .chain(self.exit.take())
            .chain(self.attachments.drain(..))
            .chain(self.free.take().map(|(probe, _)| probe))
        {
            // Removing the links silences them too, only later.
            if !attachment.silenced {
                let _ = context.kernel.set_gate(attachment.gate, gate::CLOSED);
            }
            attachment.remove(context);
        }
        context.closer.close(std::mem::take(&mut self.watchpoints));
        self.image.gates.clear();
        self.image.watches.clear();
        self.image.restarts += 1;
    }
}
