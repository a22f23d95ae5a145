//! `--provoke` and `--runs` on the corpus of bugs that do not fire by themselves.

use std::fs;

use atomsan_tests::{Atomsan, Build, Outcome, repository};

/// Each program's build, and the function that should be atomic.
fn corpus() -> Vec<(Build, String)> {
    let files = fs::read_dir(repository("tests/programs/corpus")).unwrap();
    let bug = |path| {
        let text = fs::read_to_string(&path).unwrap();
        let function = text
            .lines()
            .find_map(|line| line.strip_prefix("// atomic: "))?;
        Some((
            Build::new(path).instrumented().flag("-O2"),
            function.to_owned(),
        ))
    };
    let bugs: Vec<_> = files
        .map(|file| file.unwrap().path())
        .filter_map(bug)
        .collect();
    assert!(bugs.len() >= 15);
    bugs
}

fn provoke(build: &Build, function: &str, runs: &str) -> Outcome {
    let options = [
        "--provoke",
        "--seed",
        "1",
        "--runs",
        runs,
        "--atomic",
        function,
    ];
    let program = build.compile();
    Atomsan::new("run").args(options).program(&program).run()
}

#[test]
fn every_bug_is_provoked() {
    for (build, function) in corpus() {
        provoke(&build, &function, "100")
            .assert_code(66)
            .assert_says("To run it again");
    }
}

#[test]
fn no_twin_is_reported() {
    for (build, function) in corpus() {
        provoke(&build.flag("-DFIXED"), &function, "3")
            .assert_clean()
            .assert_says("after run 3 of 3");
    }
}

#[test]
fn runs_end_at_the_first_that_fails() {
    let program = Build::new("corpus/lost_update.c")
        .instrumented()
        .flag("-DFIXED")
        .compile();
    let third_fails = r#""$0"; echo >> count; [ "$(wc -l < count)" -lt 3 ] || exit 7"#;
    let run = Atomsan::new("run").args(["--atomic", "add_votes", "--runs", "9", "--seed", "40"]);
    let outcome = run
        .current_dir(program.directory())
        .program_args(["sh", "-c", third_fails])
        .program(&program)
        .run();
    outcome
        .assert_code(7)
        .assert_says("run 3 of 9 failed")
        .assert_says("atomsan run --seed 42 ");
}
