//! Building a Rust package with instrumentation.

use std::ffi::{OsStr, OsString};
use std::fs;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use super::{Store, sync_only};

/// Naming the target keeps our flags away from build scripts and procedural macros.
const TARGET: &str = "x86_64-unknown-linux-gnu";
/// Those that run something.
const SUBCOMMANDS: [&str; 6] = ["test", "t", "run", "r", "bench", "nextest"];
const TEST_TARGETS: [&str; 5] = ["--tests", "--test", "--lib", "--all-targets", "--doc"];
/// A shell script that adds to the file `$0` its directory, the number of its arguments, those
/// arguments, the environment that it was given, and an empty field. A NUL ends each field.
const NOTE_INVOCATION: &str =
    r#"{ printf '%s\0' "$PWD" "$#" "$@"; cat /proc/$$/environ; printf '\0'; } >> "$0""#;
const MAX_SCRIPT: usize = 120 << 10;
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

/// Which accesses get a hook.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hooks {
    All,
    SyncOnly,
}

/// The command line that runs `cargo ARGUMENTS` on an instrumented build, which must run a program.
pub fn command(arguments: &[OsString], hooks: Hooks) -> Result<Vec<OsString>> {
    ensure!(
        arguments.iter().any(|word| is_one_of(word, &SUBCOMMANDS)),
        "`atomsan cargo` checks what Cargo runs; use `atomsan cargo test`, `atomsan cargo run` or `atomsan cargo infer`, \
         or `atomsan cargo build` to only build"
    );
    instrumented(arguments, hooks)
}

