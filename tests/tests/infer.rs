//! `atomsan infer`.

use std::fs;
use std::path::{Path, PathBuf};

use atomsan_tests::{Atomsan, Build, Compiler, Outcome, Package, Program, require_root};

fn shop() -> Build {
    Build::new("infer/shop.c")
}

fn infer(program: &Program) -> (Outcome, PathBuf) {
    let config = program.directory().join("inferred.toml");
    (
        Atomsan::new("infer")
            .arg("--write")
            .arg(&config)
            .program(program)
            .run(),
        config,
    )
}

/// The names in the config's `atomic` list.
fn atomic(config: &Path) -> Vec<String> {
    let text = fs::read_to_string(config).unwrap();
    let list = text.split_once("\natomic = [").unwrap().0.len();
    let lines = text[list..].lines().take_while(|line| *line != "]");
    lines
        .filter_map(|line| line.split('"').nth(1))
        .filter(|name| !name.starts_with("step_"))
        .map(String::from)
        .collect()
}

/// The bug comes first, nothing that runs threads is listed, and the config guards the fix.
fn finds_the_bug_and_guards_the_fix(build: Build) {
    let buggy = build.compile();
    let (outcome, config) = infer(&buggy);
    let blamed = outcome.assert_violation("sell").blamed();
    assert_eq!(blamed[..2], ["sell", "account"], "{outcome}");
    assert!(
        blamed[2..].iter().all(|name| *name == "handle"),
        "{outcome}"
    );
    outcome.assert_silent_on("run 9:");
    assert_eq!(
        atomic(&config),
        ["count_hit", "log_line", "restock"],
        "{outcome}"
    );
    Atomsan::new("run")
        .arg("--config")
        .arg(&config)
        .program(&buggy)
        .run()
        .assert_clean();

    let fixed = build.flag("-DFIXED").compile();
    let (_, config) = infer(&fixed);
    let check = |program| {
        Atomsan::new("run")
            .arg("--config")
            .arg(&config)
            .program(program)
            .run()
    };
    check(&fixed).assert_clean();
    check(&buggy).assert_violation("sell");
}

#[test]
fn instrumented() {
    shop()
        .instrumented()
        .matrix()
        .into_iter()
        .for_each(finds_the_bug_and_guards_the_fix);
}

#[test]
fn traced() {
    require_root!();
    finds_the_bug_and_guards_the_fix(shop().flag("-O2"));
}

#[test]
fn a_counter_does_not_hide_the_stale_read_behind_it() {
    let (outcome, _) = infer(&shop().instrumented().flag("-DLOGGED").compile());
    let opening = &outcome.violations()[0]["cycle"][0]["from"];
    assert_eq!(
        [&opening["transaction"], &opening["op"], &opening["object"]],
        ["sell", "read", "stock"],
        "{outcome}"
    );
}

#[test]
fn it_follows_a_script_to_the_programs_it_starts() {
    let program = shop().instrumented().compile();
    let outcome = Atomsan::new("infer")
        .program_args(["sh", "-c", "\"$0\"; \"$0\""])
        .program(&program)
        .run();
    assert_eq!(outcome.blamed()[0], "sell", "{outcome}");
}

#[test]
fn it_overwrites_only_when_told() {
    let program = shop().instrumented().compile();
    let config = program.directory().join("inferred.toml");
    fs::write(&config, "mine").unwrap();
    infer(&program)
        .0
        .assert_error("--force")
        .assert_silent_on("run 1");
    assert_eq!(fs::read_to_string(&config).unwrap(), "mine");
    Atomsan::new("infer")
        .args(["--force", "--write"])
        .arg(&config)
        .program(&program)
        .run()
        .assert_code(66);
    assert!(atomic(&config).contains(&"restock".into()));
}

#[test]
fn it_names_what_was_inlined() {
    let program = Build::new("corpus/lost_update.c")
        .instrumented()
        .flag("-O2")
        .compile();
    infer(&program).0.assert_says("-fno-inline");
}

#[test]
fn the_config_names_templates_operators_and_lambdas_so_that_they_match() {
    for compiler in Compiler::all() {
        let program = Build::new("infer/names.cpp")
            .compiler(compiler)
            .instrumented()
            .compile();
        let (outcome, config) = infer(&program);
        assert_eq!(outcome.blamed(), ["shop::sell"], "{outcome}");
        let atomic = atomic(&config);
        assert!(
            atomic.contains(&"shop::Stock::operator()".into()),
            "{atomic:?}"
        );
        assert!(
            !atomic.iter().any(|name| name.starts_with("std::")
                || name.starts_with("_")
                || name == "consume"),
            "{atomic:?}"
        );
        Atomsan::new("run")
            .arg("--config")
            .arg(&config)
            .program(&program)
            .run()
            .assert_clean();
    }
}

#[test]
fn an_async_function_is_blamed_and_not_those_that_await_or_run_it() {
    let Some(package) = Package::copy("infer") else {
        return;
    };
    for way in ["alone", "join"] {
        for (function, evidence) in [("sell", "data"), ("close", "benign"), ("peek", "locks")] {
            let outcome = package
                .cargo()
                .arg("infer")
                .program_args([way, function])
                .run();
            assert_eq!(outcome.blamed(), [format!("shop::{function}")], "{outcome}");
            assert_eq!(outcome.violations()[0]["evidence"], evidence, "{outcome}");
        }
    }
}

#[test]
fn a_function_that_runs_coroutines_does_not_hide_them() {
    let tasks = Build::new("infer/tasks.cpp").flags(["-std=c++20", "-O0"]);
    for compiler in Compiler::all() {
        let build = tasks.clone().compiler(compiler).instrumented();
        let (outcome, _) = infer(&build.compile());
        assert_eq!(outcome.blamed(), ["sell"], "{outcome}");
        infer(&build.flag("-DFIXED").compile()).0.assert_code(0);
    }
}
