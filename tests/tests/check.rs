//! `atomsan check`: verdicts, the three formats, and what a config chooses.

use atomsan_tests::{Atomsan, Outcome};
use serde_json::json;

const LOST_UPDATE: &str = "\
T1|begin(withdraw)|bank.c:10
T1|r(balance)|bank.c:11
T2|begin(deposit)|bank.c:20
T2|w(balance)|bank.c:21
T2|end(deposit)|bank.c:22
T1|w(balance)|bank.c:12
T1|end(withdraw)|bank.c:13
";

const ROADRUNNER: &str = "\
[main: RoadRunner Agent Loaded.]
@  main[tid = 0] started .
@   Start(0,1)
@  Enter(1,bank/Account.withdraw(I)V) from null
the program says a|b(c)|d
@   Rd(1,@01.bank/Account.balance_I)  Final  Account.java:11:5
@   Start(0,1)
@   Wr(0,@01.bank/Account.balance_I)  Final  Main.java:21:5
@   Join(0,1)
@   Wr(1,@01.bank/Account.balance_I)  Final  Account.java:12:5
@  Exit(1,bank/Account.withdraw(I)V)
@   Join(0,1)
";

fn check(trace: impl AsRef<[u8]>) -> Atomsan {
    Atomsan::new("check").file("trace", trace)
}

/// Events are separated by spaces.
fn check_events(events: &str) -> Atomsan {
    check(
        events
            .split_whitespace()
            .map(|event| format!("{event}|0\n"))
            .collect::<String>(),
    )
}

#[track_caller]
fn first_violation(outcome: &Outcome) -> u64 {
    outcome.assert_code(66).violations()[0]["event"]
        .as_u64()
        .unwrap()
}

/// Each event is a thread, an op's code and an operand.
fn rapidbin(events: &[(u64, u64, u64)]) -> Vec<u8> {
    let mut file = vec![0, 9, 0, 0, 0, 9, 0, 0, 0, 9];
    file.extend((events.len() as u64).to_be_bytes());
    for (location, (thread, op, operand)) in (100u64..).zip(events) {
        file.extend((thread | op << 10 | operand << 14 | location << 48).to_be_bytes());
    }
    file
}

#[test]
fn reports_the_cycle_with_the_traces_own_names() {
    for mode in ["serializability", "blame"] {
        let outcome = check(LOST_UPDATE).args(["--mode", mode]).run();
        outcome
            .assert_violation("withdraw")
            .assert_silent_on("warning");
        assert_eq!(
            (first_violation(&outcome), &outcome.report()["events"]),
            (6, &json!(7))
        );
        let site = &outcome.violations()[0]["cycle"][0]["to"];
        let fields = json!([
            site["event"],
            site["thread"],
            site["op"],
            site["object"],
            site["transaction"]
        ]);
        assert_eq!(fields, json!([4, "T2", "write", "balance", "deposit"]));
        assert_eq!(
            json!([site["stack"][0]["file"], site["stack"][0]["line"]]),
            json!(["bank.c", 21])
        );
    }
}

#[test]
fn blame_mode_passes_a_cycle_that_is_nobodys_fault() {
    let trace = "A|begin B|begin A|w(x) B|w(y) A|r(y) B|r(x) A|end B|end";
    let outcome = check_events(trace).run();
    assert_eq!((first_violation(&outcome), outcome.blamed()), (6, vec![]));
    check_events(trace)
        .args(["--mode", "blame"])
        .run()
        .assert_clean();
}

#[test]
fn a_lock_and_a_variable_of_one_name_are_different() {
    check_events("A|begin A|w(x) B|acq(x) B|rel(x) A|w(x) A|end")
        .run()
        .assert_clean();
    let records = [
        (0, 6, 0),
        (0, 3, 1),
        (1, 0, 1),
        (1, 1, 1),
        (0, 3, 1),
        (0, 7, 0),
    ];
    check(rapidbin(&records)).run().assert_clean();
}

#[test]
fn names_that_differ_in_one_character_are_different() {
    for (ours, theirs) in [
        ("V0000000001", "V1000000001"),
        ("V00000001", "V000000001"),
        ("0xabcdef01", "0xABCDEF01"),
    ] {
        let trace = |other| format!("A|begin A|r({ours}) B|w({other}) A|r({ours}) A|end");
        check_events(&trace(theirs)).run().assert_clean();
        check_events(&trace(ours))
            .run()
            .assert_code(66)
            .assert_says(ours);
    }
}

#[test]
fn a_forked_thread_may_be_named_by_its_number_alone() {
    for child in ["T2", "2"] {
        let trace = format!("T1|begin T1|fork({child}) T2|branch T1|join({child}) T1|end");
        assert_eq!(first_violation(&check_events(&trace).run()), 4);
    }
}

#[test]
fn rapidbin_counts_every_record() {
    let largest = (1 << 34) - 1;
    let records = [
        (1023, 6, 0),
        (1023, 2, largest),
        (1, 8, 5),
        (1, 9, 0),
        (1, 3, largest),
        (1023, 3, largest),
    ];
    let outcome = check(rapidbin(&records)).run();
    assert_eq!(first_violation(&outcome), 6);
    outcome
        .assert_says("T1023")
        .assert_says(&format!("V{largest}"));
}

