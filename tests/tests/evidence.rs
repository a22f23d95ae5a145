//! The evidence of a violation, and what depends on it.

use std::collections::BTreeMap;
use std::fs;

use atomsan_tests::{Atomsan, Build, Outcome, Package, Process, Program, repository};

const DATA_AND_BENIGN: [&str; 4] = ["--atomic", "data_*", "--atomic", "benign_*"];

fn idioms() -> Program {
    Build::new("evidence/idioms.c").instrumented().compile()
}

fn run(program: &Program, function: &str) -> Atomsan {
    Atomsan::new("run")
        .args(["--atomic", function])
        .program(program)
}

/// Each function in `source` whose name starts with a kind of evidence gets that as its strongest.
#[track_caller]
fn assert_evidence_as_named(outcome: &Outcome, source: &str) {
    const WEAKEST_FIRST: [&str; 3] = ["locks", "benign", "data"];
    let strength = |name: &str| WEAKEST_FIRST.iter().position(|it| name.starts_with(it));
    let source = fs::read_to_string(repository("tests/programs/evidence").join(source)).unwrap();
    let calls = source.split('(').filter_map(|it| it.rsplit(' ').next());
    let expected: BTreeMap<_, _> = calls
        .filter_map(|name| Some((name, strength(name)?)))
        .collect();
    let mut found = BTreeMap::new();
    for violation in outcome.violations() {
        let name = violation["blamed"]
            .as_str()
            .unwrap()
            .rsplit("::")
            .next()
            .unwrap();
        let evidence = strength(violation["evidence"].as_str().unwrap()).unwrap();
        let strongest = found.entry(name).or_insert(evidence);
        *strongest = evidence.max(*strongest);
        assert_eq!(
            violation["reason"].is_string(),
            violation["evidence"] == "benign"
        );
    }
    assert!(expected.len() >= 5);
    assert_eq!(found, expected, "{outcome}");
}

#[test]
fn idioms_are_told_from_bugs_in_c() {
    for build in Build::new("evidence/idioms.c").instrumented().matrix() {
        let program = build.compile();
        let outcome = Atomsan::new("run")
            .args(DATA_AND_BENIGN)
            .args(["--atomic", "locks_*"])
            .program(&program)
            .run();
        assert_evidence_as_named(&outcome, "idioms.c");
        outcome
            .assert_says("`data_check_then_act` read `balance`, T1 changed it, then `data_check_then_act` wrote it.")
            .assert_says("benign: it only shares a reference count");
    }
}

#[test]
fn idioms_are_told_from_bugs_in_cpp_and_library_calls_are_named() {
    for build in Build::new("evidence/idioms.cpp")
        .flag("-std=c++17")
        .instrumented()
        .matrix()
    {
        let program = build.compile();
        let outcome = Atomsan::new("run")
            .args(DATA_AND_BENIGN)
            .args(["--atomic", "locks_*"])
            .program(&program)
            .run();
        assert_evidence_as_named(&outcome, "idioms.cpp");
        outcome.assert_says("called `vector::empty`, T1 called `vector::push_back`, then");
    }
}

#[test]
fn idioms_are_told_from_bugs_in_rust() {
    let Some(package) = Package::copy("evidence") else {
        return;
    };
    for profile in ["dev", "release"] {
        let patterns =
            ["idioms::data_*", "idioms::benign_*", "idioms::locks_*"].map(|it| ["--atomic", it]);
        let outcome = package
            .cargo()
            .args(["run", "--profile", profile])
            .args(patterns.concat())
            .run();
        assert_evidence_as_named(&outcome, "package/src/main.rs");
        outcome.assert_says("called `HashMap::contains_key`");
    }
}

#[test]
fn a_lost_update_is_seen_when_the_other_thread_closed_the_cycle() {
    let program = Build::new("evidence/crossed.c").instrumented().compile();
    let outcome = run(&program, "bump").args(["--fail-on", "data"]).run();
    outcome
        .assert_violation("bump")
        .assert_says("`bump` read `value`, T0 changed it, then `bump` wrote it.");
}

#[test]
fn fail_on_names_the_weakest_evidence_that_fails() {
    let program = idioms();
    for (function, statuses) in [
        ("benign_checked_again", [66, 0, 0, 0]),
        ("locks_no_shared_data", [66, 66, 0, 0]),
        ("data_lost_update", [66, 66, 66, 0]),
    ] {
        for (threshold, status) in ["any", "locks", "data", "failure"]
            .into_iter()
            .zip(statuses)
        {
            let outcome = run(&program, function).args(["--fail-on", threshold]).run();
            assert_eq!(outcome.assert_code(status).blamed(), [function]);
            let options = format!("atomic={function} fail_on={threshold}");
            Process::spawn(program.command().env("ATOMSAN_OPTIONS", options))
                .finish()
                .assert_code(status)
                .assert_says(function);
        }
    }
}

