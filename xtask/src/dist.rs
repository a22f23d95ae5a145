//! `cargo xtask dist`: a .deb and a tarball of the same files.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};

use crate::{shell, tools};

const VERSION: &str = env!("CARGO_PKG_VERSION");

pub fn run() -> Result<()> {
    tools::require(&[
        ("dpkg-deb", "dpkg"),
        ("tar", "tar"),
        ("gzip", "gzip"),
        ("objdump", "binutils"),
    ])?;
    let atomsan = shell::build_release("atomsan")?;
    let dist = shell::work_directory("dist")?;
    let stage = tempfile::tempdir()?;
    let prefix = stage.path().join("usr");
    lay_out(&atomsan, &prefix)?;

    let name = format!("atomsan-{VERSION}-x86_64-linux");
    let tarball = dist.join(format!("{name}.tar.gz"));
    shell::run(
        Command::new("tar")
            .args([
                "--create",
                "--gzip",
                "--owner=0",
                "--group=0",
                "--numeric-owner",
                "--sort=name",
            ])
            .arg(format!("--transform=s,^usr,{name},"))
            .arg("--file")
            .arg(&tarball)
            .arg("usr")
            .current_dir(&stage),
    )?;

    let package = dist.join(format!("atomsan_{VERSION}_amd64.deb"));
    fs::create_dir(stage.path().join("DEBIAN"))?;
    fs::write(stage.path().join("DEBIAN/control"), control(&atomsan)?)?;
    open_to_all(stage.path())?;
    shell::output(
        Command::new("dpkg-deb")
            .args(["--root-owner-group", "--build"])
            .arg(stage.path())
            .arg(&package),
    )?;

    println!("{}\n{}", package.display(), tarball.display());
    Ok(())
}

/// Fills an installation prefix.
fn lay_out(atomsan: &Path, prefix: &Path) -> Result<()> {
    let copy = |sources: &[&Path], directory: &str| {
        fs::create_dir_all(prefix.join(directory))?;
        let mut cp = Command::new("cp");
        shell::run(
            cp.arg("--recursive")
                .args(sources)
                .arg(prefix.join(directory))
                .current_dir(shell::root()),
        )
    };
    for name in ["atomsan", "atomsan-cc", "atomsan-cxx"] {
        copy(&[&atomsan.with_file_name(name)], "bin")?;
        shell::run(Command::new("strip").arg(prefix.join("bin").join(name)))?;
    }
    std::os::unix::fs::symlink("atomsan-cxx", prefix.join("bin/atomsan-c++"))?;
    copy(&[Path::new("include/atomsan.h")], "include")?;
    let documents = [
        "README.md",
        "CONTRIBUTING.md",
        "LICENSE-MIT",
        "LICENSE-APACHE",
        "docs",
        "examples",
    ];
    copy(&documents.map(Path::new), "share/doc/atomsan")?;
    shell::run(
        Command::new(atomsan)
            .arg("manual")
            .arg(prefix.join("share")),
    )?;
    shell::run(
        Command::new("gzip")
            .args(["-9", "--no-name", "--recursive"])
            .arg(prefix.join("share/man")),
    )?;
    open_to_all(prefix)
}

/// Undoes the builder's umask.
fn open_to_all(directory: &Path) -> Result<()> {
    shell::run(
        Command::new("chmod")
            .args(["--recursive", "u=rwX,go=rX"])
            .arg(directory),
    )
}

fn control(atomsan: &Path) -> Result<String> {
    let headers = shell::output(
        Command::new("objdump")
            .arg("--private-headers")
            .arg(atomsan),
    )?;
    let minor = |word: &str| word.strip_prefix("GLIBC_2.")?.parse::<u32>().ok();
    let glibc = headers
        .split_whitespace()
        .filter_map(minor)
        .max()
        .context("no glibc version in the binary")?;
    Ok(format!(
        "Package: atomsan
Version: {VERSION}
Architecture: amd64
Maintainer: The atomsan contributors
Section: devel
Priority: optional
Depends: libc6 (>= 2.{glibc}), libgcc-s1
Recommends: gcc | clang, curl
Description: finds atomicity violations in running C, C++ and Rust programs
 Reports code that should run as one step but was interleaved with another
 thread, through eBPF probes, compiler instrumentation or trace files.
"
    ))
}
