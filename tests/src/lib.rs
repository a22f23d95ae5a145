//! Helpers for the end-to-end tests, which drive the `atomsan` binary as a user would.
//!
//! ```no_run
//! use atomsan_tests::{Atomsan, Build};
//!
//! let bank = Build::new("locks/bank.c").flag("-O2").instrumented().compile();
//! let outcome = Atomsan::new("run").args(["--atomic", "withdraw"]).program(&bank).run();
//! outcome.assert_violation("withdraw");
//! ```

mod atomsan;
mod breakpoints;
mod build;
mod descendants;
mod outcome;
mod package;
mod process;
mod sample;

use std::io::Write;
use std::path::{Path, PathBuf};

pub use atomsan::{Atomsan, binary};
pub use breakpoints::breakpoints;
pub use build::{Build, Compiler, Program};
pub use outcome::Outcome;
pub use package::Package;
pub use process::{Process, eventually};
pub use sample::Sample;

/// A path from the root of the repository.
pub fn repository(path: &str) -> PathBuf {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).parent();
    root.expect("the tests live in the repository").join(path)
}

/// Returns `present`. Where a test must skip, this says why; in CI it fails the test instead.
pub fn available(present: bool, what: &str) -> bool {
    if !present {
        let in_ci = std::env::var("CI").is_ok_and(|value| value == "true");
        assert!(!in_ci, "CI must not skip tests, and this one needs {what}");
        let thread = std::thread::current();
        let name = thread.name().unwrap_or("a test");
        // Unlike eprintln!, this is not captured by the test runner.
        let _ = writeln!(std::io::stderr(), "SKIPPED {name}: it needs {what}");
    }
    present
}

pub fn is_root() -> bool {
    // SAFETY: geteuid has no preconditions.
    unsafe { libc::geteuid() == 0 }
}

/// Finds a program on `PATH`.
pub fn which(tool: &str) -> Option<PathBuf> {
    let path = std::env::var_os("PATH")?;
    std::env::split_paths(&path)
        .map(|directory| directory.join(tool))
        .find(|file| file.is_file())
}

/// Skips the test, aloud, unless it runs as root.
#[macro_export]
macro_rules! require_root {
    () => {
        if !$crate::available($crate::is_root(), "root") {
            return;
        }
    };
}

/// Skips the test, aloud, unless a program is on `PATH`.
#[macro_export]
macro_rules! require_tool {
    ($tool:expr) => {
        if !$crate::available($crate::which($tool).is_some(), $tool) {
            return;
        }
    };
}
