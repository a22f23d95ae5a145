//! `attach` with nothing but a pid, `--budget`, and `--predict` for every source of events.

use std::fs;
use std::time::{Duration, Instant};

use atomsan_tests::{Atomsan, Outcome, Process, Program, breakpoints, eventually, require_root};
use serde_json::Value;

use crate::{attach_to, attached, build, line_of, one_round, ready, run};

fn hunt(target: &Process) -> Atomsan {
    Atomsan::new("attach").args(["--pid", &target.pid().to_string()])
}

fn serve_one(target: &mut Process) {
    let rounds = target.stdout().lines().count();
    target.send("\n");
    target.wait_until("a round", |target| target.stdout().lines().count() > rounds);
}

/// Sends requests until a candidate has probes and has had time to run, then detaches.
fn hunt_through_requests(target: &mut Process, atomsan: Atomsan) -> Outcome {
    let mut atomsan = attached(atomsan);
    let on_locks = breakpoints(target.pid());
    atomsan.wait_until("probes on a candidate", |_| {
        serve_one(target);
        breakpoints(target.pid()) > on_locks
    });
    let start = Instant::now();
    while start.elapsed() < Duration::from_secs(1) {
        serve_one(target);
    }
    atomsan.signal(libc::SIGINT);
    atomsan.finish()
}

fn possible(outcome: &Outcome) -> Vec<&str> {
    let findings = outcome.report()["possible"].as_array().unwrap().iter();
    findings.map(|it| it["blamed"].as_str().unwrap()).collect()
}

fn service(mode: &str) -> (Program, Process) {
    let program = build("service.c").compile();
    let target = ready(program.command().arg(mode));
    (program, target)
}

#[test]
fn a_hunt_lists_the_function_with_the_gap_and_not_its_callers() {
    require_root!();
    for build in build("service.c").matrix() {
        let program = build.compile();
        let mut target = ready(&mut program.command());
        let atomsan = hunt(&target);
        let outcome = hunt_through_requests(&mut target, atomsan);
        assert_eq!(possible(&outcome), ["increment"], "{outcome}");
        outcome
            .assert_code(0)
            .assert_says("`increment` could be interrupted")
            .assert_says("of the process's time");
        eventually("the removal", || breakpoints(target.pid()) == 0);
        target.finish().assert_code(0);
    }
}

#[test]
fn a_hunt_reports_what_it_sees_happen_as_a_violation_and_only_once() {
    require_root!();
    let (_program, mut target) = service("overlap");
    let atomsan = hunt(&target);
    let outcome = hunt_through_requests(&mut target, atomsan);
    assert_eq!(
        (outcome.blamed(), possible(&outcome)),
        (vec!["increment"], vec![]),
        "{outcome}"
    );
    outcome
        .assert_code(66)
        .assert_says("releases a lock and takes it again, and was interrupted");
    let lock = format!(
        "lock#1 from get (service.c:{})",
        line_of("service.c", "first taken")
    );
    assert_eq!(outcome.violations()[0]["cycle"][0]["from"]["object"], lock);
}

#[test]
fn a_hunt_clears_a_candidate_that_an_outer_lock_protects() {
    require_root!();
    let (_program, mut target) = service("guarded");
    let atomsan = hunt(&target).arg("--predict");
    let outcome = hunt_through_requests(&mut target, atomsan);
    outcome
        .assert_clean()
        .assert_says("Checked, with nothing found: `increment`");
}

#[test]
fn a_hunt_that_sees_no_lock_is_incomplete() {
    require_root!();
    let (_program, target) = service("idle");
    hunt(&target)
        .args(["--duration", "100ms"])
        .run()
        .assert_incomplete()
        .assert_says("no lock was taken");
}

#[test]
fn a_function_with_no_symbol_is_written_down_and_accepted_back() {
    require_root!();
    let program = build("service.c").flag("-s").compile();
    let (mut target, config) = (
        ready(&mut program.command()),
        program.directory().join("found.toml"),
    );
    let atomsan = hunt(&target).arg("--write").arg(&config);
    let outcome = hunt_through_requests(&mut target, atomsan);
    let [name] = possible(&outcome)[..] else {
        panic!("{outcome}");
    };
    assert!(name.starts_with("service+0x") && fs::read_to_string(&config).unwrap().contains(name));
    hunt(&target)
        .arg("--write")
        .arg(&config)
        .run()
        .assert_error("--force");
    let again = Atomsan::new("run")
        .arg("--config")
        .arg(&config)
        .program(&program);
    again
        .program_args(["overlap", "once"])
        .run()
        .assert_violation(name);
    run("service+0xffffff")
        .program(&program)
        .run()
        .assert_error("service+0xffffff");
    attach_to(target.pid(), name)
        .args(["--write", "/dev/null"])
        .run()
        .assert_error("no hunt");
}

