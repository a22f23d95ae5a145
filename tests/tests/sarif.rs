//! The SARIF report.

use atomsan_tests::{Atomsan, Build, Sample, repository};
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

fn main_location(run: &Value) -> &Value {
    &run["results"][0]["locations"][0]["physicalLocation"]
}

#[test]
fn paths_are_normalised() {
    let directory = TempDir::new().unwrap();
    let path = |name: &str| directory.path().join(name);
    std::fs::create_dir_all(path("project/build")).unwrap();
    std::os::unix::fs::symlink(path("project/build"), path("build")).unwrap();
    std::os::unix::fs::symlink(path("project"), path("link")).unwrap();
    let source = repository("tests/programs/building/account.c");
    std::fs::copy(source, path("project/account.c")).unwrap();
    for route in ["project/build/./..", "build/..", "link"] {
        let build = Build::new(path(route).join("account.c")).instrumented();
        let headers = repository("tests/programs/building");
        let program = build.flag("-I").flag(headers).compile();
        let atomsan = Atomsan::new("run").args(["--atomic", "withdraw"]);
        let run = run_of(atomsan.current_dir(path("project")).program(&program));
        assert_eq!(main_location(&run)["artifactLocation"]["uri"], "account.c");
        assert!(!run.to_string().contains("../"), "{run}");
    }
}

#[test]
fn a_result_without_debug_information_still_has_a_file_and_a_line() {
    let build = Build::new("building/account.c").flag("-g0");
    let program = build.instrumented().compile();
    let compiled = Atomsan::new("run").args(["--atomic", "withdraw"]);
    let events = "A|begin|1\nA|r(x)|2\nB|w(x)|3\nA|w(x)|4\nA|end|5\n";
    for (atomsan, file) in [
        (compiled.program(&program), "account"),
        (Atomsan::new("check").file("t.std", events), "unknown"),
    ] {
        let run = run_of(atomsan);
        assert_eq!(main_location(&run)["artifactLocation"]["uri"], file);
        assert_eq!(main_location(&run)["region"]["startLine"], 1);
    }
}
