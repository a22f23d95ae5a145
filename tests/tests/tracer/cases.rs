//! Where transactions end, and which synchronisation is seen. The programs hold the cases.

use std::process::Command;

use atomsan_tests::{Atomsan, Compiler, Process, repository, require_root};

use crate::{assert_cases, build, check, run};

#[test]
fn a_transaction_ends_with_its_frame() {
    require_root!();
    check("frames.c", build("frames.c").matrix());
}

#[test]
fn hardened_and_static_builds_end_frames_alike() {
    require_root!();
    let hardened = [
        "-D_FORTIFY_SOURCE=2",
        "-fcf-protection",
        "-fstack-protector-all",
        "-fno-plt",
    ];
    let optimised = build("frames.c").flag("-O2");
    check(
        "frames.c",
        [
            optimised.clone().flags(hardened),
            optimised
                .clone()
                .compiler(Compiler::Gcc)
                .flag("-mindirect-branch=thunk"),
            optimised.flag("-static"),
        ],
    );
}

#[test]
fn exceptions_and_the_cxx_library_are_understood() {
    require_root!();
    let program = build("exceptions.cpp").flag("-std=c++17");
    check("exceptions.cpp", program.matrix());
    check("exceptions.cpp", [program.flags(["-O2", "-static"])]);
}

#[test]
fn every_lock_of_the_c_library_is_seen() {
    require_root!();
    let program = build("synchronisation.c");
    check("synchronisation.c", program.matrix());
    check("synchronisation.c", [program.flags(["-O2", "-static"])]);
}

#[test]
fn a_wait_is_reported_when_the_config_asks() {
    require_root!();
    let program = build("synchronisation.c").compile();
    let outcome = run("ok_waits")
        .config("waits = 'report'")
        .program(&program)
        .run();
    outcome.assert_violation("ok_waits");
}

#[test]
fn a_rust_panic_ends_a_transaction_and_a_futex_is_owned_up_to() {
    require_root!();
    let directory = tempfile::tempdir().unwrap();
    let program = directory.path().join("panic");
    for level in ["-Copt-level=0", "-Copt-level=2"] {
        let mut rustc = Command::new("rustc");
        rustc
            .args(["--edition=2024", "-g", level])
            .arg("-o")
            .arg(&program);
        Process::spawn(rustc.arg(repository("tests/programs/tracer/panic.rs")))
            .finish()
            .assert_code(0);
        let cases = run("panic::bug_*").args(["--atomic", "panic::ok_*"]);
        assert_cases(&cases.program(&program).run(), "panic.rs");
        let unseen = run("panic::unseen").program(&program).run();
        unseen
            .assert_says("no lock was seen")
            .assert_says("[[lock]]");
    }
}

#[test]
fn clones_and_parts_are_checked_and_inlined_copies_are_named() {
    require_root!();
    for build in build("clones.c").matrix() {
        let program = build.flag("-fno-inline-functions").compile();
        let outcome = run("bug_*")
            .args(["--atomic", "vanished"])
            .program(&program)
            .run();
        assert_cases(&outcome, "clones.c");
        outcome.assert_says("`vanished` was inlined into `main`");
    }
    let split = build("clones.c")
        .compiler(Compiler::Gcc)
        .flag("-O2")
        .compile();
    let symbols = Process::spawn(Command::new("nm").arg(&split)).finish();
    symbols
        .assert_says(".constprop.")
        .assert_says(".isra.")
        .assert_says(".part.");
    assert_cases(&run("bug_*").program(&split).run(), "clones.c");
}

const CONFIG: &str = r#"
atomic = ["bug_*", "ok_*"]
not_atomic = ["*_region_begin", "*_marks"]
region = [
    { begin = "bug_region_begin", end = "region_end" },
    { begin = "ok_region_begin", end = "region_end" },
]
lock = [
    { acquire = "spin_lock", release = "spin_unlock", object = "arg0" },
    { acquire = "wrapper_lock", release = "wrapper_unlock", object = "arg0" },
]
access = [
    { function = "map_get", kind = "read", object = "arg1" },
    { function = "map_put", kind = "write", object = "arg1" },
]
ignore = { objects = ["log_mutex"], functions = ["log_*"] }
"#;

#[test]
fn the_config_and_the_header_describe_the_rest() {
    require_root!();
    for build in build("configured.c").matrix() {
        let outcome = Atomsan::new("run")
            .config(CONFIG)
            .program(build.compile().path())
            .run();
        assert_cases(&outcome, "configured.c");
    }
}

#[test]
fn the_header_alone_is_enough() {
    require_root!();
    for build in build("configured.c").matrix() {
        let outcome = Atomsan::new("run").program(build.compile().path()).run();
        assert_eq!(
            outcome.blamed(),
            ["bug_attribute", "bug_marks"],
            "{outcome}"
        );
    }
}
