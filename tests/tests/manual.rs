//! The commands in the manual run as written.

use std::fs;
use std::os::unix::fs::symlink;
use std::process::Command;

use atomsan_tests::{Process, binary, repository, require_root, require_tool};
use tempfile::TempDir;

/// Runs each line of each `sh` block in turn, in a directory that looks like the checkout.
fn statuses(page: &str) -> Vec<i32> {
    let directory = TempDir::new().unwrap();
    for name in ["examples", "tests"] {
        symlink(repository(name), directory.path().join(name)).unwrap();
    }
    let path = format!(
        "{}:{}",
        binary().parent().unwrap().display(),
        std::env::var("PATH").unwrap()
    );
    let text = fs::read_to_string(repository(page)).unwrap();
    let blocks = text
        .split("```sh\n")
        .skip(1)
        .map(|rest| rest.split("```").next().unwrap());
    let run = |line: &str| {
        let mut shell = Command::new("sh");
        shell
            .args(["-c", line.trim_start_matches("sudo ")])
            .env("PATH", &path)
            .env_remove("SUDO_UID");
        let outcome = Process::spawn(shell.current_dir(&directory)).finish();
        println!("{outcome}");
        outcome.status.code().unwrap()
    };
    // Installing and testing are steps of `.ci/run` themselves.
    let lines = blocks
        .flat_map(str::lines)
        .filter(|line| !line.starts_with("cargo "));
    lines.map(run).collect()
}

#[test]
fn the_readme() {
    assert_eq!(statuses("README.md"), [0, 66]);
}

#[test]
fn a_first_bug() {
    require_root!();
    assert_eq!(statuses("docs/first-bug.md"), [0, 66, 0, 66, 66, 0, 0]);
}

#[test]
fn reading_a_report() {
    assert_eq!(statuses("docs/reports.md"), [66, 66]);
}

#[test]
fn continuous_integration() {
    assert_eq!(statuses("docs/ci.md"), [0, 66, 66, 0, 0, 0, 66]);
}

#[test]
fn hunting() {
    let statuses = statuses("docs/hunting.md");
    assert_eq!(statuses[..4], [0, 66, 66, 66]);
    // Unprovoked, the bug may still fire, or an interleaving that inference never saw.
    assert!(matches!(statuses[4..], [0 | 1 | 66]));
}

#[test]
fn predicting() {
    require_root!();
    assert_eq!(statuses("docs/predicting.md"), [0, 66]);
}

#[test]
fn instrumented_programs() {
    require_tool!("gdb");
    assert_eq!(statuses("docs/instrumented.md"), [0, 66, 66, 0, 66]);
}
