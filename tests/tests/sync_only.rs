//! `--sync-only`, given to a run or built into a program. No such run may hide its assumption.

use std::fs;

use atomsan_tests::{Atomsan, Build, Compiler, Outcome, Package, Process, Program};
use tempfile::TempDir;

const FLAG: &str = "--sync-only";
const ASSUMPTION: &str = "exact only if the run had no data race";
const DATA_ONLY: &str = "atomic = ['withdraw']\nlock_conflicts = false";

fn bank() -> Build {
    Build::new("building/sync_only.c").instrumented()
}

fn run(program: &Program, flags: &[&str], way: &str) -> Outcome {
    let command = Atomsan::new("run")
        .args(["--atomic", "withdraw"])
        .args(flags);
    command.program(program).program_args([way]).run()
}

#[track_caller]
fn assert_assumes(outcome: &Outcome) -> &Outcome {
    let assumptions = outcome.report()["assumptions"].to_string();
    assert!(assumptions.contains(ASSUMPTION), "{outcome}");
    outcome.assert_says(ASSUMPTION)
}

#[track_caller]
fn assert_sees_synchronisation_alone(program: &Program, flags: &[&str]) {
    for bug in ["two-locks", "atomic"] {
        assert_assumes(&run(program, flags, bug)).assert_violation("withdraw");
    }
    for unseen in ["one-lock", "nothing"] {
        assert_assumes(&run(program, flags, unseen)).assert_clean();
    }
}

fn has_clang() -> bool {
    Compiler::all().contains(&Compiler::Clang)
}

#[test]
fn the_flag_switches_plain_accesses_off() {
    let program = bank().compile();
    let full = run(&program, &[], "nothing");
    full.assert_violation("withdraw")
        .assert_silent_on(ASSUMPTION);
    assert_sees_synchronisation_alone(&program, &[FLAG]);
    run(&program, &[FLAG, "--fail-on", "data"], "two-locks").assert_says("use --fail-on locks");

    let mut direct = program.command();
    direct.env("ATOMSAN_OPTIONS", "atomic=withdraw:sync_only=1");
    Process::spawn(direct.arg("nothing"))
        .finish()
        .assert_code(0)
        .assert_says(ASSUMPTION);

    let infer = Atomsan::new("infer").arg(FLAG).program(&program);
    let inferred = infer.program_args(["two-locks"]).run();
    assert_assumes(&inferred)
        .assert_violation("withdraw")
        .assert_silent_on("for the ranking");

    let refused = Atomsan::new("run")
        .arg(FLAG)
        .config(DATA_ONLY)
        .program(&program)
        .run();
    refused
        .assert_error("atomsan.toml:2")
        .assert_says("leave out --sync-only");
}

#[test]
fn a_program_built_with_it_needs_no_flag() {
    for compiler in Compiler::all() {
        let flags = [FLAG, "-O2", "-rdynamic", "-Wl,--gc-sections"];
        let program = bank().compiler(compiler).flags(flags).compile();
        assert_sees_synchronisation_alone(&program, &[]);
        let command = Atomsan::new("run").config(DATA_ONLY).program(&program);
        let refused = command.program_args(["one-lock"]).run();
        refused.assert_error("was built with --sync-only");
    }
}

#[test]
fn an_object_without_hooks_is_recognised_however_it_is_linked() {
    if !has_clang() {
        return;
    }
    for (compiling, linking) in [
        (&[FLAG][..], &["-Wl,--gc-sections"][..]),
        (&[FLAG, "-flto"], &["-flto"]),
        (&["-fno-sanitize-thread-memory-access"], &[]),
    ] {
        let clang = bank().compiler(Compiler::Clang).named("bank.o");
        let object = clang.flag("-c").flags(compiling).compile();
        let program = object.directory().join("bank");
        let link = Atomsan::new("cc").env("ATOMSAN_CC", Compiler::Clang.driver(false));
        let link = link
            .arg(object.path())
            .args(linking)
            .args(["-s", "-rdynamic", "-o"]);
        link.arg(&program).run().assert_code(0);
        let check = |way| {
            let command = Atomsan::new("run").args(["--atomic", "withdraw"]);
            command.program(&program).program_args([way]).run()
        };
        assert_assumes(&check("two-locks")).assert_violation("withdraw");
        assert_assumes(&check("nothing")).assert_clean();
    }
}