#[test]
fn a_broken_rapidbin_file_is_an_error_with_its_position() {
    let whole = rapidbin(&[(0, 2, 1), (0, 3, 1), (0, 2, 1)]);
    for (file, message) in [
        (whole[..10].to_vec(), "byte 0: the file is cut off"),
        (
            whole[..34].to_vec(),
            "record 3 (byte 34): the file is cut off",
        ),
        (
            whole[..39].to_vec(),
            "record 3 (byte 34): the file is cut off",
        ),
        (
            [&whole[..], b"x"].concat(),
            "record 4 (byte 42): the file is damaged",
        ),
        (
            rapidbin(&[(0, 2, 1), (0, 12, 1)]),
            "record 2 (byte 26): the file is damaged",
        ),
        (rapidbin(&[(0, 4, 1 << 20)]), "no thread 1048576"),
    ] {
        check(file).run().assert_error(message);
    }
}

#[test]
fn roadrunner_events_are_picked_from_among_the_output() {
    for pattern in [
        "*",
        "bank/Account.withdraw",
        "bank.Account.*",
        "*.withdraw(I)V",
    ] {
        let outcome = check(ROADRUNNER).args(["--atomic", pattern]).run();
        outcome
            .assert_violation("bank/Account.withdraw(I)V")
            .assert_says("Account.java:12");
        outcome.assert_silent_on("warning");
        assert_eq!(
            (first_violation(&outcome), &outcome.report()["events"]),
            (7, &json!(9))
        );
    }
    check(format!("Hello\n{ROADRUNNER}@  Rd(1,A."))
        .run()
        .assert_error("line 14: cannot read");
}

#[test]
fn patterns_choose_among_transactions_and_leave_event_numbers_alone() {
    let nested =
        "A|begin(main) B|w(x) A|begin(f) A|r(x) A|begin(g) A|end B|w(x) A|r(x) A|end A|end";
    let blames = |atomsan: Atomsan, name| {
        assert_eq!(first_violation(atomsan.run().assert_violation(name)), 8)
    };
    blames(check_events(nested), "main");
    blames(check_events(nested).args(["--atomic", "f"]), "f");
    blames(
        check_events(nested).config("not_atomic = ['main', 'g']"),
        "f",
    );
    let outcome = check_events(nested)
        .config("atomic = ['?']\nnot_atomic = ['f']")
        .run();
    assert_eq!(outcome.assert_clean().report()["events"], 10);
}

#[test]
fn a_config_can_ignore_parts_of_a_trace() {
    for config in [
        "[ignore]\nobjects = ['bal*']",
        "[ignore]\nfunctions = ['deposit']",
    ] {
        check(LOST_UPDATE).config(config).run().assert_clean();
    }
    let locks = "A|begin A|acq(m) A|rel(m) B|acq(m) B|rel(m) A|acq(m) A|rel(m) A|end";
    assert_eq!(first_violation(&check_events(locks).run()), 6);
    check_events(locks)
        .config("lock_conflicts = false")
        .run()
        .assert_clean();
}

#[test]
fn a_pattern_that_matches_nothing_is_an_error() {
    let outcome = check(LOST_UPDATE).args(["--atomic", "withdarw"]).run();
    outcome
        .assert_error("`withdarw` matches no transaction")
        .assert_says("did you mean: withdraw");
}

#[test]
fn halting_stops_at_the_violation() {
    let outcome = check(format!("{LOST_UPDATE}junk\n"))
        .arg("--halt-on-first")
        .run();
    assert_eq!(outcome.assert_violation("withdraw").report()["events"], 6);
}

#[test]
fn repeats_fold_into_a_count() {
    let outcome = check(LOST_UPDATE.repeat(5)).run();
    assert_eq!(
        (
            outcome.violations().len(),
            &outcome.violations()[0]["count"]
        ),
        (1, &json!(5))
    );
}

#[test]
fn each_flaw_is_warned_of_once_with_its_first_line() {
    let flawed =
        "A|end A|end B|rel(m) B|rel(n) A|fork(B) A|join(B) B|r(x) C|begin A|begin B|fork(A)";
    let outcome = check_events(flawed).run();
    let warnings = outcome.assert_clean().report()["warnings"]
        .as_array()
        .unwrap();
    let expected = [
        "line 1: A has an unbalanced end",
        "line 3: B releases the lock m",
        "line 3: B runs before its fork at line 5",
        "line 7: B runs after it was joined",
        "line 8: C begins a transaction that is left open",
    ];
    assert_eq!(warnings.len(), expected.len(), "{outcome}");
    for (warning, start) in warnings.iter().zip(expected) {
        assert!(warning.as_str().unwrap().starts_with(start), "{warning}");
    }
}

#[test]
fn too_many_threads_are_refused_unless_they_finish() {
    let threads = |events: &str| -> String {
        (0..70_000)
            .map(|n| events.replace('#', &n.to_string()))
            .collect()
    };
    check(threads("T#|begin\n"))
        .run()
        .assert_error("line 4097: too many live threads");
    let reached = format!("main|begin\nmain|w(x)\n{}", threads("T#|r(x)\n"));
    check(reached).run().assert_error("too many live threads");
    check(threads(
        "main|fork(T#)\nT#|begin\nT#|w(x)\nT#|end\nmain|join(T#)\n",
    ))
    .run()
    .assert_clean();
    check(threads("T#|begin\nT#|w(x)\nT#|end\n"))
        .run()
        .assert_clean();
}
