//! Builds the runtime and leaves it in `OUT_DIR`, so that the one binary can carry it everywhere.
//!
//! Stable cargo cannot depend on another crate's object file, hence the second cargo.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

const TARGET: &str = "x86_64-unknown-linux-gnu";
const SOURCES: [&str; 6] = [
    "atomsan-rt",
    "atomsan-shadow/src",
    "atomsan-engine/src",
    "atomsan-common",
    "Cargo.toml",
    "Cargo.lock",
];
/// Flags meant for this build (lints, coverage, a native CPU) must not end up in users' programs.
const NOT_INHERITED: [&str; 4] = [
    "RUSTFLAGS",
    "CARGO_ENCODED_RUSTFLAGS",
    "RUSTC_WORKSPACE_WRAPPER",
    "CARGO_BUILD_RUSTFLAGS",
];

fn main() {
    let workspace = path_from("CARGO_MANIFEST_DIR").join("..");
    let out = path_from("OUT_DIR");
    for source in SOURCES {
        println!(
            "cargo::rerun-if-changed={}",
            workspace.join(source).display()
        );
    }
    // Above `PROFILE/build/CRATE/out`, so that every profile shares one build of the runtime.
    let scratch = out.ancestors().nth(4).unwrap_or(&out).join("runtime");
    let object = out.join("atomsan_rt.o");
    fs::copy(compile(&workspace, &scratch), &object).expect("copying the runtime's object");
    link_shared(
        &object,
        &workspace.join("atomsan-rt/libtsan.c"),
        &out.join("libatomsan_rt.so"),
    );
}

fn path_from(variable: &str) -> PathBuf {
    env::var_os(variable)
        .unwrap_or_else(|| panic!("cargo sets {variable}"))
        .into()
}

/// One object with all its Rust dependencies inside, and none of their symbols visible.
fn compile(workspace: &Path, scratch: &Path) -> PathBuf {
    let object = scratch.join("atomsan_rt.o");
    let mut cargo = Command::new(path_from("CARGO"));
    for variable in NOT_INHERITED {
        cargo.env_remove(variable);
    }
    cargo
        .current_dir(workspace)
        .args(["rustc", "--package", "atomsan-rt", "--profile", "runtime"]);
    cargo
        .args([
            "--crate-type",
            "staticlib",
            "--target",
            TARGET,
            "--target-dir",
        ])
        .arg(scratch);
    // Exceptions and thread cancellation unwind through the interceptors.
    cargo
        .args(["--", "-Cforce-unwind-tables=yes", "--emit"])
        .arg(format!("obj={}", object.display()));
    run(&mut cargo);
    object
}

/// Named like gcc's runtime, to stand in for it.
fn link_shared(object: &Path, forwarders: &Path, library: &Path) {
    let mut linker = Command::new(env::var_os("RUSTC_LINKER").unwrap_or_else(|| "cc".into()));
    linker.args([
        "-shared",
        "-fPIC",
        "-O2",
        "-fexceptions",
        "-fno-builtin",
        "-Wl,-soname,libtsan.so.2,--gc-sections,-z,now,-z,defs,-z,nodelete,-Bsymbolic-functions",
    ]);
    run(linker
        .arg("-o")
        .arg(library)
        .args([object, forwarders])
        // A program may count on libtsan to load these.
        .args(["-Wl,--no-as-needed", "-lm", "-lgcc_s", "-lpthread", "-ldl"]));
}

fn run(command: &mut Command) {
    let status = command
        .status()
        .unwrap_or_else(|error| panic!("cannot start {command:?}: {error}"));
    assert!(status.success(), "{command:?} failed");
}
