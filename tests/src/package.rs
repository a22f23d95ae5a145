//! Cargo packages under `tests/programs`, built away from the checkout.

use std::path::Path;
use std::process::Command;

use tempfile::TempDir;

use crate::{Atomsan, Process, available, repository};

/// A copy of a package, with a target directory of its own.
pub struct Package(TempDir);

impl Package {
    /// Copies `tests/programs/DIRECTORY/package`, if there is a nightly toolchain to build it.
    pub fn copy(directory: &str) -> Option<Self> {
        let nightly = Command::new("rustup")
            .args(["run", "nightly", "rustc", "-V"])
            .output();
        if !available(nightly.is_ok_and(|it| it.status.success()), "Rust nightly") {
            return None;
        }
        let copy = TempDir::new().expect("a temporary directory");
        let source = repository(&format!("tests/programs/{directory}/package/."));
        Process::spawn(Command::new("cp").arg("-r").arg(source).arg(copy.path()))
            .finish()
            .assert_code(0);
        Some(Self(copy))
    }

    pub fn path(&self) -> &Path {
        self.0.path()
    }

    /// `atomsan cargo`, in the package.
    pub fn cargo(&self) -> Atomsan {
        Atomsan::new("cargo")
            .current_dir(self.path())
            .env("CARGO_TARGET_DIR", self.path().join("target"))
    }
}
