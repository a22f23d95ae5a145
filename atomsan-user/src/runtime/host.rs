//! Serving every instrumented process that descends from `atomsan run`.

use std::collections::HashSet;
use std::ffi::{OsStr, OsString};
use std::fs;
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Error, Result, bail};
use atomsan_common::channel::{SOCKET_VARIABLE, flag};

use super::connection::{Connection, End, Moment};
use super::context::{Context, History};
use super::scratch::Scratch;
use super::{libtsan, socket};
use crate::config::Resolver;
use crate::files::Owner;
use crate::options::Options;
use crate::sink::Sink;
use crate::symbols::Module;

/// How long a descendant may take to end after the program has.
const GRACE: Duration = Duration::from_secs(2);
const POLL: Duration = Duration::from_millis(1);

pub struct Host {
    shared: Arc<Shared>,
    scratch: Scratch,
    listener: Arc<UnixListener>,
    acceptor: Option<JoinHandle<()>>,
}

struct Shared {
    context: Context,
    halt_on_first: bool,
    /// The program of this run, if it is instrumented.
    program: Mutex<Option<PathBuf>>,
    workers: Mutex<Vec<JoinHandle<()>>>,
    served: AtomicUsize,
    /// The programs served in this run that can fork.
    forking: Mutex<HashSet<PathBuf>>,
    stop: AtomicBool,
    failure: Mutex<Option<Error>>,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Host {
    pub fn listen(resolver: Resolver, options: &Options, sink: Sink) -> Result<Self> {
        let (scratch, listener) = Scratch::create()?;
        let listener = Arc::new(listener);
        let shared = Arc::new(Shared {
            context: Context::new(resolver, options, sink),
            halt_on_first: options.halt_on_first,
            program: Mutex::default(),
            workers: Mutex::default(),
            served: AtomicUsize::new(0),
            forking: Mutex::default(),
            stop: AtomicBool::new(false),
            failure: Mutex::default(),
        });
        let (accepting, serving) = (listener.clone(), shared.clone());
        let acceptor = thread::Builder::new()
            .name("listener".into())
            .spawn(move || serving.accept(&accepting))?;
        Ok(Self {
            shared,
            scratch,
            listener,
            acceptor: Some(acceptor),
        })
    }

    /// Makes each violation drop the functions at fault and go on with those inside them.
    pub fn refine(&self) {
        self.shared.context.state().flags |= flag::REFINE;
    }

    /// Saves working out again what to check in each module. `other` must have the same resolver.
    pub fn copy_plans(&self, other: &Self) {
        let plans = other.shared.context.state().plans.clone();
        self.shared.context.state().plans = plans;
    }

    pub fn history(&self) -> History {
        self.shared.context.state().history.clone()
    }

    pub fn set_history(&self, history: &History) {
        self.shared.context.state().history.clone_from(history);
    }

    /// Gives the variables to start `program` with. It is `None` for a script.
    pub fn begin_run(
        &self,
        program: Option<&Module>,
        seed: u64,
    ) -> Result<Vec<(OsString, OsString)>> {
        let instrumented = program.filter(|program| program.is_instrumented());
        instrumented.map(libtsan::check_replaceable).transpose()?;
        *lock(&self.shared.program) = instrumented.map(|program| program.path().into());
        {
            let mut state = self.shared.context.state();
            (state.seed, state.keeps_pauses) = (seed, true);
            state.history.pauses.clear();
        }
        let mut variables = libtsan::environment(self.scratch.path(), program);
        let socket = self.scratch.socket();
        variables.push((SOCKET_VARIABLE.to_str()?.into(), socket.into()));
        Ok(variables)
    }

    /// Whether [`Self::end_run`] will fail, so that the program need not run on.
    pub fn failed(&self) -> bool {
        lock(&self.shared.failure).is_some()
    }

    /// Collects what is left once the program has ended. Gives the number of processes checked.
    pub fn end_run(&self) -> Result<usize> {
        let deadline = Instant::now() + GRACE;
        let serving = || {
            lock(&self.shared.workers)
                .iter()
                .any(|worker| !worker.is_finished())
        };
        // A child can be accepted, and end, while we look for it.
        let busy = || serving() || self.expects_a_child() || serving();
        while busy() && Instant::now() < deadline && !self.shared.context.reporter.should_halt() {
            thread::sleep(POLL);
        }
        self.shared.stop_workers();
        if let Some(failure) = lock(&self.shared.failure).take() {
            return Err(failure);
        }
        match (
            self.shared.served.swap(0, SeqCst),
            lock(&self.shared.program).take(),
        ) {
            (0, Some(program)) => bail!(
                "{} is instrumented but never reached atomsan, so nothing was checked\n\
                 it may have failed to start, or be setuid; if it is linked to libtsan, link it with `atomsan cc`",
                program.display()
            ),
            (served, _) => Ok(served),
        }
    }

    /// Whether a process was forked by one that has ended, as in `daemon`, and has yet to reach us.
    fn expects_a_child(&self) -> bool {
        let forking = lock(&self.shared.forking).clone();
        if forking.is_empty() {
            return false;
        }
        let (name, socket) = (
            OsStr::from_bytes(SOCKET_VARIABLE.to_bytes()),
            self.scratch.socket(),
        );
        let processes = procfs::process::all_processes().into_iter().flatten();
        processes
            .flatten()
            .filter(|process| process.exe().is_ok_and(|path| forking.contains(&path)))
            .filter_map(|process| process.environ().ok()?.remove(name))
            .any(|theirs| theirs == socket.as_os_str())
    }

    /// Ends the last run's accounts.
    pub fn finish(self) {
        self.shared.context.conclude();
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        // This makes `accept` fail.
        let _ = rustix::net::shutdown(&self.listener, rustix::net::Shutdown::Both);
        let _ = self.acceptor.take().map(JoinHandle::join);
        self.shared.stop_workers();
    }
}

impl Shared {
    fn accept(self: Arc<Self>, listener: &UnixListener) {
        loop {
            let started = listener.accept().and_then(|(stream, _)| {
                let mut workers = lock(&self.workers);
                workers.retain(|worker| !worker.is_finished());
                let shared = self.clone();
                let worker = move || {
                    shared
                        .serve(&stream)
                        .unwrap_or_else(|error| shared.fail(error))
                };
                workers.push(
                    thread::Builder::new()
                        .name("runtime".into())
                        .spawn(worker)?,
                );
                Ok(())
            });
            match started {
                Err(error) if error.raw_os_error() == Some(libc::EINVAL) => return,
                Err(error) => {
                    self.fail(
                        Error::from(error).context("cannot serve one more instrumented process"),
                    );
                    thread::sleep(POLL);
                }
                Ok(()) => {}
            }
        }
    }

