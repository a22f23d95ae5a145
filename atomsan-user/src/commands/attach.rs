//! `atomsan attach`: checks a process that is already running, and leaves it running.

use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use procfs::process::{Process, StatFlags};

use crate::cli::AttachArgs;
use crate::config::{Config, Resolver};
use crate::files::Files;
use crate::process::signals;
use crate::report::Reporter;
use crate::runtime;
use crate::sink::Sink;
use crate::tracer::{Attached, Tracer, kernel, threads};

/// How often to look for a reason to detach.
const POLL: Duration = Duration::from_millis(25);

pub fn execute(args: AttachArgs) -> Result<ExitCode> {
    let options = &args.options;
    options.check_files(Files::of_process(args.pid as u32))?;
    let config = Config::load(options.config.as_deref(), &options.atomic, &options.watch)?;
    let target = RunningProcess::find(args.pid)?;
    let resolver = Resolver::new(config);
    let sink = Sink::new(Reporter::new(options)?, options)?;
    let outcome = check(&target, &args, &resolver, &sink).and_then(|()| Ok(resolver.verify()?));
    sink.conclude(outcome.map(|()| None))
}

/// Wakes the process's own runtime if it has one, and traces it otherwise.
fn check(
    target: &RunningProcess,
    args: &AttachArgs,
    resolver: &Resolver,
    sink: &Sink,
) -> Result<()> {
    let reporter = sink.reporter();
    let woken = runtime::attach(
        args.pid as u32,
        resolver.clone(),
        &args.options,
        sink.clone(),
    )?;
    let Some(attached) = woken else {
        return trace(target, args, resolver, sink);
    };
    signals::catch();
    reporter.note(format!(
        "attached to {target}: it is instrumented, so every memory access is checked"
    ));
    wait(args.duration, reporter, || !attached.ended());
    attached.detach()
}

fn trace(
    target: &RunningProcess,
    args: &AttachArgs,
    resolver: &Resolver,
    sink: &Sink,
) -> Result<()> {
    let reporter = sink.reporter();
    let mut tracer = Tracer::start(resolver.clone(), &args.options, sink.clone(), None)?;
    let Attached { threads, probes } = tracer.attach(args.pid)?;
    signals::catch();
    let plural = if threads == 1 { "" } else { "s" };
    reporter.note(format!(
        "attached to {target}: {threads} thread{plural}, {probes} probes"
    ));
    wait(args.duration, reporter, || {
        tracer.poll() && target.is_running()
    });
    tracer.finish().map(drop)
}

fn wait(duration: Option<Duration>, reporter: &Reporter, mut going: impl FnMut() -> bool) {
    let start = Instant::now();
    let left = || duration.map_or(POLL, |it| it.saturating_sub(start.elapsed()));
    while going() && !left().is_zero() && !signals::interrupted() && !reporter.should_halt() {
        std::thread::sleep(left().min(POLL));
    }
}

/// An open `/proc` directory, which never comes to mean another process as a pid can.
struct RunningProcess {
    process: Process,
    name: String,
}

impl RunningProcess {
    fn find(pid: i32) -> Result<Self> {
        kernel::check_proc()?;
        let found = Process::new(pid).and_then(|it| Ok((it.stat()?, it.status()?.tgid, it)));
        let Ok((stat, leader, process)) = found else {
            bail!("there is no process {pid}\nFind the program's pid with: pgrep -a NAME");
        };
        let target = Self {
            process,
            name: stat.comm,
        };
        ensure!(
            leader == pid,
            "{pid} is a thread of process {leader}, and atomsan checks whole processes\nUse: --pid {leader}"
        );
        ensure!(
            pid as u32 != std::process::id(),
            "{pid} is atomsan's own pid"
        );
        ensure!(
            stat.flags & StatFlags::PF_KTHREAD.bits() == 0,
            "{target} is a kernel thread"
        );
        ensure!(
            target.is_running(),
            "{target} has exited\nTo check it from its start: atomsan run -- PROGRAM"
        );
        Ok(target)
    }

    fn is_running(&self) -> bool {
        self.process.stat().is_ok() && threads::anchor(self.process.pid).is_some()
    }
}

impl std::fmt::Display for RunningProcess {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(formatter, "process {} ({})", self.process.pid, self.name)
    }
}
