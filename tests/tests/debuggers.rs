//! Instrumented programs under gdb.

use std::process::Command;

use atomsan_tests::{Atomsan, Build, Outcome, Process, Program, require_tool};

fn account() -> Build {
    Build::new("building/account.c")
}

/// The arguments with which gdb shows the stack at the first violation, and then goes on.
fn script() -> Vec<&'static str> {
    let commands = ["break __atomsan_on_violation", "run", "bt", "continue"];
    let commands = commands.into_iter().flat_map(|command| ["-ex", command]);
    ["-nx", "-batch"].into_iter().chain(commands).collect()
}

fn debug_directly(program: &Program, options: &str) -> Outcome {
    let mut gdb = Command::new("gdb");
    gdb.args(script()).arg(program);
    Process::spawn(gdb.env("ATOMSAN_OPTIONS", options)).finish()
}

fn run_gdb(launcher: &[&str], program: &Program) -> Outcome {
    Atomsan::new("run")
        .args(["--atomic", "withdraw"])
        .program_args(launcher)
        .program("gdb")
        .program_args(script())
        .program(program)
        .run()
}

#[track_caller]
fn assert_stopped_in_withdraw(outcome: &Outcome) {
    let mut frames = outcome.stdout.lines().filter(|line| line.starts_with('#'));
    let found = frames.any(|it| it.contains(" withdraw ") && it.ends_with("account.c:14"));
    assert!(found, "{outcome}");
}

#[test]
fn gdb_stops_at_a_violation_and_keeps_the_program() {
    require_tool!("gdb");
    for build in account().instrumented().matrix() {
        let outcome = debug_directly(&build.compile(), "atomic=withdraw");
        assert_stopped_in_withdraw(&outcome);
        // gdb gives the status, 66, in octal.
        outcome
            .assert_says("is not atomic")
            .assert_says("exited with code 0102");
    }
}

#[test]
fn gdb_stops_before_halt_on_first_ends_the_program() {
    require_tool!("gdb");
    let program = account().instrumented().compile();
    let outcome = debug_directly(&program, "atomic=withdraw:halt_on_first=1");
    assert_stopped_in_withdraw(&outcome);
}

#[test]
fn gdb_does_not_stop_a_correct_program() {
    require_tool!("gdb");
    let program = account().instrumented().flag("-DFIXED").compile();
    debug_directly(&program, "atomic=withdraw")
        .assert_says("exited normally")
        .assert_silent_on("Breakpoint 1,");
}

#[test]
fn run_checks_the_program_that_gdb_starts() {
    require_tool!("gdb");
    let program = account().instrumented().compile();
    for launcher in [&[][..], &["env"]] {
        let outcome = run_gdb(launcher, &program);
        assert_stopped_in_withdraw(outcome.assert_violation("withdraw"));
    }
    run_gdb(&[], &account().compile()).assert_error("only if it is instrumented");
}
