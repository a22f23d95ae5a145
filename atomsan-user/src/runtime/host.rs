//! Serving every instrumented process that descends from `atomsan run`.

use std::ffi::OsString;
use std::fs::{self, Permissions};
use std::os::fd::AsFd;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Context as _, Error, Result, bail};
use atomsan_common::channel::{SOCKET_VARIABLE, flag};
use rustix::fs::{StatVfsMountFlags, statvfs};
use tempfile::TempDir;

use super::context::{Context, Lessons};
use super::process::{End, Moment, Process};
use super::{libtsan, socket};
use crate::cli::Options;
use crate::config::Resolver;
use crate::report::{Owner, Session};
use crate::symbols::Module;

/// How long a descendant may take to end after the program has.
const GRACE: Duration = Duration::from_secs(2);
const POLL: Duration = Duration::from_millis(1);
/// A socket's whole path has room for 107 bytes.
const MAX_PARENT_LENGTH: usize = 80;

pub struct Host {
    shared: Arc<Shared>,
    /// Holds the socket and the shared runtime. Only we can write it, and anyone can enter it.
    directory: TempDir,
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
    stop: AtomicBool,
    failure: Mutex<Option<Error>>,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Host {
    pub fn listen(resolver: Resolver, options: &Options, session: Session) -> Result<Self> {
        let directory = scratch_directory()?;
        let listener = Arc::new(prepare(directory.path()).with_context(|| {
            format!(
                "cannot unpack the runtime into {}; set TMPDIR to a directory with room",
                directory.path().display()
            )
        })?);
        let shared = Arc::new(Shared {
            context: Context::new(resolver, options, session),
            halt_on_first: options.halt_on_first,
            program: Mutex::default(),
            workers: Mutex::default(),
            served: AtomicUsize::new(0),
            stop: AtomicBool::new(false),
            failure: Mutex::default(),
        });
        let (accepting, serving) = (listener.clone(), shared.clone());
        let acceptor = thread::Builder::new()
            .name("listener".into())
            .spawn(move || serving.accept(&accepting))?;
        Ok(Self {
            shared,
            directory,
            listener,
            acceptor: Some(acceptor),
        })
    }

    /// Makes each violation drop the functions at fault and go on with those inside them.
    pub fn refine(&self) {
        self.shared.context.state().flags |= flag::REFINE;
    }

    pub fn lessons(&self) -> Lessons {
        self.shared.context.state().lessons.clone()
    }

    pub fn teach(&self, lessons: &Lessons) {
        self.shared.context.state().lessons.clone_from(lessons);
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
        self.shared.context.state().seed = seed;
        let mut variables = libtsan::environment(self.directory.path(), program);
        let socket = socket_path(self.directory.path());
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
        let busy = || {
            lock(&self.shared.workers)
                .iter()
                .any(|worker| !worker.is_finished())
        };
        while busy() && Instant::now() < deadline && !self.shared.context.session.should_halt() {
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
        let session = &self.context.session;
        let met = socket::receive_channel(stream.as_fd()).map_err(Error::from);
        let mut process = match met
            .and_then(|memfd| Process::meet(&self.context, pid, &memfd, Moment::Waiting))
        {
            Ok(process) => process,
            Err(error) => return self.missed(pid, error),
        };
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
        if process.serve(|| self.stop.load(SeqCst)) == End::Stopped && !session.should_halt() {
            session.warn(format!(
                "{} (process {pid}) outlives the program and is not checked any further",
                process.executable().display()
            ));
        }
        process.settle();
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

fn socket_path(directory: &Path) -> PathBuf {
    directory.join("socket")
}

fn scratch_directory() -> Result<TempDir> {
    let parents = [
        std::env::temp_dir(),
        "/tmp".into(),
        "/var/tmp".into(),
        "/dev/shm".into(),
    ];
    let usable = |parent: &&PathBuf| {
        let name = parent.to_string_lossy();
        // Colons and spaces separate the entries of the dynamic linker's variables.
        parent.is_absolute() && name.len() <= MAX_PARENT_LENGTH && !name.contains([':', ';', ' '])
    };
    let mut parents: Vec<_> = parents.iter().filter(usable).collect();
    // Only a program linked to libtsan needs to run code from there.
    parents.sort_by_key(|parent| {
        statvfs(*parent).is_ok_and(|fs| fs.f_flag.contains(StatVfsMountFlags::NOEXEC))
    });
    let mut builder = tempfile::Builder::new();
    builder
        .prefix("atomsan-")
        .permissions(Permissions::from_mode(0o700));
    let created = parents
        .into_iter()
        .find_map(|parent| builder.tempdir_in(parent).ok());
    created.context("cannot create a temporary directory; set TMPDIR to one that you can write")
}

fn prepare(directory: &Path) -> std::io::Result<UnixListener> {
    libtsan::unpack(directory)?;
    let listener = UnixListener::bind(socket_path(directory))?;
    fs::set_permissions(socket_path(directory), Permissions::from_mode(0o666))?;
    fs::set_permissions(directory, Permissions::from_mode(0o711))?;
    Ok(listener)
}
