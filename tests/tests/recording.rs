//! Recordings: the stored format, conversion, and what a kill leaves.

use std::fs;
use std::path::Path;

use atomsan_tests::{Atomsan, Outcome, repository};
use serde_json::json;

/// Two processes and every kind of record. The first loses an update at its 13th event.
/// The second would too, but for a gap.
const VERSION_1: &str = "tests/fixtures/recordings/version-1.rec";
const HEADER: &[u8] = b"\x89ATOMSAN\x01\0\0\0";
const LOST_UPDATE: &str = "A|begin(f)|1\nA|r(x)|2\nB|w(x)|3\nA|w(x)|4\n";

fn check(path: impl AsRef<Path>) -> Atomsan {
    Atomsan::new("check").arg(path.as_ref())
}

fn check_bytes(bytes: &[u8]) -> Outcome {
    Atomsan::new("check").file("run.rec", bytes).run()
}

#[test]
fn version_1_stays_readable() {
    let outcome = check(repository(VERSION_1)).run();
    outcome
        .assert_violation("withdraw")
        .assert_says("`fee` was inlined");
    outcome
        .assert_says("`audit` never ran")
        .assert_says("bank.c:7");
    let (report, violation) = (outcome.report(), &outcome.violations()[0]);
    assert_eq!(
        json!([report["events"], report["lost_events"]]),
        json!([22, 2])
    );
    assert_eq!(report["incomplete"], json!(["a child process was killed"]));
    assert_eq!(
        json!([violation["event"], violation["count"]]),
        json!([13, 1])
    );
    let site = &violation["cycle"][0]["to"];
    let fields = json!([
        site["thread"],
        site["object"],
        site["stack"][0]["function"],
        site["stack"][0]["line"]
    ]);
    assert_eq!(fields, json!(["T2", "0x55000010", "deposit", 22]));
}

#[test]
fn the_config_of_the_run_replays_it_unchanged() {
    let config = "atomic = ['withdraw', 'deposit', 'audit']\nnot_atomic = ['log']\n\
        watch = ['balance']\n[ignore]\nobjects = ['stats']";
    let [plain, configured] = ["", config].map(|it| check(repository(VERSION_1)).config(it).run());
    assert_eq!(plain.report(), configured.report());
    check(repository(VERSION_1))
        .args(["--atomic", "deposit"])
        .run()
        .assert_incomplete();
}

#[test]
fn a_newer_version_is_refused() {
    let mut bytes = fs::read(repository(VERSION_1)).unwrap();
    bytes[8] = 2;
    check_bytes(&bytes).assert_error("format version 2");
}

/// A finished recording of `records`, in one block that is stored without compression.
fn recording(records: &[u8]) -> Vec<u8> {
    let records = [records, &[42]].concat();
    let len = records.len() as u16;
    let data = [
        &[1][..],
        &len.to_le_bytes(),
        &(!len).to_le_bytes(),
        &records,
    ]
    .concat();
    let shift = |crc: u32, _| crc >> 1 ^ (0xedb8_8320 * (crc & 1));
    let crc = !data
        .iter()
        .fold(!0, |crc, byte| (0..8).fold(crc ^ u32::from(*byte), shift));
    let block = [(data.len() as u32).to_le_bytes(), crc.to_le_bytes()].concat();
    [HEADER, &block, &data].concat()
}

#[test]
fn a_recording_without_a_process_is_incomplete() {
    for file in [&[][..], HEADER, &recording(&[])] {
        check_bytes(file)
            .assert_incomplete()
            .assert_says("holds no events");
    }
    let idle_process = [37, 0, 38];
    check_bytes(&recording(&idle_process)).assert_code(0);
}

#[test]
fn a_range_of_4_gib_is_checked_to_its_last_byte() {
    const MAX_LEN: [u8; 5] = [0xff, 0xff, 0xff, 0xff, 0x0f];
    // Process 0 has threads A and B, the label f, and three empty stacks.
    let names = [
        37, 0, 32, 1, b'A', 32, 1, b'B', 33, 1, b'f', 34, 0, 34, 0, 34, 0,
    ];
    let begin = [0, 0, 0, 0];
    let write_all = [&[6, 0][..], &MAX_LEN, &[0, 1]].concat();
    let with_read_at = |zigzag: [u8; 5]| {
        let read = [&[3][..], &zigzag, &[1, 2]].concat();
        check_bytes(&recording(
            &[&names[..], &begin, &write_all, &read, &write_all, &[38]].concat(),
        ))
    };
    let (last, beyond) = (
        [0xfc, 0xff, 0xff, 0xff, 0x1f],
        [0xfe, 0xff, 0xff, 0xff, 0x1f],
    );
    with_read_at(last)
        .assert_violation("f")
        .assert_says("0xfffffffe");
    with_read_at(beyond).assert_clean();
}

#[test]
fn a_recording_of_a_replay_gives_the_same_report() {
    let directory = tempfile::tempdir().unwrap();
    let copy = directory.path().join("copy.rec");
    let original = check(repository(VERSION_1))
        .arg("--record")
        .arg(&copy)
        .run();
    assert_eq!(check(&copy).run().report(), original.report());
}

#[test]
fn std_keeps_the_violation_and_the_loss() {
    let directory = tempfile::tempdir().unwrap();
    let text = directory.path().join("copy.std");
    check(repository(VERSION_1))
        .arg("--record")
        .arg(&text)
        .run()
        .assert_code(66);
    assert!(
        fs::read_to_string(&text)
            .unwrap()
            .starts_with("T1|fork(T2)|1\nT1|begin(withdraw)|2\n")
    );
    let outcome = check(&text).run();
    assert_eq!(
        outcome.assert_violation("withdraw").violations()[0]["count"],
        1
    );
    check(&text)
        .args(["--atomic", "deposit"])
        .run()
        .assert_incomplete();
}

#[test]
fn a_kill_leaves_the_violation_that_was_shown() {
    for name in ["run.rec", "run.std"] {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join(name);
        let mut recording = check("-")
            .arg("--record")
            .arg(&path)
            .stdin(LOST_UPDATE)
            .spawn();
        recording.wait_for_stdout("`f` is not atomic");
        recording.signal(libc::SIGKILL);
        recording.finish();
        check(&path)
            .run()
            .assert_violation("f")
            .assert_says("cut off");
    }
}

#[test]
fn events_reach_the_file_while_nothing_more_happens() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("run.rec");
    let mut recording = check("-")
        .arg("--record")
        .arg(&path)
        .stdin(&LOST_UPDATE[..22])
        .spawn();
    let has_both_events = |_: &mut _| check(&path).run().json.is_some_and(|it| it["events"] == 2);
    recording.wait_until("a flush", has_both_events);
    recording.signal(libc::SIGKILL);
    check(&path).run().assert_incomplete();
}
