//! Waking the runtime of a process that was started without atomsan.

use std::fs::File;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use anyhow::{Context as _, Result, anyhow, ensure};
use atomsan_common::channel::flag;

use super::connection::{Connection, Moment};
use super::context::{Context, History};
use super::memory;
use crate::config::Resolver;
use crate::options::Options;
use crate::sink::Sink;
use crate::symbols::Module;

/// If we are stopped or slow for longer than this, the process goes on without us.
const PATIENCE: Duration = Duration::from_secs(5);

/// A session with a running process.
pub struct Attached {
    stop: Arc<AtomicBool>,
    worker: JoinHandle<History>,
}

/// Switches checking on. `None` if the process does not have atomsan's runtime.
///
/// If it `refines`, each violation drops the functions at fault and goes on with those inside them.
pub fn attach(
    pid: u32,
    resolver: Resolver,
    options: &Options,
    sink: Sink,
    refines: bool,
) -> Result<Option<Attached>> {
    let Some(memfd) = memory::find(pid) else {
        return refuse_instrumented(pid).map(|()| None);
    };
    let context = Context::new(resolver, options, sink);
    if refines {
        context.state().flags |= flag::REFINE;
    }
    let stop = Arc::new(AtomicBool::new(false));
    let (started, outcome) = mpsc::channel();
    let stopping = stop.clone();
    let worker = thread::Builder::new()
        .name("runtime".into())
        .spawn(move || {
            let mut process = match wake(&context, pid, &memfd) {
                Ok(process) => process,
                Err(error) => {
                    let _ = started.send(Err(error));
                    return History::default();
                }
            };
            let _ = started.send(Ok(()));
            process.serve(|| stopping.load(SeqCst) || context.reporter.should_halt());
            process.finish();
            context.conclude();
            std::mem::take(&mut context.state().history)
        })?;
    outcome.recv()??;
    Ok(Some(Attached { stop, worker }))
}

/// The tracer leaves instrumented code to the runtime, so it is no way out here.
fn refuse_instrumented(pid: u32) -> Result<()> {
    ensure!(
        !memory::is_mapped_by(pid),
        "process {pid} is instrumented, but its runtime is out of reach: either another atomsan is \
         checking it, or it has closed its file descriptors\nTry again with sudo"
    );
    let program = Module::open(format!("/proc/{pid}/exe").as_ref());
    ensure!(
        !program.is_ok_and(|program| program.is_instrumented()),
        "process {pid} runs ThreadSanitizer's own runtime, which cannot be replaced now\n\
         start it with `atomsan run`, or link it with `atomsan cc`"
    );
    Ok(())
}

fn wake<'a>(context: &'a Context, pid: u32, memfd: &File) -> Result<Connection<'a>> {
    let mut process = Connection::open(context, pid, memfd, Moment::Running)
        .with_context(|| format!("cannot check process {pid}"))?;
    process.verify_config()?;
    process.start(0, Some(PATIENCE));
    Ok(process)
}

impl Attached {
    /// Whether the process has exited, or `--halt-on-first` has its violation.
    pub fn ended(&self) -> bool {
        self.worker.is_finished()
    }

    /// Collects the totals and sends the runtime back to sleep.
    pub fn detach(self) -> Result<History> {
        self.stop.store(true, SeqCst);
        self.worker
            .join()
            .map_err(|_| anyhow!("atomsan itself failed while it served the process"))
    }
}
