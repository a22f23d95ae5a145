//! `atomsan manual`: man pages and shell completions, laid out as under /usr/share.

use std::fs;
use std::path::Path;
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap_complete::Shell;

use crate::cli::{self, ManualArgs};

const COMPLETIONS: [(Shell, &str, &str); 3] = [
    (Shell::Bash, "bash-completion/completions", "atomsan"),
    (Shell::Zsh, "zsh/vendor-completions", "_atomsan"),
    (Shell::Fish, "fish/vendor_completions.d", "atomsan.fish"),
];

pub fn execute(ManualArgs { directory }: ManualArgs) -> Result<ExitCode> {
    write_all(&directory).with_context(|| format!("cannot write to {}", directory.display()))?;
    Ok(ExitCode::SUCCESS)
}

fn write_all(share: &Path) -> std::io::Result<()> {
    let man = share.join("man/man1");
    fs::create_dir_all(&man)?;
    clap_mangen::generate_to(cli::grammar(), man)?;
    for (shell, directory, name) in COMPLETIONS {
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut cli::grammar(), "atomsan", &mut script);
        fs::create_dir_all(share.join(directory))?;
        fs::write(share.join(directory).join(name), script)?;
    }
    Ok(())
}
