//! The text and JSON reports, and the files they go to.

use std::fs;
use std::os::unix::fs::MetadataExt;

use atomsan_tests::{Atomsan, Outcome, Sample, repository, require_root};
use serde_json::Value;
use tempfile::TempDir;

fn check(trace: &str) -> Outcome {
    Atomsan::new("check").file("trace.std", trace).run()
}

#[test]
fn the_text_is_a_sentence_and_then_numbered_events() {
    let outcome = Sample::check().run();
    let expected = fs::read_to_string(Sample::file("report.txt")).unwrap();
    assert_eq!(outcome.assert_code(66).stdout, expected);
}

/// Later releases may add fields, and must keep every one that version 1 has. Only the
/// wording of the summary is free.
#[test]
fn the_json_still_has_all_of_version_1() {
    fn assert_within(old: &Value, new: &Value) {
        match (old, new) {
            (Value::Object(old), _) => old
                .iter()
                .filter(|(key, _)| *key != "summary")
                .for_each(|(key, old)| assert_within(old, &new[key])),
            (Value::Array(old), Value::Array(new)) => {
                assert_eq!(old.len(), new.len());
                old.iter()
                    .zip(new)
                    .for_each(|(old, new)| assert_within(old, new));
            }
            _ => assert_eq!(old, new),
        }
    }
    let fixture = fs::read(Sample::file("version-1.json")).unwrap();
    assert_within(
        &serde_json::from_slice(&fixture).unwrap(),
        Sample::check().run().report(),
    );
}

#[test]
fn repeats_fold_whatever_the_threads_objects_and_intruder() {
    let again = "T3|begin(f)|1\nT3|r(y)|2\nT4|w(y)|77\nT3|w(y)|3\nT3|end(f)|4\n";
    let outcome = check(&(Sample::interrupted("f", "x", 2) + again));
    assert_eq!(outcome.violations().len(), 1, "{outcome}");
    assert_eq!(outcome.violations()[0]["count"], 2);
    outcome.assert_says("seen 2 times");
}

#[test]
fn other_lines_and_other_transactions_do_not_fold() {
    let trace =
        [("f", 2), ("f", 20), ("g", 2)].map(|(name, line)| Sample::interrupted(name, "x", line));
    assert_eq!(check(&trace.concat()).blamed(), ["f", "f", "g"]);
}

#[test]
fn without_locations_objects_tell_violations_apart() {
    let once = |x| format!("T1|begin(f)\nT1|r({x})\nT2|w({x})\nT1|w({x})\nT1|end(f)\n");
    let outcome = check(&["x", "y", "x"].map(once).concat());
    let counts: Vec<_> = outcome
        .violations()
        .iter()
        .map(|violation| &violation["count"])
        .collect();
    assert_eq!(counts, [2, 1]);
}

#[test]
fn a_flood_of_distinct_violations_is_bounded_and_still_counted() {
    let trace: String = (1..=10_050)
        .map(|n| Sample::interrupted("f", "x", 2 * n))
        .collect();
    let outcome = check(&trace);
    assert_eq!(
        (outcome.violations().len(), &outcome.report()["omitted"]),
        (10_000, &50.into())
    );
    outcome
        .assert_says("violation 100:")
        .assert_silent_on("violation 101:")
        .assert_says("left out 50");
}

#[test]
fn names_and_source_cannot_drive_the_terminal() {
    let directory = TempDir::new().unwrap();
    fs::write(
        directory.path().join("a.c"),
        "x = \"\x1b]0;title\x07\u{9b}2J\";\n",
    )
    .unwrap();
    let trace = "T1|begin(f\x1b[2J)|a.c:1\nT1|r(x\u{202e})|a.c:1\nT2|w(x\u{202e})|a.c:1\nT1|w(x\u{202e})|a.c:1\n";
    let outcome = Atomsan::new("check")
        .file("t.std", trace)
        .current_dir(&directory)
        .run();
    outcome
        .assert_says(r"f\x1b[2J")
        .assert_says(r"\x1b]0;title\x07\u{9b}2J");
    for acting in ["\x1b", "\x07", "\u{9b}", "\u{202e}"] {
        outcome.assert_silent_on(acting);
    }
}

#[test]
fn colour_can_be_forced_onto_a_pipe() {
    Sample::check()
        .env("CLICOLOR_FORCE", "1")
        .env("NO_COLOR", "")
        .run()
        .assert_says("\x1b[31m");
}

