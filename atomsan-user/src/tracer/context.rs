//! What all tracees share: the loaded eBPF programs, the channel to the pipeline, and a cache of
//! each module's resolved config and probe plan.

use std::sync::mpsc::Sender;
use std::sync::{Arc, Weak};
use std::time::Duration;

use anyhow::{Result, ensure};
use atomsan_common::probe::MAX_SITES;

use super::blind_spots;
use super::breakpoints::Breakpoints;
use super::hunt::Hunt;
use super::image::{Hooks, Message};
use super::kernel::{Closer, Kernel};
use super::plan::Plan;
use super::refine::Refinement;
use crate::config::{Atomic, Resolution, Resolver};
use crate::report::{Reporter, grouped};
use crate::symbols::{Function, Module};

const MAX_REASONS: usize = 4;
/// The user hears of this many probes before they are placed.
const MANY_PROBES: usize = 1000;

pub struct Context {
    pub kernel: Kernel,
    pub closer: Closer,
    pub resolver: Resolver,
    pub reporter: Reporter,
    pub refinement: Option<Refinement>,
    pub hunt: Option<Hunt>,
    /// Tells the pipeline of new and ended images. Dropping it ends the pipeline.
    pub image_changes: Option<Sender<Message>>,
    pub modules: Vec<CachedModule>,
    /// Whether the probe on `free` came off in any process.
    pub missed_frees: bool,
    /// How long the latest probes were in before their gates opened.
    pub time_placing: Duration,
    pub breakpoints: Breakpoints,
    pub hooks: Arc<Hooks>,
    /// Why functions that a pattern matched, or was meant to match, were left without probes.
    pub skipped: Vec<String>,
}

pub struct CachedModule {
    module: Weak<Module>,
    resolution: Arc<Resolution>,
    plan: Option<Arc<Plan>>,
}

impl Context {
    pub fn notify(&self, message: Message) {
        // If the pipeline has failed, joining it says why.
        let _ = self
            .image_changes
            .as_ref()
            .map(|image_changes| image_changes.send(message));
    }

    pub fn skip(&mut self, reason: String) {
        if self.skipped.len() < MAX_REASONS && !self.skipped.contains(&reason) {
            self.skipped.push(reason);
        }
    }

    /// For when nothing has been probed. Fails if there is a reason for that.
    pub fn refuse_if_skipped(&self) -> Result<()> {
        ensure!(
            self.skipped.is_empty(),
            "there is nothing to check: {}",
            self.skipped.join("\n")
        );
        Ok(())
    }

    pub fn resolve(&mut self, module: &Arc<Module>) -> Arc<Resolution> {
        let index = self.index(module);
        self.modules[index].resolution.clone()
    }

    pub fn plan(&mut self, module: &Arc<Module>) -> Result<Arc<Plan>> {
        let index = self.index(module);
        let CachedModule {
            resolution, plan, ..
        } = &self.modules[index];
        if let Some(plan) = plan {
            return Ok(plan.clone());
        }
        let plan = Plan::new(module, resolution, !self.resolver.config().watch.is_empty());
        ensure!(
            plan.probes.len() <= MAX_SITES as usize,
            "{} would need more than {MAX_SITES} probes; name fewer atomic functions",
            module.file_name()
        );
        if plan.probes.len() >= MANY_PROBES && self.refinement.is_none() {
            self.reporter.note(format!(
                "placing {} probes on {} functions of {}, each of which slows every call; name fewer to spare the process",
                grouped(plan.probes.len() as u64),
                grouped(plan.labels.len() as u64),
                module.file_name()
            ));
        }
        self.announce(&plan);
        Ok(self.modules[index].plan.insert(Arc::new(plan)).clone())
    }

    /// Drops what is known of a module, so that it gets a new plan.
    pub fn forget(&mut self, module: &Arc<Module>) {
        self.modules
            .retain(|it| it.module.as_ptr() != Arc::as_ptr(module));
    }

