//! The process that `attach` was given: whether it can be checked, and how it ended.

use std::cell::{Cell, OnceCell};
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use procfs::process::{Process, StatFlags};

use crate::process::{ExitWatch, signals};
use crate::report::Reporter;
use crate::tracer::{kernel, threads};

/// How often to look for a reason to detach.
const POLL: Duration = Duration::from_millis(25);
const TRAPPED: &str = ". If it copied its code, as for huge pages, it copied a probe's breakpoint \
    too, and that killed it; `attach --ptrace` and `run` prevent this";

/// An open `/proc` directory, which never comes to mean another process as a pid can.
pub struct RunningProcess {
    process: Process,
    name: String,
    exit: ExitWatch,
    /// Set once it has ended, to how it did if the kernel tells.
    status: OnceCell<Option<ExitStatus>>,
    /// Whether it called `_exit`, if a probe was there to see.
    pub called_exit: Cell<Option<bool>>,
}

impl RunningProcess {
    pub fn find(pid: i32) -> Result<Self> {
        kernel::check_proc()?;
        let found = Process::new(pid).and_then(|it| Ok((it.stat()?, it.status()?.tgid, it)));
        let Ok((stat, leader, process)) = found else {
            bail!("there is no process {pid}\nFind the program's pid with: pgrep -a NAME");
        };
        ensure!(
            leader == pid,
            "{pid} is a thread of process {leader}, and atomsan checks whole processes\nUse: --pid {leader}"
        );
        ensure!(
            pid as u32 != std::process::id(),
            "{pid} is atomsan's own pid"
        );
        let target = Self {
            process,
            name: stat.comm,
            exit: ExitWatch::new(pid).with_context(|| format!("cannot watch process {pid}"))?,
            status: OnceCell::new(),
            called_exit: Cell::new(None),
        };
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

    /// Returns when the process ends, `going` is false, or the user has had enough.
    pub fn wait(
        &self,
        duration: Option<Duration>,
        reporter: &Reporter,
        mut going: impl FnMut() -> bool,
    ) {
        let start = Instant::now();
        let left = || duration.map_or(POLL, |it| it.saturating_sub(start.elapsed()));
        let wanted = || !left().is_zero() && !signals::interrupted() && !reporter.should_halt();
        while self.ended().is_none() && going() && wanted() {
            self.exit.wait(left().min(POLL));
        }
    }

    fn ended(&self) -> Option<Option<ExitStatus>> {
        (!self.is_running()).then(|| *self.status.get_or_init(|| self.exit.status()))
    }

    /// The user must hear of a death at once, since it may be atomsan's doing.
    pub fn report_end(&self, reporter: &Reporter) {
        let died = |how: &str| {
            reporter.target_died(format!("{self} died while atomsan was attached, {how}"));
        };
        match (self.ended(), self.called_exit.get()) {
            (Some(Some(status)), _) if let Some(signal) = status.signal() => {
                let advice = if signal == libc::SIGTRAP { TRAPPED } else { "" };
                died(&format!(
                    "of {}{advice}",
                    status.to_string().replace(':', "")
                ));
            }
            (Some(Some(status)), _) if !status.success() => {
                reporter.warn(format!("{self} ended with {status}"));
            }
            (Some(None), Some(false)) => died("without calling `exit`"),
            (Some(None), None) => {
                reporter.warn(format!("{self} ended, and this kernel does not tell how"));
            }
            _ => {}
        }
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
