//! The tracer, on real probes.

mod blind_spots;
mod cases;
mod commands;
mod copies;
mod hunt;
mod instructions;
mod memory;
mod processes;
mod reports;
mod safety;
mod watch;

use std::collections::BTreeSet;

use atomsan_tests::{Atomsan, Build, Outcome, Process, repository};
use serde_json::Value;

fn build(source: &str) -> Build {
    Build::new(format!("tracer/{source}"))
}

fn run(atomic: &str) -> Atomsan {
    Atomsan::new("run").args(["--atomic", atomic])
}

/// For a program that [`assert_cases`] judges.
fn every_case() -> Atomsan {
    run("bug_*").args(["--atomic", "ok_*"])
}

fn check(name: &str, builds: impl IntoIterator<Item = Build>) {
    for build in builds {
        assert_cases(&every_case().program(build.compile().path()).run(), name);
    }
}

fn attach_to(pid: i32, atomic: &str) -> Atomsan {
    Atomsan::new("attach").args(["--pid", &pid.to_string(), "--atomic", atomic])
}

/// Returns once the probes are live.
fn attached(atomsan: Atomsan) -> Process {
    let mut atomsan = atomsan.spawn();
    atomsan.wait_for_stderr("attached to");
    atomsan
}

/// Stops atomsan, so that the target's next steps are sure to come before its reaction.
fn suspend(atomsan: &mut Process) {
    atomsan.signal(libc::SIGSTOP);
    let stat = format!("/proc/{}/stat", atomsan.pid());
    atomsan.wait_until("its stop", |_| {
        std::fs::read_to_string(&stat).unwrap().contains(") T ")
    });
}

/// Starts a program that calls `step_ready`, and waits for that.
fn ready(command: &mut std::process::Command) -> Process {
    let mut target = Process::spawn(command);
    target.wait_for_stdout("ready");
    target
}

/// Attaches, lets the target do one round and exit, and returns atomsan's outcome.
fn one_round(mut target: Process, atomsan: Atomsan) -> Outcome {
    let atomsan = attached(atomsan);
    target.send("\n");
    target.finish().assert_code(0);
    atomsan.finish()
}

fn source(name: &str) -> String {
    std::fs::read_to_string(repository("tests/programs/tracer").join(name)).unwrap()
}

/// The line of a test program that has `/* mark */` on it.
fn line_of(name: &str, mark: &str) -> usize {
    let mark = format!("/* {mark} */");
    source(name)
        .lines()
        .position(|line| line.contains(&mark))
        .unwrap()
        + 1
}

/// The events of a violation's cycle, in order.
fn sites(violation: &Value) -> Vec<&Value> {
    let edges = violation["cycle"].as_array().unwrap().iter();
    edges
        .flat_map(|edge| [&edge["from"], &edge["to"]])
        .collect()
}

/// Every `bug_*` function of the source is blamed, and every `ok_*` one ran and is on no cycle.
#[track_caller]
fn assert_cases(outcome: &Outcome, name: &str) {
    let text = source(name);
    let words = || text.split(|c: char| !c.is_alphanumeric() && c != '_');
    let named = |prefix| {
        words()
            .filter(move |word| word.starts_with(prefix))
            .collect::<BTreeSet<_>>()
    };
    let last_part = |name: &'_ str| name.rsplit("::").next().unwrap().to_owned();
    let blamed: Vec<_> = outcome.blamed().into_iter().map(last_part).collect();
    assert_eq!(
        blamed.iter().map(String::as_str).collect::<BTreeSet<_>>(),
        named("bug_"),
        "{outcome}"
    );
    assert_eq!(blamed.len(), outcome.violations().len(), "{outcome}");
    let coverage = outcome.report()["coverage"].as_array().unwrap();
    let ran = coverage.iter().filter(|it| it["runs"] != 0);
    let ran: Vec<_> = ran
        .map(|it| last_part(it["transaction"].as_str().unwrap()))
        .collect();
    for correct in named("ok_") {
        assert!(
            ran.iter().any(|it| it == correct),
            "{correct} never ran in {outcome}"
        );
    }
}
