//! Hardware watchpoints.

use atomsan_tests::{Atomsan, require_root};
use serde_json::{Value, json};

use crate::{assert_cases, attach_to, build, line_of, one_round, ready, run, sites};

fn watching(atomsan: Atomsan) -> Atomsan {
    atomsan
        .config("atomic = ['ok_*']\nwatch = ['counter', 'halves']")
        .args(["--watch", "thd.proc_info"])
}

#[test]
fn reads_are_told_from_writes() {
    require_root!();
    let line = |mark| line_of("watched.c", mark);
    for build in build("watched.c").matrix() {
        let outcome = watching(run("bug_*")).program(build.compile().path()).run();
        assert_cases(&outcome, "watched.c");
        let summary = |site: &Value| json!([site["op"], site["object"], site["stack"][0]["line"]]);
        let expected = [
            ("read", "test"),
            ("write", "clear"),
            ("write", "clear"),
            ("read", "use"),
        ]
        .map(|(op, mark)| json!([op, "thd.proc_info", line(mark)]));
        assert_eq!(
            Vec::from_iter(sites(&outcome.violations()[0]).into_iter().map(summary)),
            expected,
            "{outcome}"
        );
    }
}

#[test]
fn threads_that_exist_before_attaching_are_watched() {
    require_root!();
    let program = build("watched.c").flag("-O2").compile();
    let target = ready(program.command().arg("wait"));
    let atomsan = watching(attach_to(target.pid(), "bug_*"));
    assert_cases(&one_round(target, atomsan), "watched.c");
}

#[test]
fn more_than_the_registers_hold_is_refused() {
    require_root!();
    let program = build("watched.c").compile();
    let too_large = run("bug_*")
        .args(["--watch", "table"])
        .program(&program)
        .run();
    too_large
        .assert_error("`table` (64 bytes)")
        .assert_says("four debug registers");
    let too_many = watching(run("bug_*")).args(["--watch", "sink", "--watch", "thd.id"]);
    too_many
        .program(&program)
        .run()
        .assert_error("four debug registers");
}

#[test]
fn without_lock_conflicts_only_memory_counts() {
    require_root!();
    let program = build("bank.c").compile();
    let atomsan = || {
        run("withdraw")
            .config("lock_conflicts = false")
            .program(&program)
    };
    atomsan().run().assert_incomplete().assert_says("--watch");
    let outcome = atomsan().args(["--watch", "balance"]).run();
    outcome.assert_violation("withdraw");
    assert!(
        sites(&outcome.violations()[0])
            .iter()
            .all(|site| site["object"] == "balance"),
        "{outcome}"
    );
}

#[test]
fn a_namesake_in_the_c_library_takes_no_register() {
    require_root!();
    let atomsan = run("ok_*").args(["--watch", "re_syntax_options"]);
    let outcome = atomsan.program(build("watched.c").compile().path()).run();
    outcome.assert_clean();
}
