//! Follows a process tree with ptrace, so that new code can be probed before it runs.
//!
//! ptrace holds a process at `fork`, `exec` and library loads, and catches the SIGTRAP of a
//! breakpoint that the program has copied. The kernel lets the process go if atomsan dies.

use std::collections::HashMap;
use std::ffi::{c_int, c_uint};
use std::io;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::time::{Duration, Instant};

use procfs::process::Process;

use super::resume_guard::ResumeGuard;

const ONE_PROCESS: c_int = libc::PTRACE_O_TRACEEXEC | libc::PTRACE_O_TRACECLONE;
const DESCENDANTS: c_int = libc::PTRACE_O_TRACEFORK | libc::PTRACE_O_TRACEVFORK;
const POLL: Duration = Duration::from_millis(1);
const LEAVE_TIMEOUT: Duration = Duration::from_secs(1);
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
    /// Called first and last, on the thread that makes every other call.
    fn following(&mut self, following: bool);
    /// The process has a new executable, and has run none of it.
    fn executed(&mut self, pid: i32) -> Follow;
    /// A new process has a copy of its parent's memory.
    fn forked(&mut self, pid: i32) -> Follow;
    /// A probe raised SIGSTOP in the process to ask for attention. The signal is discarded.
    fn paused(&mut self, pid: i32) -> Follow;
    /// The process hit a breakpoint at `address` that the kernel does not own. Returns whether the
    /// instruction there has been put back. If so it is run, and the SIGTRAP is discarded.
    fn trapped(&mut self, pid: i32, address: u64) -> bool;
    fn exited(&mut self, pid: i32);
}

/// All its calls must come from one thread, which for a child is the one that forked it.
pub(super) struct Follower {
    observer: Option<Box<dyn Observer>>,
    /// The process of each followed thread.
    threads: HashMap<i32, i32>,
    resume_guards: HashMap<i32, ResumeGuard>,
    root: i32,
}

impl Follower {
    /// Without an observer, it only waits for the child.
    pub fn of_child(root: i32, observer: Option<Box<dyn Observer>>) -> io::Result<Self> {
        let mut follower = Self::new(root, observer);
        if follower.observer.is_some() {
            ptrace(
                libc::PTRACE_SEIZE,
                root,
                (ONE_PROCESS | DESCENDANTS) as usize,
            )?;
            follower.begin()?;
        }
        Ok(follower)
    }

    /// Follows a running process, but not its children. Seizing a thread does not stop it.
    pub fn of_running(root: i32, observer: Box<dyn Observer>) -> io::Result<Self> {
        let mut follower = Self::new(root, Some(observer));
        ptrace(libc::PTRACE_SEIZE, root, ONE_PROCESS as usize)?;
        let mut known = 0;
        while known < follower.threads.len() {
            known = follower.threads.len();
            let tasks = Process::new(root)
                .and_then(|it| it.tasks())
                .map_err(io::Error::other)?;
            for tid in tasks.flatten().map(|task| task.tid) {
                // It fails for a thread that has ended, or that we have already.
                if ptrace(libc::PTRACE_SEIZE, tid, ONE_PROCESS as usize).is_ok() {
                    follower.threads.insert(tid, root);
                }
            }
        }
        follower.begin()?;
        Ok(follower)
    }

    fn new(root: i32, observer: Option<Box<dyn Observer>>) -> Self {
        Self {
            observer,
            threads: HashMap::from([(root, root)]),
            resume_guards: HashMap::new(),
            root,
        }
    }

    fn begin(&mut self) -> io::Result<()> {
        self.resume_guards
            .insert(self.root, ResumeGuard::new(self.root)?);
        self.observer
            .iter_mut()
            .for_each(|observer| observer.following(true));
        Ok(())
    }

    /// Follows the tree until its root ends.
    pub fn wait(&mut self) -> io::Result<ExitStatus> {
        loop {
            if let Some((tid, status)) = next_change(0)?
                && self.changed(tid, status)
                && tid == self.root
            {
                return Ok(ExitStatus::from_raw(status));
            }
        }
    }

    /// Follows the tree until `done`, or until nothing is left of it.
    pub fn follow_until(&mut self, mut done: impl FnMut() -> bool) {
        while !done() {
            match next_change(libc::WNOHANG) {
                Ok(Some((tid, status))) => _ = self.changed(tid, status),
                Ok(None) => std::thread::sleep(POLL),
                Err(_) => return,
            }
        }
    }

