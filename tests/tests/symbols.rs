//! How patterns find functions and variables, and how reports get their names.

use std::process::Command;

use atomsan_tests::{Atomsan, Build, Compiler, Outcome, Process, Program};

fn account() -> Build {
    Build::new("building/account.c").instrumented()
}

fn run(pattern: &str, program: &Program) -> Atomsan {
    Atomsan::new("run")
        .args(["--atomic", pattern])
        .program(program)
}

fn shell(program: &Program, script: &str) {
    Process::spawn(
        Command::new("sh")
            .args(["-ec", script])
            .current_dir(program.directory()),
    )
    .finish()
    .assert_code(0);
}

fn blamed_once(outcome: &Outcome) -> Vec<&str> {
    let mut blamed = outcome.blamed();
    blamed.dedup();
    blamed
}

#[test]
fn each_kind_of_cpp_name_can_be_chosen() {
    for compiler in Compiler::all() {
        let program = Build::new("building/names.cpp")
            .compiler(compiler)
            .flag("-O2")
            .instrumented()
            .compile();
        for (pattern, expected) in [
            ("bank::Account::pay", &["bank::Account::pay"][..]),
            ("bank::Account::pay(int)", &["bank::Account::pay"]),
            ("bank::Account::pay(char const*)", &[]),
            ("bank::Box::put", &["bank::Box<int>::put<char>"]),
            ("bank::audit", &["bank::(anonymous namespace)::audit"]),
            (
                "bank::Account::*",
                &[
                    "bank::Account::pay",
                    "bank::Account::operator()",
                    "bank::Account::label",
                ],
            ),
        ] {
            let outcome = run(pattern, &program).run();
            assert_eq!(blamed_once(&outcome), expected, "{outcome}");
        }
    }
}

#[test]
fn a_pattern_that_matches_nothing_stops_the_program_before_main() {
    let program = Build::new("building/names.cpp").instrumented().compile();
    let config = "atomic = [\n  'bank::*',\n  'pay',\n]";
    let outcome = Atomsan::new("run").config(config).program(&program).run();
    outcome.assert_error("atomsan.toml:3: `pay` matches no function in names");
    outcome
        .assert_says("did you mean: bank::Account::pay")
        .assert_silent_on("is not atomic");
    Atomsan::new("run")
        .program(&program)
        .run()
        .assert_error("no atomic block");
}

#[test]
fn a_glob_for_everything_means_the_users_functions() {
    let outcome = run("*", &account().flag("-DFIXED").compile())
        .config("not_atomic = ['main', 'race']")
        .run();
    let covered = outcome.report()["coverage"].as_array().unwrap().iter();
    let names: Vec<_> = covered
        .map(|it| it["transaction"].as_str().unwrap())
        .collect();
    assert_eq!(names, ["intruder", "withdraw"], "{outcome}");
}

#[test]
fn fields_are_named_and_can_be_ignored() {
    for compiler in Compiler::all() {
        for version in ["-gdwarf-4", "-gdwarf-5"] {
            let program = account().compiler(compiler).flag(version).compile();
            let ignoring = |object: &str| {
                let config = format!("lock_conflicts = false\n[ignore]\nobjects = ['{object}']");
                run("withdraw", &program).config(&config).run()
            };
            let outcome = ignoring("account.funds[1].pending");
            let object =
                &outcome.assert_violation("withdraw").violations()[0]["cycle"][0]["from"]["object"];
            assert_eq!(object, "account.funds[1].balance");
            for object in ["account.funds[1].balance", "account.funds", "acc*"] {
                ignoring(object).assert_clean();
            }
            ignoring("account.fund").assert_error("the fields are: id, funds");
            ignoring("account.funds[2]").assert_error("past the end");
        }
    }
}

#[test]
fn debug_files_are_found_by_link_and_by_build_id() {
    let program = account()
        .flag("-Wl,--build-id=0xabcdef0123456789")
        .compile();
    let check = || {
        run("withdraw", &program)
            .env("ATOMSAN_DEBUG_DIRS", program.directory().join("debug"))
            .run()
    };
    shell(
        &program,
        "objcopy --only-keep-debug --compress-debug-sections account account.debug; strip account",
    );
    check().assert_error("account is stripped");

    shell(
        &program,
        "objcopy --add-gnu-debuglink=account.debug account",
    );
    check()
        .assert_violation("withdraw")
        .assert_says("account.c:14");

    shell(
        &program,
        "mkdir -p debug/.build-id/ab; mv account.debug debug/.build-id/ab/cdef0123456789.debug",
    );
    check()
        .assert_violation("withdraw")
        .assert_says("account.c:14");

    let other_build = account().flag("-O2").compile();
    shell(&program, "rm -r debug");
    std::fs::copy(
        other_build.path(),
        program.directory().join("account.debug"),
    )
    .unwrap();
    check().assert_error("account is stripped");
}

#[test]
fn without_debug_information_reports_give_offsets() {
    let outcome = run("withdraw", &account().flag("-g0").compile()).run();
    let frame =
        &outcome.assert_violation("withdraw").violations()[0]["cycle"][0]["from"]["stack"][0];
    assert_eq!(frame["function"], "withdraw");
    assert!(
        frame["address"].as_str().unwrap().starts_with("account+0x"),
        "{frame}"
    );
}

#[test]
fn an_inlined_atomic_function_is_never_an_all_clear() {
    for compiler in Compiler::all() {
        let build = Build::new("building/inlined.c")
            .compiler(compiler)
            .flag("-O2")
            .instrumented();
        let only_inlined = run("withdraw", &build.compile()).run();
        let also_kept = run("withdraw", &build.flag("-DKEPT").compile()).run();
        for outcome in [only_inlined.assert_code(2), also_kept.assert_incomplete()] {
            outcome
                .assert_says("`withdraw` was inlined into `main`")
                .assert_says("inlined.c:13")
                .assert_says("noinline");
        }
    }
}

#[test]
fn an_uninstrumented_atomic_function_is_never_an_all_clear() {
    let object = Build::new("building/account.c")
        .flags(["-DLIBRARY", "-c"])
        .named("account.o")
        .compile();
    let program = Build::new("building/caller.c")
        .instrumented()
        .flag(&object)
        .compile();
    run("withdraw", &program)
        .run()
        .assert_incomplete()
        .assert_says("not compiled by `atomsan cc`");
}