#[test]
fn a_bad_output_path_fails_before_the_program_starts() {
    for (path, cause) in [
        ("/nowhere/r.json", "no directory /nowhere"),
        ("r.txt", ".json, .sarif or .html"),
    ] {
        let run = Atomsan::new("run").args(["--atomic", "f", "--output", path]);
        run.program_args(["echo", "started"])
            .run()
            .assert_error(cause)
            .assert_silent_on("started\n");
    }
}

#[test]
fn a_violation_is_on_disk_even_if_atomsan_is_killed() {
    let padding = "T9|r(unrelated)|1\n".repeat(200_000);
    let mut atomsan = Atomsan::new("check")
        .arg("-")
        .stdin(Sample::interrupted("f", "x", 2) + &padding)
        .spawn();
    atomsan.wait_for_stdout("violation 1:");
    atomsan.signal(libc::SIGKILL);
    let outcome = atomsan.finish();
    assert_eq!(outcome.blamed(), ["f"]);
    assert_eq!(
        outcome.report()["incomplete"][0],
        "atomsan did not see the end of the run"
    );
}

#[test]
fn an_error_leaves_an_earlier_report_alone() {
    let directory = TempDir::new().unwrap();
    let old = directory.path().join("old.json");
    fs::write(&old, "earlier").unwrap();
    Atomsan::new("check")
        .file("t.std", "T1|r(x)|1\nT1|what|1\n")
        .arg("--output")
        .arg(&old)
        .run()
        .assert_code(2);
    assert_eq!(fs::read_to_string(&old).unwrap(), "earlier");
    assert_eq!(fs::read_dir(&directory).unwrap().count(), 1);
}

#[test]
fn under_sudo_reports_belong_to_the_invoking_user() {
    require_root!();
    let directory = TempDir::new().unwrap();
    let paths = ["r.json", "r.sarif", "r.html"].map(|name| directory.path().join(name));
    let atomsan = paths.iter().fold(Sample::check(), |atomsan, path| {
        atomsan.arg("--output").arg(path)
    });
    atomsan
        .env("SUDO_UID", "65534")
        .env("SUDO_GID", "65533")
        .run()
        .assert_code(66);
    for metadata in paths.map(|path| path.metadata().unwrap()) {
        assert_eq!((metadata.uid(), metadata.gid()), (65534, 65533));
    }
}

#[test]
fn the_example_trace_has_its_violation() {
    Atomsan::new("check")
        .arg(repository("examples/bank.std"))
        .run()
        .assert_violation("withdraw");
}

/// `f` reads `x` and then writes `written`, each under a lock that T2 takes in between to write `x`.
fn under_locks(written: &str) -> String {
    format!(
        "T1|begin(f)|1\nT1|acq(m)|2\nT1|r(x)|3\nT1|rel(m)|4\nT2|acq(m)|9\nT2|w(x)|9\nT2|rel(m)|9\n\
         T1|acq(m)|5\nT1|w({written})|6\nT1|rel(m)|7\nT1|end(f)|8\n"
    )
}

#[test]
fn a_trace_gets_the_evidence_of_its_data_and_keeps_its_first_event() {
    let repeated = under_locks("y") + &under_locks("x");
    for (trace, evidence, status) in [
        (under_locks("x"), "data", 66),
        (under_locks("y"), "locks", 0),
        (repeated, "data", 66),
    ] {
        let outcome = Atomsan::new("check")
            .file("t.std", trace)
            .args(["--fail-on", "data"])
            .run();
        let [violation] = outcome.assert_code(status).violations() else {
            panic!("{outcome}");
        };
        assert_eq!(violation["evidence"], evidence);
        assert_eq!(
            [&violation["event"], &violation["cycle"][1]["to"]["event"]],
            [8, 8]
        );
        let story = "`f` read `x`, T2 changed it, then `f` wrote it.";
        assert_eq!(
            violation["summary"] == story,
            evidence == "data",
            "{outcome}"
        );
    }
    check(&under_locks("x")).assert_silent_on("evidence: locks");
}

#[test]
fn headlines_elide_template_arguments_and_details_keep_them() {
    let name = "Store<std::map<int,long>>::touch";
    let outcome = check(&Sample::interrupted(name, "x", 2));
    outcome
        .assert_violation(name)
        .assert_says("`Store<…>::touch` is not atomic");
}
