//! Finding and killing everything that a test has started.
//!
//! A process group is not enough, because `script` and daemons leave theirs. So each child gets a
//! tag: a unique value for its soft limit on file locks. Linux does not enforce that limit, shows it
//! in `/proc`, and passes it on through `fork`, `exec`, `setsid` and a change of user.

use std::collections::HashSet;
use std::io;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

const LIMIT_NAME: &str = "Max file locks";

/// Waits for the end of its input, then kills whatever matches `$0`. A process can fork meanwhile,
/// so it looks again, though not for ever, since one that is exiting slowly still matches.
const CLEAN_UP: &str = r#"read -r _
for _ in 1 2 3; do
    for file in $(grep -ls "$0" /proc/[0-9]*/limits); do
        pid=${file#/proc/}; kill -KILL "${pid%/limits}"
    done
done"#;

/// One child and all that it starts.
pub struct Descendants {
    tag: u64,
}

impl Descendants {
    pub fn of(command: &mut Command) -> Self {
        static CHILDREN: AtomicU64 = AtomicU64::new(0);
        clean_up_after_this_process();
        let serial = CHILDREN.fetch_add(1, Relaxed);
        let tag = format!("{}{serial:09}", prefix()).parse().unwrap();
        // SAFETY: the closure makes only system calls.
        unsafe { command.pre_exec(move || set_tag(tag)) };
        Self { tag }
    }

    pub fn kill(&self) {
        let mut killed = HashSet::new();
        loop {
            let before = killed.len();
            for pid in self.pids().filter(|&pid| killed.insert(pid)) {
                // SAFETY: `kill` has no preconditions, and the tag shows that the process is ours.
                unsafe { libc::kill(pid, libc::SIGKILL) };
            }
            if killed.len() == before {
                return;
            }
        }
    }

    fn pids(&self) -> impl Iterator<Item = i32> {
        let entries = std::fs::read_dir("/proc").into_iter().flatten().flatten();
        let pids = entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
        pids.filter(|&pid| tag_of(pid) == Some(self.tag))
    }
}

/// The first digits of every tag of this test binary.
fn prefix() -> String {
    format!("7{:07}", std::process::id())
}

fn set_tag(tag: u64) -> io::Result<()> {
    // SAFETY: `rlimit` is plain data, and both calls get a valid one.
    unsafe {
        let mut limit: libc::rlimit = std::mem::zeroed();
        libc::getrlimit(libc::RLIMIT_LOCKS, &mut limit);
        limit.rlim_cur = tag;
        // Under a lower hard limit this fails, and only the process group is killed.
        libc::setrlimit(libc::RLIMIT_LOCKS, &limit);
    }
    Ok(())
}

fn tag_of(pid: i32) -> Option<u64> {
    let limits = std::fs::read_to_string(format!("/proc/{pid}/limits")).ok()?;
    let values = limits.split_once(LIMIT_NAME)?.1;
    values.split_whitespace().next()?.parse().ok()
}

/// No destructor runs if the test binary is interrupted or killed. This starts a shell that
/// outlives it, in a process group that Ctrl-C does not reach.
fn clean_up_after_this_process() {
    static SHELL: OnceLock<Child> = OnceLock::new();
    SHELL.get_or_init(|| {
        let pattern = format!("^{LIMIT_NAME} *{}[0-9]\\{{9\\}} ", prefix());
        let mut shell = Command::new("sh");
        shell.args(["-c", CLEAN_UP, &pattern]).process_group(0);
        shell
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null());
        shell.spawn().expect("sh starts")
    });
}
