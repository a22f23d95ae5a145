//! `atomsan attach`: checks a process that is already running, and leaves it running.

mod process;

use std::process::ExitCode;

use anyhow::{Result, anyhow};
use atomsan_engine::Mode;

use self::process::RunningProcess;
use crate::cli::AttachArgs;
use crate::config::{Config, ConfigFile, Resolver};
use crate::files::Files;
use crate::options::Options;
use crate::process::signals;
use crate::report::{Reporter, counted};
use crate::sink::Sink;
use crate::symbols::{AddressSpace, Loaded};
use crate::tracer::{Attached, Hunt, Tracer};
use crate::{hunt, runner, runtime};

const NO_HUNT: &str = "--write saves what a hunt finds, but there is no hunt in an instrumented process or with atomic blocks named; leave out --write";

pub fn execute(args: AttachArgs) -> Result<ExitCode> {
    let options = &args.options;
    let mut files = options.check_files(Files::of_process(args.pid as u32))?;
    let check = |path| ConfigFile::check(path, args.force, options, &mut files);
    let written = args.write.as_deref().map(check).transpose()?;
    let config = Config::load(options.config.as_deref(), &options.atomic, &options.watch)?;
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
    let outcome = if attach.hunts() {
        attach.hunt(written)
    } else if written.is_some() {
        Err(anyhow!(NO_HUNT))
    } else {
        attach.check()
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
    /// Whether nothing says what is atomic in a process that the tracer can probe.
    fn hunts(&self) -> bool {
        let config = self.resolver.config();
        let mut space = AddressSpace::default();
        let needs_no_hunt = |it: &Loaded| {
            it.module.is_instrumented() || self.resolver.resolve(&it.module).has_atomic_blocks()
        };
        config.names_nothing_atomic()
            && !space
                .refresh(self.args.pid as u32)
                .is_ok_and(|modules| modules.iter().any(needs_no_hunt))
    }

    /// Wakes the process's own runtime if it has one, and traces it otherwise.
    fn check(&self) -> Result<()> {
        let Self {
            args,
            target,
            resolver,
            sink,
        } = self;
        let reporter = sink.reporter();
        match runtime::attach(
            args.pid as u32,
            resolver.clone(),
            &args.options,
            sink.clone(),
        )? {
            Some(attached) => {
                signals::catch();
                reporter.note(format!(
                    "attached to {target}: it is instrumented, so every memory access is checked"
                ));
                if args.budget.is_some() {
                    reporter.warn(
                        "--budget limits only the tracer, so this process is checked without pause",
                    );
                }
                target.wait(args.duration, reporter, || !attached.ended());
                attached.detach()?;
            }
            None => {
                let tracer = Tracer::start(resolver.clone(), &args.options, sink.clone(), None)?;
                self.trace(tracer, args.budget.unwrap_or(1.0), reporter, "")?;
            }
        }
        Ok(resolver.verify()?)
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
        let traced = self.trace(
            tracer,
            budget,
            &findings,
            "; no atomic block is named, so it hunts for some",
        );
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
