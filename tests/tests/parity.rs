//! A program whose threads meet only through locks gets one answer, whether it is traced,
//! instrumented, or replayed from the recording of either.

use std::collections::BTreeSet;

use atomsan_tests::{Atomsan, Build, Outcome, repository, require_root};

const CASES: &str = "atomic = ['bug_*', 'ok_*']\n";
const IGNORED: &str = "ignore.functions = 'ignored_*'\n";

fn blamed(outcome: &Outcome) -> BTreeSet<String> {
    assert_eq!(
        outcome.blamed().len(),
        outcome.violations().len(),
        "{outcome}"
    );
    outcome.blamed().into_iter().map(String::from).collect()
}

/// The functions whose names say that they must be blamed.
fn bugs(source: &str) -> BTreeSet<String> {
    let text = std::fs::read_to_string(repository("tests/programs").join(source)).unwrap();
    let words = text.split(|c: char| !c.is_alphanumeric() && c != '_');
    words
        .filter(|word| word.starts_with("bug_"))
        .map(String::from)
        .collect()
}

/// Checks the program under each config in all five ways, and expects these functions to be blamed.
fn assert_parity(build: Build, configs: &[(&str, BTreeSet<String>)]) {
    for build in [build.clone(), build.instrumented()] {
        let program = build.compile();
        let recording = program.directory().join("run.rec");
        for (config, expected) in configs {
            let run = || Atomsan::new("run").config(&format!("{CASES}{config}"));
            let outcomes = [
                run().program(&program).run(),
                run()
                    .arg("--record")
                    .arg(&recording)
                    .program(&program)
                    .run(),
                Atomsan::new("check").arg(&recording).run(),
            ];
            for outcome in outcomes {
                assert_eq!(&blamed(&outcome), expected, "{outcome}");
                assert_eq!(
                    outcome.report()["verdict"] == "violation",
                    !expected.is_empty(),
                    "{outcome}"
                );
                outcome.assert_silent_on("never ran");
            }
        }
    }
}

#[test]
fn backing_off_waiting_and_ignoring_mean_the_same_everywhere() {
    require_root!();
    let mut with_waits = bugs("parity.c");
    with_waits.insert("ok_split_by_a_wait".into());
    for level in ["-O0", "-O2"] {
        assert_parity(
            Build::new("parity.c").flag(level),
            &[
                (IGNORED, bugs("parity.c")),
                (&format!("waits = 'report'\n{IGNORED}"), with_waits.clone()),
                (
                    &format!("lock_conflicts = false\n{IGNORED}"),
                    BTreeSet::new(),
                ),
            ],
        );
    }
}

#[test]
fn so_does_every_lock_of_the_c_and_cxx_libraries() {
    require_root!();
    for source in ["tracer/synchronisation.c", "tracer/exceptions.cpp"] {
        assert_parity(Build::new(source).flag("-O2"), &[("", bugs(source))]);
    }
}

#[test]
fn infer_leaves_out_the_same_functions_in_both_modes() {
    require_root!();
    let build = Build::new("parity.c");
    for build in [build.clone(), build.instrumented()] {
        let cases = [
            "bug_semaphore_as_lock",
            "bug_spawns",
            "bug_barrier",
            "ok_split_by_a_wait",
        ];
        let globs = cases
            .iter()
            .flat_map(|case| ["--atomic".into(), format!("{case}*")]);
        let outcome = Atomsan::new("infer")
            .args(globs)
            .program(build.compile().path())
            .run();
        assert_eq!(Vec::from_iter(blamed(&outcome)), cases[..2], "{outcome}");
    }
}
