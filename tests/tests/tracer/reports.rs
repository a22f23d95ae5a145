//! What a traced violation says, live and from a recording.

use std::process::Command;

use atomsan_tests::{Atomsan, Process, require_root};
use serde_json::{Value, json};

use crate::{build, line_of, run, sites};

#[test]
fn each_event_names_its_lock_and_the_line_that_called() {
    require_root!();
    let line = |mark| line_of("bank.c", mark);
    let expected = [
        json!(["release", "withdraw", line("check")]),
        json!(["acquire", "drain", line("intrude")]),
        json!(["release", "drain", line("leave")]),
        json!(["acquire", "withdraw", line("act")]),
    ];
    let fixed_address = build("bank.c").flags(["-O2", "-no-pie", "-fno-pie"]);
    for build in build("bank.c").matrix().into_iter().chain([fixed_address]) {
        let outcome = run("withdraw").program(build.compile().path()).run();
        outcome
            .assert_violation("withdraw")
            .assert_says("`withdraw` is not atomic");
        assert_eq!(outcome.stdout, "balance -60\n");
        let sites = sites(&outcome.violations()[0]);
        let summary = |site: &&Value| {
            json!([
                site["op"],
                site["stack"][0]["function"],
                site["stack"][0]["line"]
            ])
        };
        assert_eq!(
            Vec::from_iter(sites.iter().map(summary)),
            expected,
            "{outcome}"
        );
        assert!(
            sites.iter().all(|site| site["object"] == "account_lock"),
            "{outcome}"
        );
        let callers = sites[3]["stack"].as_array().unwrap();
        assert!(
            callers.iter().any(|frame| frame["function"] == "main"),
            "{outcome}"
        );
    }
}

#[test]
fn the_fixed_twin_is_clean() {
    require_root!();
    for build in build("bank.c").flag("-DFIXED").matrix() {
        let outcome = run("withdraw").program(build.compile().path()).run();
        outcome.assert_clean().assert_silent_on("warning");
    }
}

#[test]
fn stacks_reach_the_users_frame_through_library_wrappers() {
    require_root!();
    let unframed =
        build("exceptions.cpp").flags(["-std=c++17", "-O2", "-fno-inline", "-fomit-frame-pointer"]);
    let outcome = run("bug_scoped_lock")
        .program(unframed.compile().path())
        .run();
    let closing = *sites(&outcome.violations()[0]).last().unwrap();
    let stack = closing["stack"].as_array().unwrap();
    assert!(
        stack.iter().any(|frame| frame["function"] == "guard_both"),
        "{outcome}"
    );

    let outcome = run("bug_c11")
        .program(build("synchronisation.c").compile().path())
        .run();
    assert_eq!(
        sites(&outcome.violations()[0])[0]["stack"][0]["function"],
        "c11_locking",
        "{outcome}"
    );
}

#[test]
fn a_stripped_program_is_named_by_its_debug_file_or_by_offset() {
    require_root!();
    let program = build("bank.c").flags(["-O2", "-rdynamic"]).compile();
    let script = "objcopy --only-keep-debug bank bank.debug && strip bank && objcopy --add-gnu-debuglink=bank.debug bank";
    Process::spawn(
        Command::new("sh")
            .args(["-c", script])
            .current_dir(program.directory()),
    )
    .finish()
    .assert_code(0);
    run("withdraw")
        .program(&program)
        .run()
        .assert_violation("withdraw")
        .assert_says("bank.c:");

    std::fs::remove_file(program.directory().join("bank.debug")).unwrap();
    run("withdraw")
        .program(&program)
        .run()
        .assert_violation("withdraw")
        .assert_says("bank+0x");
}

#[test]
fn a_recording_replays_to_the_same_violations() {
    require_root!();
    let watches = ["--watch", "counter", "--watch", "thd.proc_info"];
    for (source, extra) in [
        ("synchronisation.c", &[][..]),
        ("frames.c", &[]),
        ("watched.c", &watches),
    ] {
        let program = build(source).flag("-O2").compile();
        let recording = program.directory().join("run.rec");
        let live = run("bug_*")
            .args(["--atomic", "ok_*"])
            .args(extra)
            .arg("--record")
            .arg(&recording);
        let live = live.program(&program).run();
        std::fs::remove_file(program.path()).unwrap();
        let replay = Atomsan::new("check").arg(&recording).run();
        replay.assert_code(66);
        // A recording does not say whose process and threads they were.
        let mut expected = live.report().clone();
        for violation in expected["violations"].as_array_mut().unwrap() {
            violation["process"] = serde_json::Value::Null;
            violation.as_object_mut().unwrap().remove("threads");
        }
        for field in ["violations", "events", "coverage"] {
            assert_eq!(
                replay.report()[field],
                expected[field],
                "{field} of {source}"
            );
        }
    }
}

#[test]
fn a_recording_as_std_keeps_the_verdict() {
    require_root!();
    for (flag, code) in [("-DBUGGY", 66), ("-DFIXED", 0)] {
        let program = build("bank.c").flag(flag).compile();
        let trace = program.directory().join("run.std");
        run("withdraw")
            .arg("--record")
            .arg(&trace)
            .program(&program)
            .run()
            .assert_code(code);
        Atomsan::new("check").arg(&trace).run().assert_code(code);
    }
}

#[test]
fn an_unlock_that_is_a_tail_call_still_has_its_caller() {
    require_root!();
    for build in build("frames.c").matrix() {
        let outcome = run("bug_recursion").program(build.compile().path()).run();
        let sites = sites(&outcome.violations()[0]);
        assert!(
            sites
                .iter()
                .all(|site| site["stack"][0]["function"] == "touch"),
            "{outcome}"
        );
    }
}

#[test]
fn a_function_that_shares_an_atomic_ones_code_is_named() {
    require_root!();
    let program = build("bank.c").flag("-Wl,--defsym=deposit_twin=withdraw");
    let outcome = run("withdraw").program(program.compile().path()).run();
    outcome.assert_says("`withdraw` and `deposit_twin` are the same code");
}