#[test]
fn halting_waits_for_the_evidence_that_fails() {
    let program = idioms();
    let outcome = run(&program, "benign_checked_again")
        .args([
            "--atomic",
            "data_lost_update",
            "--atomic",
            "data_filled_twice",
            "--halt-on-first",
            "--fail-on",
            "data",
        ])
        .run();
    assert_eq!(
        outcome.assert_code(66).blamed(),
        ["benign_checked_again", "data_lost_update"]
    );
}

#[test]
fn a_finding_keeps_the_identity_of_its_first_cycle() {
    let program = idioms();
    let check = || run(&program, "data_lost_update");
    let shown = check().run();
    // Halting leaves no time for evidence, so this is the report of an earlier release.
    let earlier = check().arg("--halt-on-first").run();
    let (new, old) = (&shown.violations()[0], &earlier.violations()[0]);
    assert_eq!([&new["evidence"], &old["evidence"]], ["data", "locks"]);
    assert_eq!(new["fingerprint"], old["fingerprint"]);
    for baseline in [&earlier, &shown] {
        check()
            .arg("--baseline")
            .file("old.json", baseline.report().to_string())
            .run()
            .assert_clean();
    }
    for rule in ["object:lock", "object:total"] {
        check()
            .arg("--suppressions")
            .file("rules", rule)
            .run()
            .assert_clean();
    }
}

#[test]
fn a_bug_is_one_finding_whatever_was_interrupted_before_it() {
    let program = Build::new("evidence/after_another.c")
        .instrumented()
        .compile();
    let check = |steps: &str| {
        Atomsan::new("run")
            .args(["--atomic", "withdraw", "--atomic", "other"])
            .program(&program)
            .program_args([steps])
    };
    let of_the_bug = |outcome: &Outcome, list: &str| -> Vec<_> {
        let findings = outcome.report()[list].as_array().unwrap().iter();
        let own = findings.filter(|it| it["blamed"] == "withdraw");
        own.map(|it| [it["fingerprint"].clone(), it["evidence"].clone()])
            .collect()
    };
    let alone = check("vsv").run();
    let expected = of_the_bug(&alone, "violations");
    assert_eq!(expected.len(), 1, "{alone}");
    // The missing edge is the one out of the victim's unlock, or the one that leads to its lock.
    for steps in ["evesv", "ovosv", "evsev"] {
        let outcome = check(steps).run();
        assert_eq!(of_the_bug(&outcome, "violations"), expected, "{outcome}");
    }
    // Here the cycle closes at the data, and there is no earlier finding to count it with.
    let late = check("ovsov").run();
    for (baseline, steps) in [(&alone, "ovsov"), (&late, "vsv"), (&alone, "evsev")] {
        let baseline = baseline.report().to_string();
        let outcome = check(steps)
            .arg("--baseline")
            .file("old.json", baseline)
            .run();
        let counts = ["violations", "known"].map(|list| of_the_bug(&outcome, list).len());
        assert_eq!(counts, [0, 1], "{outcome}");
    }
}

#[test]
fn infer_judges_an_entry_point_unless_it_loops() {
    for build in Build::new("evidence/entry_points.c")
        .instrumented()
        .matrix()
    {
        let program = build.compile();
        let outcome = Atomsan::new("infer").program(&program).run();
        assert_eq!(outcome.blamed(), ["main", "once"], "{outcome}");
    }
}

#[test]
fn infer_prints_the_likeliest_last_and_folds_the_benign() {
    let program = idioms();
    let outcome = Atomsan::new("infer").program(&program).run();
    let evidence: Vec<_> = outcome
        .violations()
        .iter()
        .map(|it| it["evidence"].as_str().unwrap())
        .collect();
    let order = |word: &&str| ["data", "locks", "benign"].iter().position(|it| it == word);
    assert!(evidence.is_sorted_by_key(order), "{outcome}");
    let parts = [
        "\n  5. data_",
        "\n  4. data_",
        "violation 3:",
        "violation 2:",
        "violation 1:",
        "9 benign violations, not shown",
    ];
    let places = parts.map(|part| outcome.assert_says(part).stderr.find(part));
    assert!(places.is_sorted(), "{outcome}");
    outcome
        .assert_silent_on("violation 4:")
        .assert_silent_on("(benign");
}
