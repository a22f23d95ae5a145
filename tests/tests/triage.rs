//! Baselines and suppressions.

use std::fs;

use atomsan_tests::{Atomsan, Outcome, Sample};
use tempfile::TempDir;

fn suppress(rules: impl AsRef<[u8]>) -> Outcome {
    Sample::check()
        .arg("--suppressions")
        .file("rules", rules)
        .run()
}

fn names(outcome: &Outcome) -> Vec<&str> {
    let closing = outcome
        .violations()
        .iter()
        .map(|violation| violation["cycle"].as_array().unwrap().last().unwrap());
    closing
        .map(|edge| edge["to"]["transaction"].as_str().unwrap())
        .collect()
}

#[test]
fn each_kind_looks_at_its_own_names() {
    for (rule, left) in [
        ("transaction:^sell$", &["checkout", "go_right"][..]),
        ("transaction:go_left", &["sell", "checkout", "go_right"]),
        ("function:go_left", &["sell", "checkout"]),
        ("object:parcel", &["sell", "go_right"]),
        ("object:sell", &["sell", "checkout", "go_right"]),
        ("file:shop.c", &[]),
        ("atomicity:sto*k", &["checkout", "go_right"]),
        ("race:checkout", &["sell", "go_right"]),
        ("deadlock:sell", &["sell", "checkout", "go_right"]),
    ] {
        assert_eq!(names(&suppress(rule)), left, "{rule}");
    }
}

#[test]
fn the_summary_counts_what_each_rule_hid_and_names_the_unused() {
    let outcome = suppress("# benign\nobject:order  # a counter\n\nfunction:gone\nfile:shop\n");
    outcome
        .assert_clean()
        .assert_says("suppressed 2 violations by object:order (line 2)")
        .assert_says("unused suppression function:gone (line 4)")
        .assert_says("suppressed 2 violations by file:shop (line 5)");
}

#[test]
fn a_suppressed_intruder_does_not_hide_another() {
    let trace = Sample::interrupted("f", "stats", 2) + &Sample::interrupted("f", "balance", 2);
    let check = Atomsan::new("check")
        .file("t.std", trace)
        .arg("--halt-on-first");
    let outcome = check
        .arg("--suppressions")
        .file("rules", "object:stats")
        .run();
    assert_eq!(
        outcome.assert_violation("f").violations()[0]["cycle"][0]["from"]["object"],
        "balance"
    );
}

#[test]
fn suppressions_are_read_however_they_were_saved() {
    let text = "\u{feff} Transaction : sell\r\nobject:order\robject:left";
    let utf16: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for saved in [text.as_bytes(), &utf16] {
        suppress(saved).assert_clean();
    }
}

#[test]
fn a_bad_rule_is_an_error_with_its_line() {
    suppress("\nwithdraw").assert_error("rules:2: `withdraw` has no kind");
    suppress("bank::withdraw").assert_error("`bank` is not a kind");
    suppress("function:").assert_error("has no pattern");
}

#[test]
fn a_version_1_report_is_a_baseline() {
    let outcome = Sample::check().args(["--baseline", "version-1.json"]).run();
    outcome
        .assert_clean()
        .assert_says("3 known violations")
        .assert_silent_on("is not atomic");
    // The new report can replace the old.
    let renewed = outcome.report().to_string();
    Sample::check()
        .arg("--baseline")
        .file("renewed.json", renewed)
        .run()
        .assert_clean();
}

#[test]
fn a_bad_baseline_is_an_error() {
    let with = |json: &str| {
        Sample::check()
            .arg("--baseline")
            .file("old.json", json)
            .run()
    };
    with("{\"version\": 2}").assert_error("version 2");
    with("{\"version\": \"2.1.0\", \"runs\": []}").assert_error("not a JSON report");
    with("{\"version\": 1, \"violations\": [{\"count\": 1, \"cycle\": []}]}")
        .assert_error("no cycle");
    Sample::check()
        .args(["--baseline", "missing.json"])
        .run()
        .assert_error("missing.json");
}

/// Checks a function with a violation for each variable, on two lines each, `offset` lines down.
fn revision(offset: usize, variables: &[&str], baseline: Option<&Outcome>) -> Outcome {
    let (mut source, mut trace) = ("\n".repeat(offset), String::new());
    for (x, line) in variables.iter().zip((offset + 1..).step_by(2)) {
        source += &format!("{:offset$}if ({x})\n{:offset$}{x}--;\n", "", "");
        trace += &format!(
            "T1|begin(f)\nT1|r({x})|f.c:{line}\nT2|w({x})\nT1|w({x})|f.c:{}\nT1|end(f)\n",
            line + 1
        );
    }
    let directory = TempDir::new().unwrap();
    fs::write(directory.path().join("f.c"), source).unwrap();
    let check = Atomsan::new("check")
        .file("t.std", trace)
        .current_dir(&directory);
    match baseline {
        Some(old) => check
            .arg("--baseline")
            .file("old.json", old.report().to_string())
            .run(),
        None => check.run(),
    }
}

#[test]
fn baselines_and_fingerprints_survive_moved_lines() {
    let old = revision(0, &["x", "y"], None);
    let new = revision(7, &["y", "x"], Some(&old));
    assert_eq!(
        new.assert_clean().report()["known"][1]["fingerprint"],
        old.violations()[0]["fingerprint"]
    );
    assert_ne!(
        old.violations()[0]["fingerprint"],
        old.violations()[1]["fingerprint"]
    );
}

#[test]
fn another_bug_in_a_known_function_is_new() {
    let old = revision(0, &["x"], None);
    for (variables, new_object) in [(&["y", "x"][..], "y"), (&["y"], "y"), (&["x", "x"], "x")] {
        let new = revision(0, variables, Some(&old));
        new.assert_violation("f").assert_says("1 new violation");
        assert_eq!(
            new.violations()[0]["cycle"][0]["from"]["object"],
            new_object
        );
    }
}
