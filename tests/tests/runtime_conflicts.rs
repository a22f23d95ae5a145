//! What the runtime sees, and how it describes it.

use atomsan_tests::{Atomsan, Build, Compiler, repository};
use serde_json::Value;

fn line_of(source: &str, comment: &str) -> usize {
    let text = std::fs::read_to_string(repository("tests/programs").join(source)).unwrap();
    text.lines()
        .position(|line| line.contains(&format!("/* {comment} */")))
        .unwrap()
        + 1
}

#[test]
fn the_papers_example_is_reported_line_by_line_although_it_crashes() {
    let source = "runtime/session.c";
    for build in Build::new(source).instrumented().matrix() {
        let program = build.compile();
        let outcome = Atomsan::new("run")
            .args(["--atomic", "print_status"])
            .program(&program)
            .run();
        outcome.assert_violation("print_status");
        let cycle = &outcome.violations()[0]["cycle"];
        let line = |site: &Value, frame: usize| site["stack"][frame]["line"].clone();
        assert_eq!(line(&cycle[0]["from"], 0), line_of(source, "tested"));
        assert_eq!(line(&cycle[0]["to"], 0), line_of(source, "cleared"));
        assert_eq!(line(&cycle[1]["from"], 0), line_of(source, "cleared"));
        assert_eq!(line(&cycle[1]["to"], 0), line_of(source, "used"));
        assert_eq!(line(&cycle[1]["to"], 1), line_of(source, "called"));
        outcome.assert_says(&format!("session.c:{}", line_of(source, "allocated")));
    }
}

#[test]
fn each_kind_of_access_and_lock_conflicts_as_it_should() {
    for build in Build::new("runtime/conflicts.cpp").instrumented().matrix() {
        let program = build.compile();
        let listing = program.spawn().finish().stdout;
        assert!(listing.lines().count() > 30);
        for (case, verdict) in listing.lines().filter_map(|line| line.split_once(' ')) {
            let outcome = Atomsan::new("run")
                .args(["--atomic", "victim"])
                .program(&program)
                .program_args([case])
                .run();
            assert_eq!(outcome.report()["verdict"], verdict, "{outcome}");
            outcome.assert_code(if verdict == "violation" { 66 } else { 0 });
        }
    }
}

#[test]
fn config_narrows_what_counts() {
    let program = Build::new("runtime/conflicts.cpp").instrumented().compile();
    let run = |settings: &str, case: &str| {
        let config = format!("atomic = ['victim']\n{settings}");
        Atomsan::new("run")
            .config(&config)
            .program(&program)
            .program_args([case])
            .run()
    };
    run("lock_conflicts = false", "mutex").assert_clean();
    run("lock_conflicts = false", "read-write-read").assert_violation("victim");
    run("[ignore]\nobjects = ['number']", "read-write-read").assert_clean();
    run("[ignore]\nobjects = ['number']", "same-byte").assert_violation("victim");
    run("[ignore]\nfunctions = ['use_mutex']", "mutex").assert_clean();
}

#[test]
fn a_wait_splits_the_transaction_unless_told_to_report() {
    let program = Build::new("runtime/waits.c")
        .flag("-O1")
        .instrumented()
        .compile();
    for wait in ["plain", "timed", "clock", "c11", "spin"] {
        let run = |waits: &str| {
            let config = format!("atomic = ['consume']\nwaits = '{waits}'");
            Atomsan::new("run")
                .config(&config)
                .program(&program)
                .program_args([wait])
                .run()
        };
        run("split").assert_clean();
        run("report").assert_violation("consume");
    }
    let run = Atomsan::new("run")
        .args(["--atomic", "consume"])
        .program(&program);
    run.program_args(["barrier"])
        .run()
        .assert_violation("consume");
}

#[test]
fn taking_two_locks_at_once_is_no_violation() {
    for build in Build::new("runtime/both_locks.cpp")
        .flag("-std=c++17")
        .instrumented()
        .matrix()
    {
        let program = build.compile();
        let recording = program.directory().join("transfers.rec");
        let run = Atomsan::new("run").args(["--atomic", "transfer", "--record"]);
        run.arg(&recording).program(&program).run().assert_clean();
        Atomsan::new("check").arg(&recording).run().assert_clean();
        Atomsan::new("run")
            .args(["--atomic", "transfer"])
            .program(&program)
            .run()
            .assert_clean();
    }
}

#[test]
fn atomic_operations_compute_the_right_values_awake_and_asleep() {
    for compiler in Compiler::all() {
        let program = Build::new("runtime/atomics.c")
            .compiler(compiler)
            .flags(["-mcx16", "-w"])
            .instrumented()
            .compile();
        program.spawn().finish().assert_code(0);
        Atomsan::new("run")
            .args(["--atomic", "exercise"])
            .program(&program)
            .run()
            .assert_clean();
    }
}

#[test]
fn a_use_after_a_free_is_found_and_reuse_is_not() {
    let source = "runtime/frees.cpp";
    let text = std::fs::read_to_string(repository("tests/programs").join(source)).unwrap();
    let cases = text
        .lines()
        .filter_map(|line| line.strip_prefix("CASE(")?.split(',').next());
    let bugs: Vec<_> = cases.filter(|name| name.starts_with("bug_")).collect();
    for build in Build::new(source).instrumented().matrix() {
        let program = build.compile();
        let run = Atomsan::new("run").config("atomic = ['bug_*', 'ok_*']");
        let outcome = run.program(&program).run();
        assert_eq!(outcome.blamed(), bugs, "{outcome}");
        outcome.assert_silent_on("never ran");
    }
}

#[test]
fn the_workers_of_openmp_are_checked() {
    for compiler in Compiler::all() {
        let program = Build::new("runtime/openmp.c")
            .compiler(compiler)
            .flag("-fopenmp")
            .instrumented()
            .compile();
        let run = Atomsan::new("run").args(["--atomic", "take"]);
        run.program(&program).run().assert_violation("take");
    }
}
