//! The tables of the config, applied to an instrumented program.

use atomsan_tests::{Atomsan, Build, Outcome, Program};

fn keys() -> Build {
    Build::new("building/keys.c").instrumented()
}

fn run(program: &Program, scenario: &str, config: &str) -> Outcome {
    Atomsan::new("run")
        .config(config)
        .program(program)
        .program(scenario)
        .run()
}

#[test]
fn a_region_spans_the_calls_to_two_empty_functions() {
    let config = "[[region]]\nbegin = 'txn_begin'\nend = 'txn_commit'";
    for build in keys().matrix() {
        let program = build.compile();
        run(&program, "in_region", config).assert_violation("txn_begin");
        run(&program, "after_region", config).assert_clean();
    }
}

#[test]
fn ignored_functions_and_objects_make_no_conflict() {
    let program = keys().compile();
    let ignoring = |what| {
        run(
            &program,
            "logging",
            &format!("atomic = ['logging']\n[ignore]\n{what}"),
        )
    };
    ignoring("objects = ['guard']").assert_violation("logging");
    ignoring("objects = ['guard', 'balance']").assert_clean();
    ignoring("functions = ['log_*']").assert_clean();
}

#[test]
fn contending_for_a_declared_lock_is_no_conflict() {
    let program = keys().compile();
    run(&program, "holding", "atomic = ['holding']").assert_violation("holding");
    let config = "atomic = ['holding']\n[[lock]]\nacquire = 'spin_try'\nrelease = 'spin_unlock'";
    run(&program, "holding", config).assert_clean();
}

#[test]
fn keys_that_only_the_tracer_uses_are_named() {
    let config = "atomic = ['logging']\nwatch = ['balance']\n[[access]]\nfunction = 'log_count'\nkind = 'write'";
    let outcome = run(&keys().compile(), "logging", config);
    outcome
        .assert_violation("logging")
        .assert_says("atomsan.toml:2: watching is not needed");
    outcome.assert_says("atomsan.toml:4: [[access]] has no effect");
}
