//! Probes in one module of one process, which are placed and removed together.

use std::sync::Arc;

use anyhow::{Context as _, Result};
use atomsan_common::probe::{Cookie, action};

use super::context::Context;
use super::kernel::{self, Anchor, Links, Placed};
use super::{threads, x86};
use crate::symbols::{Loaded, Module};

pub struct Attachment {
    pub module: Arc<Module>,
    pub gate: u32,
    /// One probe's address, to check that they are still there.
    pub sample: u64,
    /// Whether its gate is closed for good. If some of a module's probes cannot fire, the others
    /// would show a lock without its unlock, or a call without its return.
    pub silenced: bool,
    anchor: Anchor,
    links: Placed,
}

impl Attachment {
    pub fn new(
        context: &mut Context,
        loaded: &Loaded,
        anchor: Anchor,
        gate: u32,
        probes: impl IntoIterator<Item = (u64, Cookie)>,
    ) -> Result<Self> {
        let module = &loaded.module;
        let failed = || format!("cannot place probes in {}", module.path().display());
        let mut sample = 0;
        let probes = probes.into_iter().map(|(vaddr, cookie)| {
            sample = loaded.address(vaddr);
            context.breakpoints.add(module, vaddr);
            Some(kernel::Uprobe {
                file_offset: module.file_offset(vaddr)?,
                cookie: cookie.pack(),
            })
        });
        let probes = probes.collect::<Option<Vec<_>>>().with_context(failed)?;
        let links = context.kernel.attach(module.file(), &probes, anchor);
        Ok(Self {
            module: module.clone(),
            gate,
            sample,
            silenced: false,
            anchor,
            links: links.with_context(failed)?,
        })
    }

    /// A probe with a gate of its own, whose hits go to [`Hooks`](super::image::Hooks).
    pub fn hook(
        context: &mut Context,
        loaded: &Loaded,
        anchor: Anchor,
        vaddr: u64,
    ) -> Result<Self> {
        let gate = context.kernel.new_gate()?;
        let cookie = Cookie {
            gate,
            action: action::LOADER,
            ..Cookie::default()
        };
        Self::new(context, loaded, anchor, gate, [(vaddr, cookie)])
    }

    /// Whether the thread that the probes are tied to has exited and taken them along.
    pub fn is_lost(&self, links: Links, live: Anchor) -> bool {
        let restored = |byte| byte != x86::BREAKPOINT;
        self.anchor != live
            && !threads::is_alive(self.anchor)
            && (!links.outlive_main()
                || threads::read_byte(live, self.sample).is_some_and(restored))
    }

    /// Removes probes that are still being hit. Use it for a few only, since closing each one may
    /// block one of our threads for an RCU grace period.
    pub fn remove_promptly(self, context: &mut Context) {
        context
            .closer
            .close(self.links.multi.into_iter().chain(self.links.single));
    }

    pub fn remove(self, context: &mut Context) {
        context.closer.close(self.links.multi);
        context.closer.close_eventually(self.links.single);
    }
}
