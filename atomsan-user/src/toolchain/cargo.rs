//! Building a Rust package with instrumentation.

use std::ffi::OsString;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use super::Store;

/// Naming the target keeps our flags away from build scripts and procedural macros.
const TARGET: &str = "x86_64-unknown-linux-gnu";
const SUBCOMMANDS: [&str; 6] = ["test", "t", "run", "r", "bench", "nextest"];
const FLAGS: [&str; 10] = [
    "-Zsanitizer=thread",
    "-Zexternal-clangrt",
    // The standard library comes prebuilt, without the sanitizer.
    "-Cunsafe-allow-abi-mismatch=sanitizer",
    "-Cllvm-args=-tsan-instrument-read-before-write",
    // The runtime knows atomic functions and std's locks by their calls, even under --release.
    "-Zinline-mir=no",
    "-Zinline-llvm=no",
    // LLVM gives no hook to a vector access that is masked or over 16 bytes.
    "-Cno-vectorize-loops",
    "-Cno-vectorize-slp",
    "-Cdebuginfo=2",
    "-Cstrip=none",
];

/// The command line that runs `cargo ARGUMENTS` on an instrumented build.
pub fn command(arguments: &[OsString]) -> Result<Vec<OsString>> {
    let chosen = arguments
        .first()
        .and_then(|word| word.to_str()?.strip_prefix('+'));
    let arguments = &arguments[usize::from(chosen.is_some())..];
    ensure!(
        arguments
            .iter()
            .any(|word| SUBCOMMANDS.iter().any(|known| word == known)),
        "`atomsan cargo` checks what Cargo runs; use `atomsan cargo test` or `atomsan cargo run`"
    );
    let cargo = nightly_cargo(chosen)?;
    let linker = Store::open()?.linker_script()?;
    let linker = linker
        .to_str()
        .context("Cargo needs a UTF-8 path for the runtime; set XDG_CACHE_HOME to one")?;
    let flags: Vec<String> = FLAGS
        .map(String::from)
        .into_iter()
        .chain([format!("-Clinker={linker}")])
        .collect();

    let mut command = vec!["env".into(), format!("CARGO_BUILD_TARGET={TARGET}")];
    command.push(setting(
        "RUSTDOCFLAGS",
        inherited("RUSTDOCFLAGS").unwrap_or_default(),
        &flags,
    ));
    let mut config = Vec::new();
    match inherited("RUSTFLAGS") {
        Some(own) => command.extend([setting("RUSTFLAGS", own, &flags)].into_iter().chain(cargo)),
        None => {
            // Cargo adds up the flags of all `target` tables, but then ignores those of `build`.
            let flags = Value::from([build_flags(&cargo), flags].concat());
            command.extend(cargo);
            config.extend([
                "--config".into(),
                format!("target.'cfg(all())'.rustflags={flags}"),
            ]);
        }
    }
    let (before, after) = arguments.split_at(place_for_config(arguments));
    let mut command: Vec<_> = command.into_iter().map(OsString::from).collect();
    command.extend_from_slice(before);
    command.extend(config.into_iter().map(OsString::from));
    command.extend_from_slice(after);
    Ok(command)
}

/// Cargo keeps its `--config` from nextest, which takes the option after its own subcommand.
fn place_for_config(arguments: &[OsString]) -> usize {
    let subcommand_from = |start: usize| {
        let mut rest = arguments.iter().skip(start);
        let found = rest.position(|word| SUBCOMMANDS.iter().any(|known| word == known));
        found.map(|index| start + index)
    };
    let nextest = subcommand_from(0).filter(|&index| arguments[index] == "nextest");
    let run = nextest.and_then(|index| subcommand_from(index + 1));
    run.map_or(0, |index| index + 1)
}

fn output(command: &[String], arguments: &[&str]) -> Option<String> {
    let mut process = Command::new(&command[0]);
    let output = process
        .args(&command[1..])
        .args(arguments)
        .stdin(Stdio::null())
        .output()
        .ok()?;
    output
        .status
        .success()
        .then(|| String::from_utf8_lossy(&output.stdout).into_owned())
}

/// The Cargo of the toolchain that was asked for, or else the active one or `nightly`.
fn nightly_cargo(chosen: Option<&str>) -> Result<Vec<String>> {
    let through_rustup = |toolchain| {
        ["rustup", "run", toolchain, "cargo"]
            .map(String::from)
            .to_vec()
    };
    let candidates = match chosen {
        Some(toolchain) => vec![through_rustup(toolchain)],
        None => vec![vec!["cargo".into()], through_rustup("nightly")],
    };
    let unlocked = std::env::var_os("RUSTC_BOOTSTRAP").is_some_and(|value| value == "1");
    let is_nightly = |version: String| unlocked || version.contains("-nightly");
    let found = candidates
        .into_iter()
        .find(|cargo| output(cargo, &["--version"]).is_some_and(is_nightly));
    found.context("Rust instruments programs only on its nightly toolchain\nTry: rustup toolchain install nightly")
}

/// The flags in the environment, where they override every config file.
fn inherited(variable: &str) -> Option<Vec<String>> {
    let words = |text: String, separators: &[char]| {
        text.split(separators)
            .filter(|word| !word.is_empty())
            .map(String::from)
            .collect()
    };
    let encoded =
        std::env::var(format!("CARGO_ENCODED_{variable}")).map(|text| words(text, &['\x1f']));
    encoded
        .or_else(|_| std::env::var(variable).map(|text| words(text, &[' ', '\t', '\n'])))
        .ok()
}

fn setting(variable: &str, own: Vec<String>, ours: &[String]) -> String {
    format!(
        "CARGO_ENCODED_{variable}={}",
        [&own, ours].concat().join("\x1f")
    )
}

/// `build.rustflags`, unless a `target` table overrides them anyway.
fn build_flags(cargo: &[String]) -> Vec<String> {
    let text = output(
        cargo,
        &["-Zunstable-options", "config", "get", "--format=json"],
    );
    let config: Value = text
        .and_then(|text| serde_json::from_str(&text).ok())
        .unwrap_or_default();
    match &config["build"]["rustflags"] {
        _ if !config["target"][TARGET]["rustflags"].is_null() => Vec::new(),
        Value::String(flags) => flags.split_whitespace().map(String::from).collect(),
        flags => serde_json::from_value(flags.clone()).unwrap_or_default(),
    }
}
