//! Which process this is: its command, and the test that it runs.

mod ctest;
mod libtest;

use std::path::PathBuf;
use std::sync::OnceLock;

use super::AddressSpace;
use crate::names::{Frame, Process};

/// Read while the process lives, since a report may come after its end.
#[derive(Debug, Default)]
pub(super) struct Identity {
    pid: u32,
    arguments: Vec<String>,
    /// The kernel's name for it, which its threads have until they are given their own.
    name: String,
    under_ctest: Option<ctest::Launch>,
    ctest_name: OnceLock<Option<String>>,
}

impl Identity {
    pub fn read(pid: u32) -> Self {
        Self {
            pid,
            arguments: words(pid, "cmdline"),
            name: name(pid),
            under_ctest: ctest::Launch::of(pid),
            ctest_name: OnceLock::new(),
        }
    }
}

fn proc_path(pid: u32, file: &str) -> PathBuf {
    format!("/proc/{pid}/{file}").into()
}

/// The strings of a file in which each ends with a zero.
fn words(pid: u32, file: &str) -> Vec<String> {
    let bytes = std::fs::read(proc_path(pid, file)).unwrap_or_default();
    let text = String::from_utf8_lossy(&bytes);
    // A program that rewrites its command line pads it with zeros.
    let words = text.trim_end_matches('\0').split_terminator('\0');
    words.map(String::from).collect()
}

fn name(pid: u32) -> String {
    words(pid, "comm").concat().trim_end_matches('\n').into()
}

impl AddressSpace {
    /// One Rust test binary runs many tests, so that depends on the thread. `thread` gives its name,
    /// and the frames of its stack and of its creation.
    pub fn process(
        &self,
        thread: impl FnOnce() -> (Option<String>, Vec<Frame>),
    ) -> Option<Process> {
        let identity = self.identity()?;
        let by_ctest = || identity.under_ctest.as_ref()?.test();
        let by_libtest = || {
            let mut modules = self.modules().iter().map(|loaded| &loaded.module);
            let harness = modules.find(|module| libtest::is_harness(module))?;
            libtest::only_test(&identity.arguments).or_else(|| {
                let (name, frames) = thread();
                libtest::test_of_thread(harness, name.as_deref(), &frames)
            })
        };
        let test = identity.ctest_name.get_or_init(by_ctest).clone();
        Some(Process {
            pid: identity.pid,
            command: shlex::try_join(identity.arguments.iter().map(String::as_str)).ok()?,
            test: test.or_else(by_libtest),
        })
    }

    /// A thread's name, unless it is only the one that the kernel gave the process.
    pub fn given_name(&self, name: &str) -> Option<String> {
        let is_default = name.is_empty() || self.identity().is_some_and(|it| it.name == name);
        (!is_default).then(|| name.into())
    }
}
