//! Libraries and tasks. Each program has pairs of functions, `correct_NAME` and `buggy_NAME`.

use std::collections::BTreeSet;
use std::path::Path;
use std::process::Command;

use atomsan_tests::{
    Atomsan, Build, Compiler, Outcome, Package, Process, Program, available, is_root,
};

const ATOMIC: [&str; 4] = ["--atomic", "*correct_*", "--atomic", "*buggy_*"];
const LOCKS: &str = r#"
[[lock]]
acquire = "enter"
release = "leave"
[[lock]]
acquire = "start_reading"
release = "stop_reading"
shared = true
[[lock]]
acquire = "start_writing"
release = "stop_writing"
[[wait]]
function = "doze"
"#;

/// `run` is given `correct` or `buggy`. Every buggy function that the program has must be blamed.
#[track_caller]
fn assert_twins(pairs: usize, run: impl Fn(&str) -> Outcome) -> Outcome {
    run("correct").assert_clean();
    let outcome = run("buggy");
    let blamed: BTreeSet<_> = outcome.assert_code(66).blamed().into_iter().collect();
    assert!(
        blamed.iter().all(|name| name.contains("buggy_")),
        "{outcome}"
    );
    assert_eq!(blamed.len(), pairs, "{blamed:?} from {outcome}");
    outcome
}

fn checker(program: &Program, config: &str, arguments: &[&str]) -> Atomsan {
    Atomsan::new("run")
        .args(ATOMIC)
        .config(config)
        .program(program)
        .program_args(arguments)
}

#[track_caller]
fn check(build: &Build, pairs: usize, config: &str) -> Outcome {
    let program = build.compile();
    assert_twins(pairs, |which| checker(&program, config, &[which]).run())
}

fn has_headers(headers: &[&str]) -> bool {
    headers
        .iter()
        .all(|header| available(Path::new("/usr/include").join(header).exists(), header))
}

/// gcc at both levels, and clang optimising.
fn builds(build: &Build) -> Vec<Build> {
    let mut builds = build.matrix();
    if builds.len() == 4 {
        builds.remove(2);
    }
    builds
}

#[test]
fn the_standard_libraries_of_cxx() {
    let build = Build::new("libraries/standard.cpp").flags(["-std=c++20", "-w"]);
    let mut libraries = vec![build.clone().flag("-O2")];
    check(&build.clone().flag("-O0").instrumented(), 9, "");
    if Compiler::all().contains(&Compiler::Clang) {
        let clang = build.compiler(Compiler::Clang).flag("-O2");
        check(&clang.clone().instrumented(), 9, "");
        libraries.push(clang.flag("-stdlib=libc++"));
    }
    for build in libraries {
        check(&build.clone().instrumented(), 9, "");
        if available(is_root(), "root") {
            check(&build.flag("-DTRACED"), 5, "");
        }
    }
}

#[test]
fn futex_locks_in_glib_abseil_and_qt() {
    if !has_headers(&["glib-2.0", "absl", "x86_64-linux-gnu/qt5"]) {
        return;
    }
    let packages = [
        "--cflags",
        "--libs",
        "glib-2.0",
        "absl_synchronization",
        "Qt5Core",
    ];
    let flags = Process::spawn(Command::new("pkg-config").args(packages))
        .finish()
        .stdout;
    let build = Build::new("libraries/prebuilt.cpp")
        .flags(flags.split_whitespace())
        .flags(["-fPIC", "-w"]);
    for build in builds(&build.clone().instrumented()) {
        check(&build, 12, "");
    }
    if available(is_root(), "root") {
        check(&build.clone().flags(["-O2", "-DTRACED"]), 11, "");
        let inlined = build.flag("-O2").compile();
        checker(&inlined, "", &[])
            .run()
            .assert_incomplete()
            .assert_says("lockInternal");
    }
}

#[test]
fn tbb_boost_and_jemalloc() {
    if !has_headers(&["tbb", "boost/thread", "jemalloc"]) {
        return;
    }
    let libraries = [
        "-ltbb",
        "-lboost_thread",
        "-Wl,--no-as-needed",
        "-ljemalloc",
        "-w",
    ];
    for build in builds(
        &Build::new("libraries/headers.cpp")
            .flags(libraries)
            .instrumented(),
    ) {
        check(&build, 7, "");
    }
}

