//! The tables of the config, applied to an instrumented program.

use atomsan_tests::{Atomsan, Build, Outcome, Process, Program};

const REGION: &str = "[[region]]\nbegin = 'txn_begin'\nend = 'txn_commit'";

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
    let far_from_the_runtime = Build::new("building/keys.c").flag("-fsanitize=thread");
    for build in keys()
        .matrix()
        .into_iter()
        .chain([keys().flag("-O1"), far_from_the_runtime])
    {
        let program = build.compile();
        run(&program, "in_region", REGION).assert_violation("txn_begin");
        run(&program, "after_region", REGION).assert_clean();
    }
}

#[test]
fn overwritten_markers_keep_every_register() {
    let program = Build::new("building/registers.c")
        .instrumented()
        .flag("-O2")
        .compile();
    let outcome = Atomsan::new("run").config(REGION).program(&program).run();
    assert_eq!(
        outcome.assert_code(0).stdout,
        program.spawn().finish().stdout
    );
    assert_eq!(outcome.report()["coverage"][0]["runs"], 20, "{outcome}");
}

#[test]
fn a_running_process_has_its_markers_overwritten_only_where_that_is_safe() {
    for (level, status) in [("-O2", 66), ("-O0", 67)] {
        let program = keys().flag(level).compile();
        let mut server = Process::spawn(program.command().arg("server"));
        server.wait_for_stdout("ready");
        let mut atomsan = Atomsan::new("attach")
            .args(["--pid", &server.pid().to_string()])
            .config(REGION)
            .spawn();
        atomsan.wait_for_stderr("attached");
        server.send("\n");
        server.finish().assert_code(0);
        atomsan.finish().assert_code(status);
    }
}

#[test]
fn an_access_that_cannot_be_seen_is_no_all_clear() {
    let config = "atomic = ['holding']\n[[access]]\nfunction = 'getpid'\nkind = 'read'";
    run(&keys().compile(), "nothing", config)
        .assert_incomplete()
        .assert_says("`getpid` is not instrumented");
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

#[test]
fn the_cpp_librarys_own_atomics_conflict_only_when_the_last_owner_goes() {
    for build in Build::new("building/owners.cpp").instrumented().matrix() {
        let outcome = run(&build.compile(), "", "atomic = ['ok_*', 'bug_*']");
        assert_eq!(outcome.blamed(), ["bug_expired"], "{outcome}");
    }
}
