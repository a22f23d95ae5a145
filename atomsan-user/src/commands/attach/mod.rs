//! `atomsan attach`: checks a process that is already running, and leaves it running.

mod process;

use std::process::ExitCode;
use std::time::Instant;

use anyhow::{Context, Result, anyhow};
use atomsan_engine::Mode;

use self::process::RunningProcess;
use crate::cli::AttachArgs;
use crate::config::{Config, ConfigFile, Resolver};
use crate::files::Files;
use crate::options::Options;
use crate::process::signals;
use crate::report::{Reporter, counted};
use crate::runner::Progress;
use crate::runtime::History;
use crate::sink::Sink;
use crate::symbols::{AddressSpace, Loaded};
use crate::tracer::{Attached, Hunt, Tracer};
use crate::{hunt, infer, runner, runtime};

const HUNTS: &str = "; no atomic block is named, so it hunts for some";
const NO_HUNT: &str = "--write saves what a hunt finds, but there is no hunt with atomic blocks named; leave out --write";

pub fn execute(args: AttachArgs) -> Result<ExitCode> {
    let options = &args.options;
    let mut files = options.check_files(Files::of_process(args.pid as u32))?;
    let check = |path| ConfigFile::check(path, args.saving.force, options, &mut files);
    let written = args.saving.write.as_deref().map(check).transpose()?;
    let config = Config::for_options(options)?;
    let attach = Attach {
        target: RunningProcess::find(args.pid)?,
        resolver: Resolver::new(config),
        sink: Sink::new(Reporter::new(options)?, options)?,
        args: &args,
    };
    runner::fetch_for_process(
        args.pid as u32,
        attach.resolver.config(),
        attach.sink.reporter(),
    );
    let modules = attach.modules();
    let outcome = match attach.names_nothing_atomic(&modules) {
        true if modules.iter().any(|it| it.module.is_instrumented()) => attach.refine(written),
        true => attach.hunt(written),
        false if written.is_some() => Err(anyhow!(NO_HUNT)),
        false => attach.check(),
    };
    attach.target.report_end(attach.sink.reporter());
    attach.sink.conclude(outcome.map(|()| None))
}

struct Attach<'a> {
    args: &'a AttachArgs,
    target: RunningProcess,
    resolver: Resolver,
    sink: Sink,
}

impl Attach<'_> {
    /// Empty if the memory map cannot be read, which attaching then explains.
    fn modules(&self) -> Vec<Loaded> {
        let mut space = AddressSpace::default();
        let _ = space.refresh(self.args.pid as u32);
        space.mapped().to_vec()
    }

    fn names_nothing_atomic(&self, modules: &[Loaded]) -> bool {
        let is_marked = |it: &Loaded| self.resolver.resolve(&it.module).has_atomic_blocks();
        self.resolver.config().names_nothing_atomic() && !modules.iter().any(is_marked)
    }

    /// Wakes the process's own runtime if it has one, and traces it otherwise.
    fn check(&self) -> Result<()> {
        let Self {
            args,
            resolver,
            sink,
            ..
        } = self;
        match runtime::attach(
            args.pid as u32,
            resolver.clone(),
            &args.options,
            sink.clone(),
            false,
        )? {
            Some(attached) => _ = self.watch(attached, "", || {})?,
            None => {
                let tracer = Tracer::start(resolver.clone(), &args.options, sink.clone(), None)?;
                self.trace(tracer, args.budget.unwrap_or(1.0), sink.reporter(), "")?;
            }
        }
        Ok(resolver.verify()?)
    }

    /// Hunts in an instrumented process as `infer` does, in one session.
    fn refine(&self, written: Option<ConfigFile>) -> Result<()> {
        let (pid, reporter) = (self.args.pid as u32, self.sink.reporter());
        let options = Options {
            halt_on_first: self.args.options.halt_on_first,
            ..runner::without_reports(&self.args.options)
        };
        let config = infer::starting_config(self.resolver.config().clone())?;
        let (resolver, found) = (Resolver::new(config.clone()), Reporter::quiet(&options)?);
        let sink = self.sink.for_guesses(found.clone());
        let attached =
            runtime::attach(pid, resolver.clone(), &options, sink, true)?.with_context(|| {
                format!(
                    "{} has instrumented code but no runtime; link it with `atomsan cc`",
                    self.target
                )
            })?;
        let (mut progress, started) = (
            Progress::new(reporter.clone(), "hunting".into()),
            Instant::now(),
        );
        let history = self.watch(attached, HUNTS, || progress.tick(started.elapsed(), &found))?;
        let report = found.report();
        reporter.absorb(&report);
        let findings = infer::judge_session(report, &history);
        reporter.add_ranked(findings.ranked());
        resolver.verify_patterns()?;
        if !findings.anything_ran() {
            reporter.incomplete("no function of the program ran; attach while it is under load");
            return Ok(());
        }
        super::infer::summarise(&findings, "the hunt", &config, written, reporter)
    }

    fn watch(
        &self,
        attached: runtime::Attached,
        remark: &str,
        mut tick: impl FnMut(),
    ) -> Result<History> {
        let (target, reporter) = (&self.target, self.sink.reporter());
        signals::catch();
        reporter.note(format!(
            "attached to {target}: it is instrumented, so every memory access is checked{remark}"
        ));
        if self.args.budget.is_some() {
            reporter
                .warn("--budget limits only the tracer, so this process is checked without pause");
        }
        target.wait(self.args.duration, reporter, || {
            tick();
            !attached.ended()
        });
        attached.detach()
    }

    /// Collects every finding in a reporter of its own, and shows the user only the ranked list.
    fn hunt(&self, written: Option<ConfigFile>) -> Result<()> {
        let options = Options {
            mode: Mode::Blame,
            output: Vec::new(),
            baseline: None,
            ..self.args.options.clone()
        };
        let (hunt, findings) = (Hunt::default(), Reporter::quiet(&options)?);
        let sink = self.sink.for_guesses(findings.clone());
        let tracer = Tracer::start_hunt(self.resolver.clone(), &options, sink, hunt.clone())?;
        let budget = self.args.budget.unwrap_or(hunt::DEFAULT_BUDGET);
        let traced = self.trace(tracer, budget, &findings, HUNTS);
        let (report, reporter) = (findings.report(), self.sink.reporter());
        findings.clear_status();
        reporter.absorb(&report);
        let outcome = hunt::Outcome::new(&hunt, &report);
        outcome.report(reporter);
        traced?;
        if let Some(file) = written {
            reporter.note(file.write(&outcome.config(self.resolver.config()))?);
        }
        Ok(self.resolver.verify_patterns()?)
    }

    fn trace(
        &self,
        mut tracer: Tracer,
        budget: f64,
        reporter: &Reporter,
        remark: &str,
    ) -> Result<()> {
        let Self { args, target, .. } = self;
        tracer.set_budget(args.pid, budget)?;
        let Attached { threads, probes } = tracer.attach(args.pid, args.ptrace)?;
        signals::catch();
        let threads = counted(threads as u64, "thread");
        reporter.note(format!(
            "attached to {target}: {threads}, {probes} probes{remark}"
        ));
        target.wait(args.duration, reporter, || tracer.poll());
        target.called_exit.set(tracer.finish(0)?.called_exit);
        Ok(())
    }
}
