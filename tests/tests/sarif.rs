//! The SARIF report.

use atomsan_tests::{Atomsan, Sample};
use serde_json::{Value, json};
use tempfile::TempDir;

fn run_of(atomsan: Atomsan) -> Value {
    let directory = TempDir::new().unwrap();
    let path = directory.path().join("report.sarif");
    atomsan.arg("--output").arg(&path).run();
    let text = std::fs::read_to_string(path).unwrap();
    assert!(!text.contains("null"), "SARIF has no null: {text}");
    let log: Value = serde_json::from_str(&text).unwrap();
    assert_eq!(log["version"], "2.1.0");
    log["runs"][0].clone()
}

#[test]
fn each_thread_has_a_flow_and_the_flows_share_one_order() {
    let run = run_of(Sample::check());
    let result = &run["results"][1];
    assert_eq!(result["ruleId"], run["tool"]["driver"]["rules"][0]["id"]);
    assert_eq!(result["occurrenceCount"], 2);
    let place = &result["locations"][0]["physicalLocation"];
    assert_eq!(
        place["artifactLocation"],
        json!({"uri": "shop.c", "uriBaseId": "%SRCROOT%"})
    );
    assert_eq!(place["region"]["startLine"], 8);

    let orders = |flow: &Value| {
        let steps = flow["locations"].as_array().unwrap().iter();
        json!([
            flow["id"],
            steps
                .map(|step| &step["executionOrder"])
                .collect::<Vec<_>>()
        ])
    };
    let flows: Value = result["codeFlows"][0]["threadFlows"]
        .as_array()
        .unwrap()
        .iter()
        .map(orders)
        .collect();
    assert_eq!(
        flows,
        json!([["T1", [1, 6]], ["T2", [2, 3]], ["T3", [4, 5]]])
    );
}

#[test]
fn fingerprints_are_those_of_the_first_release() {
    let fixture: Value =
        serde_json::from_slice(&std::fs::read(Sample::file("version-1.json")).unwrap()).unwrap();
    let run = run_of(Sample::check());
    for at in 0..3 {
        let fingerprint = run["results"][at]["partialFingerprints"]["atomsan/v1"]
            .as_str()
            .unwrap();
        assert_eq!(fixture["violations"][at]["fingerprint"], fingerprint);
    }
}

#[test]
fn known_violations_are_unchanged() {
    let run = run_of(Sample::check().args(["--baseline", "version-1.json"]));
    assert_eq!(run["results"][0]["baselineState"], "unchanged");
}

#[test]
fn a_clean_run_has_an_empty_list_of_results() {
    let run = run_of(Atomsan::new("check").file("t.std", "T1|begin|1\nT1|end|2\n"));
    assert_eq!(run["results"], json!([]));
}
