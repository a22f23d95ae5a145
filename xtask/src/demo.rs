//! `cargo xtask demo`: catch the bug in `examples/bank.c`, and pass its fixed twin.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Result, ensure};

use crate::{shell, tools};

const VIOLATION: i32 = 66;

#[derive(clap::Args)]
pub struct Args {
    /// Use this binary, such as an installed one, instead of building the checkout's
    #[arg(long, value_name = "PATH")]
    atomsan: Option<PathBuf>,
}

pub fn run(args: Args) -> Result<()> {
    tools::require(&[("cc", "gcc")])?;
    let atomsan = args
        .atomsan
        .map_or_else(shell::atomsan, |path| Ok(std::path::absolute(path)?))?;
    let demo = Demo {
        atomsan,
        directory: shell::work_directory("demo")?,
    };

    eprintln!("\n# Built with `atomsan cc`, every memory access is checked.");
    demo.check("bank", &["atomsan", "cc"], VIOLATION)?;
    eprintln!("\n# The fixed twin holds its lock from the check to the debit.");
    demo.check("bank_fixed", &["atomsan", "cc"], 0)?;
    if demo.can_trace() {
        eprintln!("\n# The same bug in an ordinary build, seen through eBPF probes.");
        demo.check("bank", &["cc"], VIOLATION)?;
    } else {
        eprintln!("\n# With root, atomsan also finds it in an ordinary build:");
        eprintln!("#   cc -g -O2 -pthread examples/bank.c -o bank");
        eprintln!(
            "#   sudo {} run --atomic withdraw -- ./bank",
            demo.atomsan.display()
        );
    }
    Ok(())
}

struct Demo {
    atomsan: PathBuf,
    directory: PathBuf,
}

impl Demo {
    fn check(&self, example: &str, compiler: &[&str], expected: i32) -> Result<()> {
        let source = format!("examples/{example}.c");
        let program = self.directory.join(example);
        let program = program
            .strip_prefix(shell::root())
            .unwrap_or(&program)
            .to_string_lossy();
        shell::run(
            &mut self.shown(
                &[
                    compiler,
                    &["-g", "-O2", "-pthread", &source, "-o", &program],
                ]
                .concat(),
            ),
        )?;
        let status = self
            .shown(&["atomsan", "run", "--atomic", "withdraw", "--", &program])
            .status()?;
        ensure!(
            status.code() == Some(expected),
            "expected status {expected} for {source}, got {status}"
        );
        Ok(())
    }

    /// Prints the command as the user would type it.
    fn shown(&self, words: &[&str]) -> Command {
        eprintln!("$ {}", words.join(" "));
        let program = if words[0] == "atomsan" {
            &self.atomsan
        } else {
            Path::new(words[0])
        };
        let mut command = Command::new(program);
        command.args(&words[1..]).current_dir(shell::root());
        command
    }

    /// Root in a container often may not load probes.
    fn can_trace(&self) -> bool {
        const CAP_SYS_ADMIN: u32 = 21;
        let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
        let effective = status.lines().find_map(|line| line.strip_prefix("CapEff:"));
        let effective = effective.and_then(|hex| u64::from_str_radix(hex.trim(), 16).ok());
        effective.is_some_and(|bits| bits & (1 << CAP_SYS_ADMIN) != 0)
    }
}
