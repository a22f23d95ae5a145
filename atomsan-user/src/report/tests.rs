//! The parts of a finding that no trace file can supply.

use serde_json::{Value, json};

use super::results::Results;
use super::text::Text;
use super::{Evidence, Finding, Miss, sarif, summary};

fn frame(function: &str, line: u32) -> Value {
    json!([{"function": function, "file": "shop.c", "line": line}])
}

/// `sell` is interrupted between `line` and the next.
fn finding(line: u32) -> Finding {
    let site = |thread, op, line| json!({"thread": thread, "op": op, "object": "stock", "transaction": "sell", "stack": frame("sell", line)});
    let cycle = json!([
        {"from": site("T1", "read", line), "to": site("T2", "write", 1)},
        {"from": site("T2", "write", 1), "to": site("T1", "write", line + 1)},
    ]);
    serde_json::from_value(json!({
        "count": 1,
        "blamed": "sell",
        "evidence": "failure",
        "failure": {"status": "signal: 6 (SIGABRT)", "stack": frame("audit", 70), "repeat": "atomsan run --pause 7"},
        "process": {"pid": 42, "command": "./shop --busy", "test": "sells_once"},
        "threads": [{"thread": "T2", "name": "till", "created_at": frame("open_shop", 80)}],
        "suspended_at": frame("sell", 90),
        "cycle": cycle,
    }))
    .unwrap()
}

fn with_evidence(line: u32, evidence: Evidence) -> Finding {
    Finding {
        evidence,
        ..finding(line)
    }
}

#[track_caller]
fn assert_in_order(text: &str, parts: &[&str]) {
    let places: Vec<_> = parts.iter().map(|part| text.find(part)).collect();
    assert!(
        places.iter().all(Option::is_some) && places.is_sorted(),
        "{places:?} in {text}"
    );
}

#[test]
fn the_text_says_who_where_and_how_it_failed() {
    let text = Text {
        number: 1,
        finding: &finding(2),
    }
    .to_string();
    let parts = [
        "T1 reads stock",
        "T1 is suspended",
        "sell at shop.c:90",
        "T2 writes stock",
        "T2 is named till and was created by open_shop at shop.c:80",
        "process 42, in the test sells_once: ./shop --busy",
        "ends with signal: 6 (SIGABRT)",
        "audit at shop.c:70",
        "atomsan run --pause 7",
    ];
    assert_in_order(&text, &parts);
}

#[test]
fn sarif_says_who_where_and_how_it_failed() {
    let mut results = Results::default();
    results.add(finding(2));
    let result = &sarif::log(&results.report())["runs"][0]["results"][0];
    assert_eq!(result["properties"]["evidence"], "failure");
    assert_in_order(
        &result["message"].to_string(),
        &["SIGABRT", "--pause 7", "process 42", "sells_once"],
    );
    assert_in_order(&result["stacks"].to_string(), &["audit", "open_shop"]);
    assert_in_order(
        &result["codeFlows"].to_string(),
        &["T1 reads", "T1 is suspended", "T1 writes", "named till"],
    );
}

#[test]
fn the_evidence_that_says_most_is_kept_and_a_failure_comes_first() {
    use Evidence::*;
    let mut results = Results::default();
    results.add(with_evidence(10, Data));
    for (added, kept) in [
        (Locks, Locks),
        (Benign, Benign),
        (Locks, Benign),
        (Data, Data),
        (Failure, Failure),
        (Data, Failure),
    ] {
        results.add(with_evidence(2, added));
        assert_eq!(results.violations[1].evidence, kept);
    }
    let first = &results.report().violations[0];
    assert_eq!((first.evidence, first.count, first.number), (Failure, 6, 2));
}

#[test]
fn possible_violations_past_the_limit_are_counted() {
    let mut results = Results::default();
    let mut possible = Finding {
        missed_by: Some(Miss {
            nanoseconds: None,
            events: 1,
        }),
        ..finding(0)
    };
    for line in 0..10_003 {
        possible.cycle[0].from.stack[0].line = Some(line);
        results.add_possible(possible.clone());
    }
    let report = results.report();
    assert_eq!(
        (report.possible.len(), report.omitted_possible),
        (10_000, 3)
    );
    assert!(summary::qualifications(&report)[0].starts_with("left out 3 possible"));
}
