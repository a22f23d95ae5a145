//! `atomsan.h`, with no config, under the runtime and under the tracer.

use std::process::Command;

use atomsan_tests::{Atomsan, Build, Compiler, Outcome, Process, require_root};

const STRICT: [&str; 4] = ["-Wall", "-Wextra", "-Wpedantic", "-Werror"];
const IN_C: &[&str] = &["marked", "whole"];
const IN_CXX: &[&str] = &["Account::member", "generic<int>", "scoped"];

fn c() -> Build {
    Build::new("building/annotated.c").flags(STRICT)
}

fn cxx() -> Build {
    Build::new("building/annotated.cpp")
        .flags(STRICT)
        .flag("-std=c++17")
}

fn run(build: &Build) -> Outcome {
    let program = build.compile();
    Atomsan::new("run").program(&program).run()
}

#[track_caller]
fn assert_blames(build: &Build, expected: &[&str]) {
    let outcome = run(build);
    let mut blamed = outcome.assert_code(66).blamed();
    blamed.sort_unstable();
    blamed.dedup();
    assert_eq!(blamed, expected, "{outcome}");
}

fn assert_only_annotated_code_is_checked(prepare: fn(Build) -> Build) {
    for (build, expected) in [(c(), IN_C), (cxx(), IN_CXX)] {
        for build in prepare(build.clone()).matrix() {
            assert_blames(&build, expected);
        }
        run(&prepare(build).flag("-DFIXED")).assert_clean();
    }
}

#[test]
fn annotations_work_under_the_runtime() {
    assert_only_annotated_code_is_checked(Build::instrumented);
    assert_blames(&c().flag("-fsanitize=thread"), IN_C);
}

#[test]
fn annotations_work_under_the_tracer() {
    require_root!();
    assert_only_annotated_code_is_checked(|build| build);
}

#[test]
fn annotations_survive_the_linker() {
    for compiler in Compiler::all() {
        for flags in [
            "-ffunction-sections -Wl,--gc-sections",
            "-flto",
            "-fcf-protection",
        ] {
            let build = cxx()
                .compiler(compiler)
                .instrumented()
                .flag("-O2")
                .flags(flags.split(' '));
            let twin = build
                .clone()
                .flags(["-DTWIN", "-c"])
                .named("twin.o")
                .compile();
            assert_blames(&build.flag(&twin), IN_CXX);
        }
    }
}

#[test]
fn annotations_survive_stripping() {
    for compiler in Compiler::all() {
        let program = c().compiler(compiler).instrumented().flag("-s").compile();
        let outcome = Atomsan::new("run").program(&program).run();
        let mut blamed = outcome.assert_code(66).blamed();
        blamed.dedup();
        assert_eq!(blamed.len(), 2, "{outcome}");
        assert!(
            blamed.iter().all(|name| name.starts_with("annotated+0x")),
            "{outcome}"
        );
    }
}

#[test]
fn not_atomic_overrides_the_attribute() {
    let program = c().instrumented().compile();
    let outcome = Atomsan::new("run")
        .config("not_atomic = ['whole']")
        .program(&program)
        .run();
    assert!(
        !outcome
            .assert_violation("marked")
            .blamed()
            .contains(&"whole"),
        "{outcome}"
    );
}

#[test]
fn annotations_need_no_library() {
    for build in c().matrix() {
        let program = build.compile();
        program.spawn().finish().assert_code(0);
        let symbols = Process::spawn(Command::new("nm").arg(program.path())).finish();
        symbols.assert_code(0).assert_silent_on("atomsan");
    }
}
