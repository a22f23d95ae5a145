//! Reports name objects on the stack and the heap, the process, its test and its threads.

use std::collections::BTreeSet;
use std::fs;
use std::process::Command;

use atomsan_tests::{
    Atomsan, Build, Outcome, Package, Process, repository, require_root, require_tool,
};
use serde_json::{Value, json};
use tempfile::TempDir;

fn run(atomic: &str) -> Atomsan {
    Atomsan::new("run").args(["--atomic", atomic])
}

/// The names of the objects on a violation's cycle.
fn objects(violation: &Value) -> BTreeSet<&str> {
    let edges = violation["cycle"].as_array().unwrap().iter();
    let sites = edges.flat_map(|edge| [&edge["from"], &edge["to"]]);
    sites.map(|site| site["object"].as_str().unwrap()).collect()
}

#[track_caller]
fn violation_in<'a>(outcome: &'a Outcome, case: &str) -> &'a Value {
    let mut violations = outcome.violations().iter();
    let found = violations.find(|it| it["blamed"].as_str().is_some_and(|it| it.ends_with(case)));
    found.unwrap_or_else(|| panic!("{case} is not blamed by {outcome}"))
}

/// Each case whose comment has one of `kinds` is reported with the name in that comment.
fn assert_names(outcome: &Outcome, source: &str, kinds: &[&str]) {
    let text = fs::read_to_string(repository("tests/programs").join(source)).unwrap();
    let (mut expected, mut seen) = (Vec::new(), Vec::new());
    for after in kinds.iter().flat_map(|kind| text.split(kind).skip(1)) {
        let case = after[after.find("case_").unwrap()..]
            .split('(')
            .next()
            .unwrap();
        expected.push(BTreeSet::from([after.split(' ').next().unwrap()]));
        seen.push(objects(violation_in(outcome, case)));
    }
    assert!(expected.len() > 1);
    assert_eq!(seen, expected, "{outcome}");
}

#[test]
fn instrumented_objects_are_named_as_in_the_source() {
    for source in ["naming/objects.c", "naming/objects.cpp"] {
        for build in Build::new(source).instrumented().matrix() {
            let outcome = run("*case_*").program(build.compile().path()).run();
            assert_names(&outcome, source, &["* lock: ", "* data: "]);
        }
    }
}

#[test]
fn traced_locks_are_named_as_in_the_source() {
    require_root!();
    for source in ["naming/objects.c", "naming/objects.cpp"] {
        for build in Build::new(source).matrix() {
            let outcome = run("*case_*").program(build.compile().path()).run();
            assert_names(&outcome, source, &["* lock: "]);
        }
    }
}

fn two_accounts() -> [Build; 2] {
    let build = Build::new("naming/two_accounts.c");
    [build.clone(), build.instrumented()]
}

#[test]
fn two_objects_never_share_a_name_live_or_replayed() {
    require_root!();
    for program in two_accounts().map(|build| build.compile()) {
        let recording = program.directory().join("run.rec");
        let recorded = run("transfer").arg("--record").arg(&recording);
        for outcome in [
            recorded.program(&program).run(),
            Atomsan::new("check").arg(&recording).run(),
        ] {
            let violation = violation_in(&outcome, "transfer");
            let names = BTreeSet::from(["account->lock", "account->lock#2"]);
            assert_eq!(objects(violation), names, "{outcome}");
            // Baselines and suppressions from before there were such names must still match.
            assert_eq!(violation["cycle"][0]["from"]["anonymous"], true);
        }
    }
}

#[test]
fn without_debug_information_an_object_has_no_name() {
    let program = two_accounts()[1]
        .clone()
        .flag("-Wl,--strip-debug")
        .compile();
    let outcome = run("transfer").program(&program).run();
    let names = objects(violation_in(&outcome, "transfer"));
    assert!(names.iter().all(|it| it.starts_with("0x")), "{outcome}");
}

#[test]
fn the_tracer_names_the_process_and_its_threads() {
    require_root!();
    let program = two_accounts()[0].compile();
    let outcome = run("transfer").program(&program).program("a b").run();
    let violation = violation_in(&outcome, "transfer");
    let command = format!("{} 'a b'", program.path().display());
    assert_eq!(violation["process"]["command"], command);
    assert!(violation["process"]["pid"].as_u64() > Some(1));
    let threads = violation["threads"].as_array().unwrap().iter();
    let threads =
        threads.map(|it| json!([it["thread"], it["name"], it["created_at"][0]["function"]]));
    assert_eq!(
        Vec::from_iter(threads),
        [json!(["T1", "<auditor>", "start_audit"])]
    );
}

#[test]
fn under_ctest_the_test_is_named() {
    require_tool!("ctest");
    let program = two_accounts()[1].compile();
    let (build, path) = (TempDir::new().unwrap(), program.path().display());
    fs::create_dir(build.path().join("bank")).unwrap();
    let tests = format!(
        r#"add_test([=[moves money]=] "{path}" "1")
           add_test(other "{path}" "2")"#
    );
    fs::write(
        build.path().join("CTestTestfile.cmake"),
        r#"subdirs("bank")"#,
    )
    .unwrap();
    fs::write(build.path().join("bank/CTestTestfile.cmake"), tests).unwrap();
    let ctest = run("transfer").program_args(["ctest", "-R", "moves"]);
    let outcome = ctest.current_dir(&build).run();
    let process = &violation_in(&outcome, "transfer")["process"];
    assert_eq!(process["test"], "moves money", "{outcome}");
}

#[test]
fn under_cargo_the_test_and_the_fields_are_named() {
    let Some(package) = Package::copy("naming") else {
        return;
    };
    for profile in ["test", "release"] {
        let outcome = package
            .cargo()
            .args(["test", "--lib", "--profile", profile, "--atomic", "*case_*"])
            .run();
        for (case, object, test) in [
            (
                "case_mutex",
                "self.total",
                "tests::two_threads_add_to_the_total",
            ),
            ("case_arc", "cart.items", "tests::two_threads_add_an_item"),
        ] {
            let violation = violation_in(&outcome, case);
            let names = objects(violation);
            assert!(
                names
                    .iter()
                    .all(|it| it.contains(object) && !it.contains("0x")),
                "{outcome}"
            );
            assert_eq!(violation["process"]["test"], test, "{outcome}");
        }
    }
}

#[test]
fn watching_a_rust_mutex_watches_its_data() {
    require_root!();
    let directory = TempDir::new().unwrap();
    let program = directory.path().join("watched");
    let mut rustc = Command::new("rustc");
    rustc.args(["-g", "--edition=2021", "-o"]).arg(&program);
    let built = Process::spawn(rustc.arg(repository("tests/programs/naming/watched.rs")));
    built.finish().assert_code(0);
    let atomsan =
        run("watched::add").args(["--atomic", "watched::look", "--watch", "watched::TOTALS"]);
    let outcome = atomsan.program(&program).run();
    assert_eq!(outcome.blamed(), ["watched::add"], "{outcome}");
    outcome.assert_silent_on("never ran");
}