    fn fail(&self, error: Error) {
        lock(&self.failure).get_or_insert(error);
    }

    fn stop_workers(&self) {
        self.stop.store(true, SeqCst);
        while let Some(worker) = { lock(&self.workers).pop() } {
            if worker.join().is_err() {
                self.fail(Error::msg(
                    "atomsan itself failed while it served a process",
                ));
            }
        }
        self.stop.store(false, SeqCst);
    }

    fn serve(&self, stream: &UnixStream) -> Result<()> {
        let (pid, uid) = socket::peer(stream.as_fd())?;
        stream.set_read_timeout(Some(Duration::from_secs(60)))?;
        if !is_ours(pid, uid) {
            return Ok(());
        }
        let reporter = &self.context.reporter;
        let channel = socket::receive_channel(stream.as_fd()).map_err(Error::from);
        let mut process = match channel
            .and_then(|memfd| Connection::open(&self.context, pid, &memfd, Moment::Waiting))
        {
            Ok(process) => process,
            Err(error) => return self.missed(pid, error),
        };
        if process.can_fork() {
            lock(&self.forking).insert(process.executable().into());
        }
        let first = self.served.fetch_add(1, SeqCst) == 0;
        if first && lock(&self.program).as_deref() == Some(process.executable()) {
            process.verify_config().inspect_err(|_| process.kill())?;
        }
        process.start(
            if self.halt_on_first {
                flag::ASK_ON_VIOLATION
            } else {
                0
            },
            None,
        );
        socket::release(stream.as_fd());
        if process.serve(|| self.stop.load(SeqCst)) == End::Stopped && !reporter.should_halt() {
            reporter.warn(format!(
                "{} (process {pid}) outlives the program and is not checked any further",
                process.executable().display()
            ));
        }
        process.finish();
        Ok(())
    }

    /// A process that was killed while it waited for us has run none of its code.
    fn missed(&self, pid: u32, error: Error) -> Result<()> {
        match fs::read_link(format!("/proc/{pid}/exe")) {
            Err(gone) if gone.kind() == std::io::ErrorKind::NotFound => Ok(()),
            Err(_) => Err(error.context(format!("cannot check process {pid}"))),
            Ok(program) => Err(error.context(format!("cannot check {}", program.display()))),
        }
    }
}

/// Anyone can connect, since the program may change its user. Strangers are turned away here.
fn is_ours(pid: u32, uid: u32) -> bool {
    let mut ancestors = std::iter::successors(Some(pid), |&pid| socket::parent(pid));
    uid == rustix::process::geteuid().as_raw()
        || Owner::invoking().is_some_and(|owner| owner.uid == uid)
        || ancestors.any(|ancestor| ancestor == std::process::id())
}

/// Why a descendant that has just started an instrumented `program` will never reach the host.
pub fn why_unreachable(pid: u32, program: &Module) -> Option<String> {
    if let Err(error) = libtsan::check_replaceable(program) {
        return Some(error.to_string());
    }
    let environment = fs::read(format!("/proc/{pid}/environ")).ok()?;
    let mut settings = environment.split(|&byte| byte == 0);
    (!settings.any(|setting| setting.starts_with(SOCKET_VARIABLE.to_bytes()))).then(|| {
        format!(
            "{} is not checked, because it was started without {}; have what starts it pass that on",
            program.path().display(),
            SOCKET_VARIABLE.to_string_lossy()
        )
    })
}