    /// Prepares for the kernel to let every process go, which it does when this thread ends.
    pub fn leave(mut self) {
        self.observer
            .iter_mut()
            .for_each(|observer| observer.following(false));
        // A probe may just have asked for a pause, which must not be left to stop the process.
        let deadline = Instant::now() + LEAVE_TIMEOUT;
        while !self.threads.is_empty() && Instant::now() < deadline {
            std::thread::sleep(POLL);
            let settled = !self.threads.keys().any(|&tid| is_about_to_stop(tid));
            while let Ok(Some((tid, status))) = next_change(libc::WNOHANG) {
                self.changed(tid, status);
            }
            if settled {
                return self
                    .resume_guards
                    .into_values()
                    .for_each(ResumeGuard::disarm);
            }
        }
    }

    /// Returns whether the thread has ended.
    fn changed(&mut self, tid: i32, status: c_int) -> bool {
        if libc::WIFSTOPPED(status) {
            // It fails only for a thread that was killed meanwhile, whose end comes next.
            let _ = self.stopped(tid, status);
            return false;
        }
        if self.forget(tid) {
            self.observer
                .iter_mut()
                .for_each(|observer| observer.exited(tid));
        }
        true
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
            0 if signal == libc::SIGTRAP && sent_by_kernel(tid)? && self.repair(pid, tid)? => {}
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

    /// Returns whether the breakpoint that stopped the thread is gone, and the thread is back at it.
    fn repair(&mut self, pid: i32, tid: i32) -> io::Result<bool> {
        // SAFETY: `user_regs_struct` is plain data.
        let mut registers: libc::user_regs_struct = unsafe { std::mem::zeroed() };
        ptrace(libc::PTRACE_GETREGS, tid, &raw mut registers as usize)?;
        registers.rip = registers.rip.wrapping_sub(1);
        let mut observer = self.observer.iter_mut();
        let repaired = observer.any(|observer| observer.trapped(pid, registers.rip));
        if repaired {
            ptrace(libc::PTRACE_SETREGS, tid, &raw const registers as usize)?;
        }
        Ok(repaired)
    }

    /// Registers a new thread or process at its first stop.
    fn adopt(&mut self, tid: i32) -> Follow {
        let status = Process::new(tid).and_then(|task| task.status());
        let (pid, parent) = status.map_or((tid, 0), |status| (status.tgid, status.ppid));
        self.threads.insert(tid, pid);
        if pid != tid {
            return Follow::Continue;
        }
        if let Ok(guard) = ResumeGuard::new(pid) {
            self.resume_guards.insert(pid, guard);
        }
        if shares_memory(pid, parent) {
            return Follow::Continue;
        }
        self.ask(|observer| observer.forked(pid))
    }

    /// Returns whether the thread was its process's main thread.
    fn forget(&mut self, tid: i32) -> bool {
        if let Some(guard) = self.resume_guards.remove(&tid) {
            guard.disarm();
        }
        self.threads.remove(&tid) == Some(tid)
    }

    fn ask(&mut self, question: impl FnOnce(&mut dyn Observer) -> Follow) -> Follow {
        let observer = self.observer.as_mut();
        observer.map_or(Follow::Continue, |observer| question(observer.as_mut()))
    }
}

/// Whether two processes have one address space, as after `vfork`.
pub fn shares_memory(pid: i32, other: i32) -> bool {
    // SAFETY: kcmp only compares two processes.
    unsafe { libc::syscall(libc::SYS_kcmp, pid, other, KCMP_VM, 0, 0) == 0 }
}

/// Waits for this thread's children and tracees, and leaves other threads' alone.
fn next_change(flags: c_int) -> io::Result<Option<(i32, c_int)>> {
    let mut status = 0;
    // SAFETY: `status` is a valid place for the result.
    match unsafe { libc::waitpid(-1, &mut status, flags | libc::__WALL | libc::__WNOTHREAD) } {
        0 => Ok(None),
        -1 => match io::Error::last_os_error() {
            error if error.kind() == io::ErrorKind::Interrupted => Ok(None),
            error => Err(error),
        },
        tid => Ok(Some((tid, status))),
    }
}

fn is_about_to_stop(tid: i32) -> bool {
    let status = Process::new(tid).and_then(|task| task.status());
    status.is_ok_and(|status| status.sigpnd & 1 << (libc::SIGSTOP - 1) != 0)
}

fn sent_by_kernel(tid: i32) -> io::Result<bool> {
    // SAFETY: `siginfo_t` is plain data.
    let mut info: libc::siginfo_t = unsafe { std::mem::zeroed() };
    ptrace(libc::PTRACE_GETSIGINFO, tid, &raw mut info as usize)?;
    Ok(info.si_code == libc::SI_KERNEL)
}

fn ptrace(request: c_uint, tid: i32, data: usize) -> io::Result<()> {
    // SAFETY: `data` is a number, or the address of the structure that `request` reads or fills.
    match unsafe { libc::ptrace(request, tid, 0_usize, data) } {
        -1 => Err(io::Error::last_os_error()),
        _ => Ok(()),
    }
}
