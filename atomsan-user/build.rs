//! Builds the runtime and leaves it in `OUT_DIR`, so that the one binary can carry it everywhere.
//!
//! Stable cargo cannot depend on another crate's object file, hence the second cargo.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

const OBJECT: &str = "atomsan_rt.o";
const TARGET: &str = "x86_64-unknown-linux-gnu";
/// The crates that the runtime depends on.
const PARTS: [&str; 3] = ["atomsan-common", "atomsan-engine", "atomsan-shadow"];
/// One object with no unwinder of its own.
const PROFILE: [&str; 4] = [
    "inherits='release'",
    "lto='fat'",
    "codegen-units=1",
    "panic='abort'",
];
/// Flags meant for this build (lints, coverage, a native CPU) must not end up in users' programs.
const NOT_INHERITED: [&str; 4] = [
    "RUSTFLAGS",
    "CARGO_ENCODED_RUSTFLAGS",
    "RUSTC_WORKSPACE_WRAPPER",
    "CARGO_BUILD_RUSTFLAGS",
];

fn main() {
    let (runtime, out) = (path_from("DEP_ATOMSAN_RT_ROOT"), path_from("OUT_DIR"));
    let parts = PARTS.map(|name| beside(&runtime, name));
    for directory in parts.iter().chain([&runtime]) {
        watch(&directory.join("src"));
        watch(&directory.join("Cargo.toml"));
    }
    let forwarders = runtime.join("libtsan.c");
    watch(&forwarders);
    // Above `PROFILE/build/CRATE/out`, so that every profile shares one build of the runtime.
    let mut scratch = out.ancestors().nth(4).unwrap_or(&out).join("runtime");
    // Cargo keeps the original manifest in every crate that it has packaged.
    if runtime.join("Cargo.toml.orig").exists() {
        scratch.push(env!("CARGO_PKG_VERSION"));
        compile_packaged(&runtime, &parts, &out.join("workspace"), &scratch);
    } else {
        let manifest = runtime.with_file_name("Cargo.toml");
        watch(&manifest);
        watch(&manifest.with_extension("lock"));
        run(&mut cargo(&manifest, &scratch));
    }
    let object = out.join(OBJECT);
    fs::copy(scratch.join(OBJECT), &object).expect("copying the runtime's object");
    link_shared(&object, &forwarders, &out.join("libatomsan_rt.so"));
}

fn watch(path: &Path) {
    println!("cargo::rerun-if-changed={}", path.display());
}

/// A registry's directories have the version in their names. A checkout's do not, nor need a vendor's.
fn beside(runtime: &Path, name: &str) -> PathBuf {
    let versioned = runtime.with_file_name(format!("{name}-{}", env!("CARGO_PKG_VERSION")));
    match versioned.exists() {
        true => versioned,
        false => runtime.with_file_name(name),
    }
}

/// Downloaded crates are in no workspace and must not be written to, so this makes one in `directory`.
fn compile_packaged(runtime: &Path, parts: &[PathBuf], directory: &Path, scratch: &Path) {
    let mut text = format!(
        "[workspace]\n[package]\nname = 'runtime'\nedition = '2024'\n[lib]\npath = 'unused.rs'\n\
         [dependencies]\natomsan-rt.path = {runtime:?}\n[patch.crates-io]\n"
    );
    for (name, path) in PARTS.iter().zip(parts) {
        text += &format!("{name}.path = {path:?}\n");
    }
    let (manifest, lock) = (directory.join("Cargo.toml"), directory.join("Cargo.lock"));
    fs::create_dir_all(directory)
        .and_then(|()| fs::write(&manifest, text))
        .expect("writing the runtime's manifest");
    let locked = fs::read(path_from("CARGO_MANIFEST_DIR").join("Cargo.lock"));
    let is_built = locked
        .and_then(|versions| fs::write(&lock, versions))
        .is_ok()
        && cargo(&manifest, scratch)
            .status()
            .is_ok_and(|it| it.success());
    if !is_built {
        // The locked versions may be out of reach, but those that this build has fetched are here.
        let _ = fs::remove_file(lock);
        run(cargo(&manifest, scratch).env("CARGO_NET_OFFLINE", "true"));
    }
}

fn path_from(variable: &str) -> PathBuf {
    env::var_os(variable)
        .unwrap_or_else(|| panic!("cargo sets {variable}"))
        .into()
}

/// The command that makes one object with all its Rust dependencies inside, and none of their symbols visible.
fn cargo(manifest: &Path, scratch: &Path) -> Command {
    let object = scratch.join(OBJECT);
    let mut cargo = Command::new(path_from("CARGO"));
    for variable in NOT_INHERITED {
        cargo.env_remove(variable);
    }
    cargo
        .args([
            "rustc",
            "--package",
            "atomsan-rt",
            "--profile",
            "runtime",
            "--manifest-path",
        ])
        .arg(manifest);
    cargo.args(PROFILE.map(|setting| format!("--config=profile.runtime.{setting}")));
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
    cargo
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