#[test]
fn a_budget_takes_the_probes_off_and_puts_them_back() {
    require_root!();
    let (_program, mut target) = service("busy");
    let mut atomsan = attached(attach_to(target.pid(), "increment").args(["--budget", "2%"]));
    atomsan.wait_for_stderr("of the process's time");
    // The hooks on library loads and on exit stay.
    atomsan.wait_until("a pause", |_| breakpoints(target.pid()) <= 2);
    atomsan.wait_until("a window", |_| breakpoints(target.pid()) > 2);
    serve_one(&mut target);
    atomsan.signal(libc::SIGINT);
    atomsan
        .finish()
        .assert_incomplete()
        .assert_says("of the time was seen");
    eventually("the removal", || breakpoints(target.pid()) == 0);

    let unlimited = attach_to(target.pid(), "increment")
        .args(["--duration", "600ms"])
        .run();
    unlimited
        .assert_says("probe hits a second")
        .assert_silent_on("of the time was seen");
    target.finish().assert_code(0);
}

#[test]
fn every_source_of_events_predicts_the_same() {
    require_root!();
    let (plain, instrumented) = (
        build("service.c").compile(),
        build("service.c").instrumented().compile(),
    );
    for (mode, expected, code) in [("quiet", vec!["increment"], 66), ("guarded", vec![], 0)] {
        let mut outcomes = Vec::new();
        for program in [&plain, &instrumented] {
            let recording = program.directory().join("events");
            let once =
                |atomsan: Atomsan| atomsan.program(program).program_args([mode, "once"]).run();
            let unasked = once(run("increment").arg("--record").arg(&recording));
            assert!(possible(unasked.assert_clean()).is_empty());
            outcomes.push(Atomsan::new("check").arg(&recording).arg("--predict").run());
            outcomes.push(once(run("increment").arg("--predict")));
            outcomes.push(once(Atomsan::new("infer").args([
                "--predict",
                "--atomic",
                "increment",
                "--atomic",
                "wrapper",
            ])));
        }
        let target = ready(plain.command().arg(mode));
        let atomsan = attach_to(target.pid(), "increment").arg("--predict");
        outcomes.push(one_round(target, atomsan));
        for outcome in outcomes {
            assert_eq!(possible(outcome.assert_code(code)), expected, "{outcome}");
            assert_eq!(outcome.report()["verdict"], "serializable");
        }
    }
}

#[test]
fn baselines_suppressions_and_every_format_cover_possible_violations() {
    require_root!();
    let program = build("service.c").compile();
    let path = |name: &str| program.directory().join(name);
    let predict = |mode: &str, options: &[(&str, &str)]| {
        let atomsan = options.iter().fold(run("increment"), |it, (flag, file)| {
            it.arg(flag).arg(path(file))
        });
        atomsan
            .arg("--predict")
            .program(&program)
            .program_args([mode, "once"])
            .run()
    };
    predict(
        "quiet",
        &[
            ("--output", "r.json"),
            ("--output", "r.sarif"),
            ("--output", "r.html"),
        ],
    )
    .assert_code(66);
    let sarif: Value = serde_json::from_slice(&fs::read(path("r.sarif")).unwrap()).unwrap();
    assert_eq!(
        sarif["runs"][0]["results"][0]["ruleId"],
        "possible-atomicity-violation"
    );
    assert!(
        fs::read_to_string(path("r.html"))
            .unwrap()
            .contains("Possible, but not seen")
    );

    let known = predict("quiet", &[("--baseline", "r.json")]);
    assert_eq!(known.assert_code(0).report()["possible"][0]["known"], true);
    predict("overlap", &[("--baseline", "r.json")]).assert_violation("increment");

    fs::write(path("hide"), "transaction:increment\n").unwrap();
    assert!(possible(predict("quiet", &[("--suppressions", "hide")]).assert_code(0)).is_empty());
}

#[test]
fn thousands_of_probes_are_announced_before_they_are_placed() {
    require_root!();
    let directory = tempfile::tempdir().unwrap();
    let source = directory.path().join("many.c");
    let functions: String = (0..600)
        .map(|it| format!("int many_{it}(int x) {{ return x * {it} + 1; }}\n"))
        .collect();
    fs::write(&source, functions + "int main(void) { return 0; }\n").unwrap();
    let program = atomsan_tests::Build::new(&source).flag("-O0").compile();
    run("many_*")
        .program(&program)
        .run()
        .assert_says("placing 1,200 probes on 600 functions of many");
}