    fn index(&mut self, module: &Arc<Module>) -> usize {
        self.modules.retain(|it| it.module.strong_count() > 0);
        if let Some(index) = self
            .modules
            .iter()
            .position(|it| it.module.as_ptr() == Arc::as_ptr(module))
        {
            return index;
        }
        let mut resolution = self.resolver.resolve(module);
        if is_installed_tool(module) {
            let wanted = |it: &Atomic| {
                it.pattern
                    .as_ref()
                    .is_none_or(|pattern| pattern.text() != "*")
            };
            Arc::make_mut(&mut resolution).atomic.retain(wanted);
        }
        if leave_out_go(module, &mut resolution)
            || self.hunt.is_some() && blind_spots::has_go(module)
        {
            self.reporter.incomplete(blind_spots::go_code(module));
            self.skip(blind_spots::go_code(module));
        }
        if let Some(reason) = blind_spots::unseen_code(module, &resolution) {
            self.reporter.incomplete(reason);
        }
        if let Some(refinement) = &self.refinement {
            resolution = Arc::new(refinement.narrow(module, &resolution));
        }
        let mut warnings = resolution.inlining_warnings();
        if self.refinement.is_none() && !module.is_toolchain_library() {
            warnings.extend(resolution.atomic.iter().filter_map(|it| self.merged(it)));
        }
        warnings
            .iter()
            .chain(&resolution.warnings)
            .for_each(|warning| self.reporter.warn(warning));
        if let Some(hunt) = &self.hunt {
            Arc::make_mut(&mut resolution)
                .atomic
                .extend(hunt.atomic_functions(module));
        }
        self.modules.push(CachedModule {
            module: Arc::downgrade(module),
            resolution,
            plan: None,
        });
        self.modules.len() - 1
    }

    /// A warning, if a function that is not atomic has been given the same code as this one.
    fn merged(&self, atomic: &Atomic) -> Option<String> {
        let (name, patterns) = (&atomic.name, &self.resolver.config().atomic);
        let mut aliases = atomic.function.names.iter();
        let other = aliases.find(|alias| {
            let decorated = alias.display().contains(name) || name.contains(alias.display());
            !decorated && !patterns.iter().any(|pattern| pattern.matches(alias))
        });
        other.map(|other| {
            format!(
                "`{name}` and `{}` are the same code, so calls of both are checked as `{name}`; \
                 if the build merged them, use -fno-ipa-icf or link with --icf=none",
                other.display()
            )
        })
    }

    fn announce(&self, plan: &Plan) {
        for label in &plan.labels {
            self.reporter.add_coverage(label, 0, 0);
        }
        for name in &plan.unprobed {
            self.reporter.incomplete(format!(
                "`{name}` was not probed, because the kernel cannot safely probe its instructions"
            ));
        }
        for name in &plan.probed_late {
            self.reporter.incomplete(format!(
                "`{name}` starts with a memory access that the kernel cannot safely probe, so that \
                 access counts as outside it; mark it ATOMSAN_ATOMIC, or build with -fcf-protection"
            ));
        }
    }
}

/// Returns whether the config named any Go function.
fn leave_out_go(module: &Module, resolution: &mut Arc<Resolution>) -> bool {
    let count = |it: &Resolution| it.atomic.len() + it.special.len();
    if !blind_spots::has_go(module) {
        return false;
    }
    // Go's compiler writes no `.eh_frame`, which tells its functions from the C that cgo links in.
    let is_c = |function: &Function| module.unwind_range(function.entry()).is_some();
    let (before, resolution) = (count(resolution), Arc::make_mut(resolution));
    resolution.atomic.retain(|it| is_c(&it.function));
    resolution.special.retain(|it| is_c(&it.function));
    count(resolution) < before
}

/// A shell or a test runner exports functions too, but `*` is meant for the user's program.
pub fn is_installed_tool(module: &Module) -> bool {
    let directories = ["/usr", "/bin", "/sbin", "/lib", "/lib64"];
    !module.has_symbols() && directories.iter().any(|it| module.path().starts_with(it))
}
