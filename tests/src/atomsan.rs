//! Invoking the binary under test.

use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::OnceLock;

use tempfile::TempDir;

use crate::{Outcome, Process, repository};

/// The binary that `ATOMSAN_BIN` names, or else the checkout's, brought up to date.
pub fn binary() -> &'static Path {
    static BINARY: OnceLock<PathBuf> = OnceLock::new();
    BINARY.get_or_init(|| std::env::var_os("ATOMSAN_BIN").map_or_else(build, PathBuf::from))
}

fn build() -> PathBuf {
    let output = Command::new(env!("CARGO"))
        .args([
            "build",
            "--package",
            "atomsan",
            "--message-format=json-render-diagnostics",
        ])
        .args((!cfg!(debug_assertions)).then_some("--release"))
        .current_dir(repository(""))
        .output()
        .expect("cargo runs");
    assert!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
    let messages = serde_json::Deserializer::from_slice(&output.stdout).into_iter();
    let executable = |message: serde_json::Value| message["executable"].as_str().map(PathBuf::from);
    messages
        .flatten()
        .filter_map(executable)
        .find(|path| path.ends_with("atomsan"))
        .expect("cargo names the binary")
}

/// One `atomsan` command line. Commands that report also get `--output` for the JSON.
pub struct Atomsan {
    command: Command,
    program: Vec<OsString>,
    input: Vec<u8>,
    scratch: TempDir,
}

impl Atomsan {
    pub fn new(subcommand: &str) -> Self {
        Self::through(&[], subcommand)
    }

    /// Starts atomsan by way of another command, such as `["unshare", "--pid", "--fork"]`.
    pub fn through(launcher: &[&str], subcommand: &str) -> Self {
        let scratch = TempDir::new().unwrap();
        let mut words = launcher
            .iter()
            .map(OsStr::new)
            .chain([binary().as_os_str()]);
        let mut command = Command::new(words.next().unwrap());
        command.args(words).arg(subcommand);
        if matches!(subcommand, "run" | "attach" | "check" | "infer" | "cargo") {
            command
                .arg("--output")
                .arg(scratch.path().join("report.json"));
        }
        for inherited in [
            "SUDO_UID",
            "SUDO_GID",
            "SUDO_USER",
            "ATOMSAN_OPTIONS",
            "CLICOLOR_FORCE",
        ] {
            command.env_remove(inherited);
        }
        Self {
            command,
            program: Vec::new(),
            input: Vec::new(),
            scratch,
        }
    }

    pub fn arg(self, arg: impl AsRef<OsStr>) -> Self {
        self.args([arg])
    }

    pub fn args(mut self, args: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Self {
        self.command.args(args);
        self
    }

    pub fn env(mut self, name: &str, value: impl AsRef<OsStr>) -> Self {
        self.command.env(name, value);
        self
    }

    pub fn current_dir(mut self, directory: impl AsRef<Path>) -> Self {
        self.command.current_dir(directory);
        self
    }

    /// Passes `toml` as `--config`.
    pub fn config(self, toml: &str) -> Self {
        self.arg("--config").file("atomsan.toml", toml)
    }

    /// Writes a scratch file and passes its path as the next argument.
    pub fn file(self, name: &str, contents: impl AsRef<[u8]>) -> Self {
        let path = self.scratch.path().join(name);
        std::fs::write(&path, contents).unwrap();
        self.arg(path)
    }

    /// The program to put after `--`.
    pub fn program(self, program: impl AsRef<OsStr>) -> Self {
        self.program_args([program])
    }

    pub fn program_args(mut self, args: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Self {
        self.program
            .extend(args.into_iter().map(|arg| arg.as_ref().to_owned()));
        self
    }

    pub fn stdin(mut self, input: impl AsRef<[u8]>) -> Self {
        self.input = input.as_ref().to_vec();
        self
    }

    pub fn spawn(mut self) -> Process {
        if !self.program.is_empty() {
            self.command.arg("--").args(&self.program);
        }
        let mut process = Process::spawn_in(&mut self.command, self.scratch);
        process.send(&self.input);
        process
    }

    pub fn run(self) -> Outcome {
        self.spawn().finish()
    }
}
