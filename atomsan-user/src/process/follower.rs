//! Follows a process tree with ptrace, so that new code can be probed before it runs.
//!
//! ptrace is used only to hold a process at `fork`, `exec` and library loads. Nothing in the
//! process is changed, and the kernel lets it go if atomsan dies.

use std::collections::HashMap;
use std::ffi::{c_int, c_uint};
use std::io;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;

use super::lifeline::Lifeline;

const OPTIONS: c_int = libc::PTRACE_O_TRACEEXEC
    | libc::PTRACE_O_TRACEFORK
    | libc::PTRACE_O_TRACEVFORK
    | libc::PTRACE_O_TRACECLONE;
const KCMP_VM: c_int = 1;

/// What to do with a process that was held.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Follow {
    Continue,
    /// Stops following it. It must have only one thread.
    Release,
    Kill,
}

/// Told of changes in the tree, while the thread that made them is held.
pub trait Observer: Send {
    /// Called first, on the thread that makes every other call.
    fn following(&mut self);
    /// The process has a new executable, and has run none of it.
    fn executed(&mut self, pid: i32) -> Follow;
    /// A new process has a copy of its parent's memory.
    fn forked(&mut self, pid: i32) -> Follow;
    /// A probe raised SIGSTOP in the process to ask for attention. The signal is discarded.
    fn paused(&mut self, pid: i32) -> Follow;
    fn exited(&mut self, pid: i32);
}

/// All its calls must come from the thread that forked the root.
pub(super) struct Follower {
    observer: Option<Box<dyn Observer>>,
    /// The process of each followed thread.
    threads: HashMap<i32, i32>,
    lifelines: HashMap<i32, Lifeline>,
    root: i32,
}

impl Follower {
    /// Without an observer, it only waits for the root.
    pub fn new(root: i32, mut observer: Option<Box<dyn Observer>>) -> io::Result<Self> {
        let mut lifelines = HashMap::new();
        if let Some(observer) = &mut observer {
            ptrace(libc::PTRACE_SEIZE, root, OPTIONS as usize)?;
            lifelines.insert(root, Lifeline::new(root)?);
            observer.following();
        }
        Ok(Self {
            observer,
            threads: HashMap::from([(root, root)]),
            lifelines,
            root,
        })
    }

    /// Follows the tree until its root ends.
    pub fn wait(&mut self) -> io::Result<ExitStatus> {
        loop {
            let (tid, status) = next_change()?;
            if libc::WIFSTOPPED(status) {
                // It fails only for a thread that was killed meanwhile, whose end comes next.
                let _ = self.stopped(tid, status);
                continue;
            }
            if self.forget(tid) {
                self.ask(|observer| {
                    observer.exited(tid);
                    Follow::Continue
                });
            }
            if tid == self.root {
                return Ok(ExitStatus::from_raw(status));
            }
        }
    }

    fn stopped(&mut self, tid: i32, status: c_int) -> io::Result<()> {
        let (event, signal) = (status >> 16, libc::WSTOPSIG(status));
        let mut follow = Follow::Continue;
        if !self.threads.contains_key(&tid) {
            follow = self.adopt(tid);
        }
        let pid = self.threads[&tid];
        let mut deliver = 0;
        match event {
            // Job control stopped it, and only SIGCONT may start it again.
            libc::PTRACE_EVENT_STOP if signal != libc::SIGTRAP => {
                return ptrace(libc::PTRACE_LISTEN, tid, 0);
            }
            libc::PTRACE_EVENT_EXEC => {
                self.threads
                    .retain(|&other, &mut of| of != pid || other == pid);
                follow = self.ask(|observer| observer.executed(pid));
            }
            0 if signal == libc::SIGSTOP && sent_by_kernel(tid)? => {
                follow = self.ask(|observer| observer.paused(pid));
            }
            0 => deliver = signal as usize,
            _ => {}
        }
        match follow {
            Follow::Continue => ptrace(libc::PTRACE_CONT, tid, deliver),
            Follow::Release => {
                self.forget(tid);
                ptrace(libc::PTRACE_DETACH, tid, deliver)
            }
            Follow::Kill => {
                // SAFETY: no pointers; the pid is a stopped descendant's, so it cannot be reused.
                unsafe { libc::kill(pid, libc::SIGKILL) };
                Ok(())
            }
        }
    }

    /// Takes in a thread or process at its first stop.
    fn adopt(&mut self, tid: i32) -> Follow {
        let status = procfs::process::Process::new(tid).and_then(|task| task.status());
        let (pid, parent) = status.map_or((tid, 0), |status| (status.tgid, status.ppid));
        self.threads.insert(tid, pid);
        if pid != tid {
            return Follow::Continue;
        }
        if let Ok(lifeline) = Lifeline::new(pid) {
            self.lifelines.insert(pid, lifeline);
        }
        // SAFETY: kcmp only compares two processes.
        let borrows_memory =
            unsafe { libc::syscall(libc::SYS_kcmp, pid, parent, KCMP_VM, 0, 0) } == 0;
        if borrows_memory {
            return Follow::Continue;
        }
        self.ask(|observer| observer.forked(pid))
    }

    /// Returns whether the thread stood for a whole process.
    fn forget(&mut self, tid: i32) -> bool {
        if let Some(lifeline) = self.lifelines.remove(&tid) {
            lifeline.disarm();
        }
        self.threads.remove(&tid) == Some(tid)
    }

    fn ask(&mut self, question: impl FnOnce(&mut dyn Observer) -> Follow) -> Follow {
        let observer = self.observer.as_mut();
        observer.map_or(Follow::Continue, |observer| question(observer.as_mut()))
    }
}

/// Waits for this thread's children and tracees, and leaves other threads' alone.
fn next_change() -> io::Result<(i32, c_int)> {
    let mut status = 0;
    loop {
        // SAFETY: `status` is a valid place for the result.
        let tid = unsafe { libc::waitpid(-1, &mut status, libc::__WALL | libc::__WNOTHREAD) };
        if tid > 0 {
            return Ok((tid, status));
        }
        let error = io::Error::last_os_error();
        if error.kind() != io::ErrorKind::Interrupted {
            return Err(error);
        }
    }
}

fn sent_by_kernel(tid: i32) -> io::Result<bool> {
    // SAFETY: `siginfo_t` is plain data.
    let mut info: libc::siginfo_t = unsafe { std::mem::zeroed() };
    ptrace(libc::PTRACE_GETSIGINFO, tid, &raw mut info as usize)?;
    Ok(info.si_code == libc::SI_KERNEL)
}

fn ptrace(request: c_uint, tid: i32, data: usize) -> io::Result<()> {
    // SAFETY: `data` is a number, or for PTRACE_GETSIGINFO the address of a `siginfo_t`.
    match unsafe { libc::ptrace(request, tid, 0_usize, data) } {
        -1 => Err(io::Error::last_os_error()),
        _ => Ok(()),
    }
}