/// The command line that runs any `cargo ARGUMENTS` with instrumentation.
pub fn instrumented(arguments: &[OsString], hooks: Hooks) -> Result<Vec<OsString>> {
    let chosen = arguments
        .first()
        .and_then(|word| word.to_str()?.strip_prefix('+'));
    let arguments = &arguments[usize::from(chosen.is_some())..];
    let cargo = nightly_cargo(chosen)?;
    let linker = Store::open()?.linker_script()?;
    let linker = linker
        .to_str()
        .context("Cargo needs a UTF-8 path for the runtime; set XDG_CACHE_HOME to one")?;
    let flags: Vec<String> = FLAGS
        .map(String::from)
        .into_iter()
        .chain([format!("-Clinker={linker}")])
        .chain(
            (hooks == Hooks::SyncOnly)
                .then(sync_only::rustc_flags)
                .into_iter()
                .flatten(),
        )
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

/// The arguments of `atomsan cargo infer`, with the subcommand that they imply if they have none.
pub fn with_subcommand(mut arguments: Vec<OsString>) -> Vec<OsString> {
    let position = usize::from(
        arguments
            .first()
            .is_some_and(|word| word.as_bytes().starts_with(b"+")),
    );
    if !arguments
        .get(position)
        .is_some_and(|word| is_one_of(word, &SUBCOMMANDS))
    {
        let tests = has_flag(&arguments, &TEST_TARGETS);
        arguments.insert(position, if tests { "test" } else { "run" }.into());
    }
    arguments
}

fn is_one_of(word: &OsStr, known: &[&str]) -> bool {
    known.iter().any(|known| word == *known)
}

/// Whether Cargo itself, and not the program, is given one of `flags`.
fn has_flag(arguments: &[OsString], flags: &[&str]) -> bool {
    let own = arguments.iter().take_while(|word| *word != "--");
    own.filter_map(|word| word.to_str()?.split('=').next())
        .any(|flag| flags.contains(&flag))
}

/// Builds now, and gives a command that runs what `cargo ARGUMENTS` would, without Cargo's
/// start-up. Cargo is given a runner that only writes down how each program would be started.
pub fn build_once(arguments: &[OsString], hooks: Hooks) -> Result<Vec<OsString>> {
    let through_cargo = command(arguments, hooks)?;
    let subcommand = arguments.iter().find(|word| is_one_of(word, &SUBCOMMANDS));
    // A doctest's program is gone once Cargo has ended, and nextest has its own way to start tests.
    let is_lasting = match subcommand.and_then(|word| word.to_str()) {
        Some("run" | "r") => true,
        Some("test" | "t") => {
            has_flag(arguments, &TEST_TARGETS) && !has_flag(arguments, &["--doc"])
        }
        _ => false,
    };
    if !is_lasting || has_own_runner(arguments)? {
        return Ok(through_cargo);
    }
    let notes = tempfile::NamedTempFile::new()?;
    let path = notes
        .path()
        .to_str()
        .context("Cargo needs a UTF-8 path for a temporary file; set TMPDIR to one")?;
    let runner = Value::from(vec!["/bin/sh", "-c", NOTE_INVOCATION, path]);
    let (toolchain, rest) =
        arguments.split_at(usize::from(arguments[0].as_bytes().starts_with(b"+")));
    let setting = [
        "--config".into(),
        format!("target.{TARGET}.runner={runner}").into(),
    ];
    let noting = command(&[toolchain, &setting, rest].concat(), hooks)?;
    let status = Command::new(&noting[0])
        .args(&noting[1..])
        .stdin(Stdio::null())
        .status();
    ensure!(
        status.context("cannot start Cargo")?.success(),
        "Cargo could not build the package"
    );
    let mut invocations = invocations(&fs::read(path)?);
    ensure!(
        !invocations.is_empty(),
        "Cargo found nothing to run; choose a target, as with --bin or --tests"
    );
    if invocations.len() == 1 {
        return Ok(invocations.remove(0));
    }
    // Like `cargo test --no-fail-fast`.
    let mut script = b"status=0".to_vec();
    for words in invocations {
        let line = shlex::bytes::try_join(words.iter().map(|word| word.as_bytes()))?;
        script.extend([b"\n", &*line, b" || status=$?"].concat());
    }
    script.extend(b"\nexit $status");
    // One argument may have no more than 128 KiB, which the tests of a large workspace exceed.
    if script.len() > MAX_SCRIPT {
        return Ok(through_cargo);
    }
    Ok(vec![
        "/bin/sh".into(),
        "-c".into(),
        OsString::from_vec(script),
    ])
}

/// The `env` command for each program in what [`NOTE_INVOCATION`] wrote.
fn invocations(notes: &[u8]) -> Vec<Vec<OsString>> {
    let ours: Vec<_> = std::env::vars_os()
        .map(|(name, value)| [name.as_bytes(), value.as_bytes()].join(&b'='))
        .collect();
    let mut fields = notes.split(|&byte| byte == 0).map(OsStr::from_bytes);
    let next = || {
        let (directory, count) = (fields.next()?, fields.next()?.to_str()?.parse().ok()?);
        let program: Vec<_> = fields.by_ref().take(count).collect();
        let variables = fields.by_ref().take_while(|field| !field.is_empty());
        let added = variables.filter(|variable| !ours.iter().any(|it| it == variable.as_bytes()));
        let start = ["env".as_ref(), "-C".as_ref(), directory];
        Some(
            start
                .into_iter()
                .chain(added)
                .chain(program)
                .map(OsStr::to_owned)
                .collect(),
        )
    };
    std::iter::from_fn(next).collect()
}

/// Whether the user has Cargo start programs through another, which ours would displace.
fn has_own_runner(arguments: &[OsString]) -> Result<bool> {
    let chosen = arguments[0]
        .to_str()
        .and_then(|word| word.strip_prefix('+'));
    let config = config(&nightly_cargo(chosen)?);
    let mut tables = config["target"].as_object().into_iter().flatten();
    let variable = format!(
        "CARGO_TARGET_{}_RUNNER",
        TARGET.to_uppercase().replace('-', "_")
    );
    Ok(tables.any(|(_, table)| !table["runner"].is_null())
        || std::env::var_os(variable).is_some()
        || has_flag(arguments, &["--config"]))
}

/// Cargo keeps its `--config` from nextest, which takes the option after its own subcommand.
fn place_for_config(arguments: &[OsString]) -> usize {
    let subcommand_from = |start: usize| {
        let mut rest = arguments.iter().skip(start);
        let found = rest.position(|word| is_one_of(word, &SUBCOMMANDS));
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

fn config(cargo: &[String]) -> Value {
    let text = output(
        cargo,
        &["-Zunstable-options", "config", "get", "--format=json"],
    );
    text.and_then(|text| serde_json::from_str(&text).ok())
        .unwrap_or_default()
}

/// `build.rustflags`, unless a `target` table overrides them anyway.
fn build_flags(cargo: &[String]) -> Vec<String> {
    let config = config(cargo);
    match &config["build"]["rustflags"] {
        _ if !config["target"][TARGET]["rustflags"].is_null() => Vec::new(),
        Value::String(flags) => flags.split_whitespace().map(String::from).collect(),
        flags => serde_json::from_value(flags.clone()).unwrap_or_default(),
    }
}
