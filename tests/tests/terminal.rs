//! What a user at a terminal is told, and is spared.

use std::process::Command;

use atomsan_tests::{Atomsan, Build, Outcome, Process, binary};

const VIOLATION: &str = "A|begin(f)|1\nA|r(x)|2\nB|w(x)|3\nA|w(x)|4\nA|end|5\n";
const CLEAN: &str = "A|begin(f)|1\nA|r(x)|2\nA|w(x)|4\nA|end|5\nB|w(x)|3\n";

fn warnings(outcome: &Outcome) -> Vec<&str> {
    let warnings = outcome.report()["warnings"].as_array().unwrap();
    warnings.iter().map(|it| it.as_str().unwrap()).collect()
}

/// Interrupts `check` while it waits for more than `trace`.
fn interrupt_check(trace: &str) -> Outcome {
    // More than a pipe holds, so that atomsan has read the start by the time this is written.
    let padding = "C|r(y)|6\n".repeat(100_000);
    let check = Atomsan::new("check").arg("-");
    let mut check = check.stdin(format!("{trace}{padding}A|w(")).spawn();
    check.signal(libc::SIGINT);
    check.wait_until("its end", |it| !it.is_running());
    check.finish()
}

#[test]
fn an_interrupted_check_reports_what_it_has_seen() {
    interrupt_check(VIOLATION)
        .assert_violation("f")
        .assert_says("atomsan: 1 violation");
    interrupt_check(CLEAN)
        .assert_incomplete()
        .assert_says("interrupted before the end");
}

#[test]
fn a_full_standard_output_is_an_error_and_a_closed_pipe_is_not() {
    let check = |redirection: &str| {
        let script = format!(r#"exec "$@" {redirection}"#);
        let atomsan = Atomsan::through(&["bash", "-c", &script, "bash"], "check");
        atomsan.file("trace.std", CLEAN).run()
    };
    let full = check("> /dev/full");
    full.assert_error("cannot write to standard output");
    assert_eq!(full.report()["verdict"], "serializable");
    check("> >(:)").assert_clean();
}

#[test]
fn suppressions_for_threadsanitizer_make_one_line() {
    let foreign = "called_from_lib:a\nmutex:b\ncalled_from_lib:c\n";
    Atomsan::new("check")
        .file("trace.std", VIOLATION)
        .arg("--suppressions")
        .file("tsan.supp", format!("{foreign}function:gone\n"))
        .run()
        .assert_violation("f")
        .assert_says("skipped 3 suppressions of kinds that only ThreadSanitizer has: called_from_lib and mutex")
        .assert_says("unused suppression function:gone (line 4)")
        .assert_silent_on("called_from_lib:");
}

#[test]
fn two_holders_of_one_lock_are_ill_formed() {
    let check = |events: &str| {
        let lines = events.split(' ').map(|event| format!("{event}|0\n"));
        let trace = String::from_iter(lines) + CLEAN;
        Atomsan::new("check").file("trace.std", trace).run()
    };
    let reentered = check("A|acq(m) A|acq(m) A|rel(m) A|rel(m) B|acq(m) A|acq(n) B|rel(m)");
    assert_eq!(warnings(&reentered), [""; 0]);
    let shared = check("A|acq(m) A|acq(m) A|rel(m) B|acq(m) A|rel(m) B|rel(m)");
    let [warning] = warnings(&shared)[..] else {
        panic!("{shared}");
    };
    let expected = "line 4: B acquires the lock m, which A holds";
    assert!(warning.starts_with(expected), "{warning}");
}

#[test]
fn runs_are_counted() {
    let fixed = Build::new("building/account.c").flag("-DFIXED");
    let program = fixed.instrumented().compile();
    Atomsan::new("run")
        .args(["--atomic", "withdraw", "--runs", "3"])
        .program(&program)
        .run()
        .assert_clean()
        .assert_says("run 1 of 3\nrun 2 of 3\nrun 3 of 3\n");
}

#[test]
fn no_warning_is_about_the_runtime_or_a_namesake_in_libc() {
    // glibc exports a `getpw`, which no header of this program declares.
    let build = Build::new("building/account.c").flags(["-Dwithdraw=getpw", "-w"]);
    let program = build.instrumented().compile();
    for pattern in ["getpw", "*"] {
        let run = Atomsan::new("run").args(["--atomic", pattern]);
        let outcome = run.program(&program).run();
        assert_eq!(warnings(outcome.assert_code(66)), [""; 0]);
    }
    let only_in_libc = Atomsan::new("run").args(["--atomic", "getenv"]);
    let outcome = only_in_libc.program(&program).run();
    outcome
        .assert_incomplete()
        .assert_says("is not instrumented");
}

#[test]
fn the_compiler_wrappers_exist_as_single_executables() {
    let directory = tempfile::tempdir().unwrap();
    let program = directory.path().join("program");
    for (wrapper, source, pattern) in [
        ("atomsan-cc", "account.c", "withdraw"),
        ("atomsan-cxx", "names.cpp", "bank::Account::pay"),
    ] {
        let programs = atomsan_tests::repository("tests/programs");
        let mut compile = Command::new(binary().with_file_name(wrapper));
        compile.arg(programs.join("building").join(source));
        compile.arg("-I").arg(programs).arg("-o").arg(&program);
        Process::spawn(&mut compile).finish().assert_code(0);
        let run = Atomsan::new("run").args(["--atomic", pattern]);
        run.program(&program).run().assert_violation(pattern);
    }
}