#[test]
fn locks_and_waits_that_the_config_names() {
    let build = Build::new("libraries/configured.c");
    for build in build.clone().instrumented().matrix() {
        check(&build, 3, LOCKS);
    }
    check(
        &build.clone().flags(["-O2", "-DUNSEEN"]).instrumented(),
        3,
        LOCKS,
    );
    if available(is_root(), "root") {
        check(&build.flag("-O2"), 3, LOCKS);
    }
}

#[test]
fn the_config_says_which_paths_are_libraries() {
    for build in Build::new("libraries/vendored.c").instrumented().matrix() {
        check(&build, 1, "[library]\npaths = 'vendored.h'");
        let outcome = checker(&build.compile(), "", &["correct"]).run();
        assert_eq!(outcome.assert_code(66).blamed()[0], "correct_counter");
    }
}

#[test]
fn an_uninstrumented_library_may_be_loaded_late() {
    let build = Build::new("libraries/loaded.c");
    let shared = ["-DLIBRARY", "-shared", "-fPIC"];
    let library = build.clone().flags(shared).named("libcounter.so").compile();
    let (program, path) = (
        build.instrumented().compile(),
        library.path().to_str().unwrap(),
    );
    assert_twins(1, |which| checker(&program, "", &[which, path]).run());
}

#[test]
fn a_library_whose_function_is_named_is_judged() {
    let program = Build::new("libraries/vendored.c")
        .flag("-O0")
        .instrumented()
        .compile();
    let run = Atomsan::new("run").args(["--atomic", "counter_add"]);
    let outcome = run
        .config("[library]\npaths = 'vendored.h'")
        .program(&program)
        .run();
    assert_eq!(outcome.assert_code(66).blamed()[0], "counter_add");
}

#[test]
fn coroutines_are_tasks() {
    let build = Build::new("libraries/coroutines.cpp").flag("-std=c++20");
    for build in build.clone().instrumented().matrix() {
        let outcome = check(&build, 2, "");
        for violation in outcome.violations() {
            assert!(
                violation["cycle"][0]["from"]["thread"]
                    .as_str()
                    .unwrap()
                    .starts_with("task "),
                "{outcome}"
            );
        }
    }
    if available(is_root(), "root") {
        let traced = build.flag("-O2").compile();
        checker(&traced, "", &["buggy"])
            .run()
            .assert_incomplete()
            .assert_says("coroutine");
    }
}

#[test]
fn fibers_are_tasks_or_else_the_verdict_is_incomplete() {
    if !has_headers(&["boost/context"]) {
        return;
    }
    let build = Build::new("libraries/fibers.cpp").flags(["-O1", "-lboost_context"]);
    let program = build.clone().instrumented().compile();
    for way in ["swapcontext", "annotated", "boost"] {
        assert_twins(1, |which| checker(&program, "", &[which, way]).run());
    }
    checker(&program, "", &["correct", "assembly"])
        .run()
        .assert_incomplete();
    if available(is_root(), "root") {
        let traced = build.compile();
        for way in ["swapcontext", "assembly", "boost"] {
            checker(&traced, "", &["correct", way])
                .run()
                .assert_incomplete();
        }
    }
}

#[test]
fn the_libraries_and_tasks_of_rust() {
    let Some(package) = Package::copy("libraries") else {
        return;
    };
    let run = |which: &str, more: &[&str]| {
        let cargo = package.cargo().args([
            "run",
            "--atomic",
            "twins::*correct_*",
            "--atomic",
            "twins::*buggy_*",
        ]);
        let cargo = cargo;
        cargo.program(which).program_args(more).run()
    };
    assert_twins(8, |which| run(which, &["libraries"]));
    for threads in ["thread", "threads"] {
        let outcome = assert_twins(3, |which| run(which, &["tasks", threads]));
        let awaits = outcome
            .violations()
            .iter()
            .map(|it| &it["suspended_at"][0]["source"]);
        assert!(
            awaits
                .filter_map(|it| it.as_str())
                .any(|line| line == "bank.checked.wait().await;"),
            "{outcome}"
        );
    }
}
