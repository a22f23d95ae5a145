//! Builds the probes. The object is checked in, so that users need none of this toolchain.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::{shell, tools};

const OBJECT: &str = "atomsan-user/src/tracer/kernel/probes.bpf.o";
/// `sha256sum` of the object and its sources. Git keeps no modification times to compare.
const CHECKSUMS: &str = "atomsan-user/src/tracer/kernel/probes.sha256";
const TARGET: &str = "bpfel-unknown-none";
/// Its LLVM must be the compiler's.
const LINKER_VERSION: &str = "0.10.3";
/// Debian's compiler comes with the sources of `core`, which this target has to build.
const DEBIAN_TOOLCHAIN: [tools::Tool; 3] = [
    ("/usr/bin/cargo", "cargo-web"),
    ("/usr/bin/rustc", "rustc-web"),
    ("/usr/lib/rustlib/src/rust/library", "rust-web-src"),
];

pub fn run() -> Result<()> {
    let sysroot = shell::output(Command::new("rustc").args(["--print", "sysroot"]))?;
    let sysroot = Path::new(sysroot.trim());
    let toolchain = toolchain_with_sources(sysroot)?;
    install_linker()?;
    let directory = shell::work_directory("ebpf")?;
    shell::run(
        Command::new(toolchain.join("bin/cargo"))
            .current_dir(shell::root().join("atomsan-ebpf"))
            .args(["build", "--release", "-Zbuild-std=core", "--target", TARGET])
            .env("CARGO_TARGET_DIR", &directory)
            .env("CARGO_ENCODED_RUSTFLAGS", flags(&toolchain).join("\x1f"))
            .env("RUSTC", toolchain.join("bin/rustc"))
            .env("RUSTC_BOOTSTRAP", "1")
            // The linker borrows the LLVM of the toolchain that built it.
            .env("LD_LIBRARY_PATH", sysroot.join("lib")),
    )?;
    let object = fs::read(directory.join(TARGET).join("release/atomsan-ebpf"))?;
    ensure!(
        !names_a_path(&object),
        "the object names a path of this machine"
    );
    fs::write(shell::root().join(OBJECT), object)?;
    fs::write(shell::root().join(CHECKSUMS), checksums()?)?;
    println!("wrote {OBJECT}");
    Ok(())
}

fn toolchain_with_sources(sysroot: &Path) -> Result<PathBuf> {
    if sysroot.join("lib/rustlib/src/rust/library").exists() {
        return Ok(sysroot.into());
    }
    tools::require(&DEBIAN_TOOLCHAIN).context(
        "the probes need the standard library's sources: run `rustup component add rust-src`, \
         or install Debian's compiler",
    )?;
    Ok("/usr".into())
}

fn install_linker() -> Result<()> {
    if tools::is_present("bpf-linker") {
        return Ok(());
    }
    let install = [
        "install",
        "--locked",
        "bpf-linker",
        "--version",
        LINKER_VERSION,
    ];
    shell::run(shell::cargo().args(install))?;
    ensure!(
        tools::is_present("bpf-linker"),
        "bpf-linker is installed but not on PATH; add Cargo's bin directory (~/.cargo/bin)"
    );
    Ok(())
}

fn flags(toolchain: &Path) -> Vec<String> {
    // v3 has the atomic add that returns a value.
    let mut flags = vec!["-Ctarget-cpu=v3".to_owned()];
    let home = std::env::home_dir().unwrap_or_default();
    let cargo_home = std::env::var_os("CARGO_HOME").map_or(home.join(".cargo"), PathBuf::from);
    for prefix in [toolchain, &cargo_home, shell::root()] {
        flags.push(format!("--remap-path-prefix={}=.", prefix.display()));
    }
    flags
}

/// Whether any string in the object is an absolute path, or a path into Cargo's registry.
fn names_a_path(object: &[u8]) -> bool {
    let text = String::from_utf8_lossy(object);
    let root = shell::root().to_string_lossy();
    let signs = ["/home/", "/root/", "/tmp/", "/usr/", "registry/", &root];
    signs.iter().any(|sign| text.contains(sign))
}

fn checksums() -> Result<String> {
    let mut files = Vec::from(
        [
            OBJECT,
            "atomsan-common/src/probe.rs",
            "atomsan-ebpf/Cargo.lock",
            "atomsan-ebpf/Cargo.toml",
        ]
        .map(PathBuf::from),
    );
    let sources = Path::new("atomsan-ebpf/src");
    for entry in fs::read_dir(shell::root().join(sources))? {
        files.push(sources.join(entry?.file_name()));
    }
    files.sort();
    shell::output(
        Command::new("sha256sum")
            .current_dir(shell::root())
            .args(files),
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_checked_in_probes_were_built_from_these_sources() {
        let recorded = fs::read_to_string(shell::root().join(CHECKSUMS)).unwrap();
        assert_eq!(
            recorded,
            checksums().unwrap(),
            "run `cargo xtask build-ebpf`"
        );
    }

    #[test]
    fn the_checked_in_probes_name_no_machine_path() {
        assert!(names_a_path(b"\0/home/me/src/main.rs\0"));
        assert!(!names_a_path(
            &fs::read(shell::root().join(OBJECT)).unwrap()
        ));
    }
}