#[test]
fn a_function_that_is_left_with_no_hook_is_no_gap() {
    let directory = TempDir::new().unwrap();
    let source = directory.path().join("leaf.c");
    fs::write(&source, "int n; void count(void) { n++; } void twice(void) { count(); count(); } int main(void) { twice(); }").unwrap();
    for compiler in Compiler::all() {
        let program = Build::new(&source)
            .instrumented()
            .compiler(compiler)
            .flag(FLAG)
            .compile();
        let command = Atomsan::new("run").args(["--atomic", "count", "--atomic", "twice"]);
        command
            .program(&program)
            .run()
            .assert_clean()
            .assert_silent_on("not instrumented");
    }
}

#[test]
fn a_recording_keeps_the_assumption() {
    let program = bank().compile();
    for name in ["run.rec", "run.std"] {
        let path = program.directory().join(name);
        run(
            &program,
            &[FLAG, "--record", path.to_str().unwrap()],
            "nothing",
        )
        .assert_clean();
        assert_assumes(&Atomsan::new("check").arg(&path).run()).assert_clean();
        Atomsan::new("check")
            .arg(FLAG)
            .arg(&path)
            .run()
            .assert_error("has no meaning");
    }
    let check = Atomsan::new("check")
        .config(DATA_ONLY)
        .arg(program.directory().join("run.std"));
    check.run().assert_error("was recorded under --sync-only");
}

#[test]
fn tasks_never_get_an_all_clear() {
    if !has_clang() {
        return;
    }
    let build = Build::new("libraries/coroutines.cpp").compiler(Compiler::Clang);
    let build = build.flag("-std=c++20").instrumented();
    let check = |program: &Program, which: &str| {
        let command = Atomsan::new("run").args([FLAG, "--atomic", &format!("*{which}_*")]);
        command.program(program).program_args([which]).run()
    };
    let with_hooks = build.compile();
    check(&with_hooks, "correct").assert_incomplete();
    assert_eq!(
        check(&with_hooks, "buggy").assert_code(66).blamed().len(),
        2
    );
    let without = check(&build.flag(FLAG).compile(), "buggy");
    without
        .assert_incomplete()
        .assert_says("cannot clear the atomic task");
    let fibers = Build::new("libraries/fibers.cpp")
        .flags(["-O1", "-lboost_context"])
        .instrumented()
        .compile();
    let command = Atomsan::new("run")
        .args([FLAG, "--atomic", "correct_fiber"])
        .program(&fibers);
    command
        .program_args(["correct", "swapcontext"])
        .run()
        .assert_incomplete()
        .assert_says("cannot clear the fibers");
}

#[test]
fn cargo_builds_without_the_hooks() {
    let Some(package) = Package::copy("building") else {
        return;
    };
    let test = |filter| {
        let command = package.cargo().args([
            "test",
            "--lib",
            FLAG,
            "--atomic",
            "bank::Account::*",
            filter,
        ]);
        command.run()
    };
    let buggy = test("buggy");
    assert_assumes(&buggy).assert_violation("bank::Account::withdraw");
    buggy.assert_violation("<bank::Account as bank::Sell>::sell");
    assert_assumes(&test("fixed")).assert_clean();

    // The test program says by itself how it was built.
    let path = buggy
        .stderr
        .split(['(', ')'])
        .find(|it| it.contains("/deps/bank-"));
    let direct = Atomsan::new("run").args(["--atomic", "bank::Account::*"]);
    let direct = direct
        .program(package.path().join(path.unwrap()))
        .program_args(["fixed"]);
    assert_assumes(&direct.run()).assert_clean();
}
