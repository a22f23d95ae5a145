//! The report as SARIF 2.1.0, which code hosts and editors show beside the source.

use serde_json::{Value, json};

use super::finding::{Finding, Site, StackFrame};
use super::model::Report;
use super::{artifact, sentence, summary};

const SCHEMA: &str =
    "https://docs.oasis-open.org/sarif/sarif/v2.1.0/errata01/os/schemas/sarif-schema-2.1.0.json";
const RULE: &str = "atomicity-violation";
const POSSIBLE_RULE: &str = "possible-atomicity-violation";
const ADVICE: &str = "Hold one lock from the first event of the transaction to its last, or check again after taking the lock anew.";
const SOURCE_ROOT: &str = "%SRCROOT%";

pub fn log(report: &Report) -> Value {
    let state = |state| report.has_baseline.then_some(state);
    let new = report
        .violations
        .iter()
        .map(|finding| result(finding, state("new")));
    let known = report
        .known
        .iter()
        .map(|finding| result(finding, state("unchanged")));
    let possible = report.possible.iter().map(|finding| {
        result(
            finding,
            state(if finding.known { "unchanged" } else { "new" }),
        )
    });
    let notes = report
        .warnings
        .iter()
        .cloned()
        .chain(summary::qualifications(report));
    let notes: Vec<_> = notes
        .map(|text| json!({"level": "warning", "message": message(&text)}))
        .collect();
    let root = std::env::current_dir().ok().map(|here| {
        let directory = format!("{}/", here.to_string_lossy().trim_end_matches('/'));
        json!({SOURCE_ROOT: {"uri": uri(&directory)}})
    });
    without_nulls(json!({
        "$schema": SCHEMA,
        "version": "2.1.0",
        "runs": [{
            "tool": {"driver": driver()},
            "invocations": [{"executionSuccessful": true, "toolExecutionNotifications": notes}],
            "originalUriBaseIds": root,
            "results": new.chain(known).chain(possible).collect::<Vec<_>>(),
            "properties": {"verdict": report.verdict, "events": report.events, "lostEvents": report.lost_events},
        }],
    }))
}

fn driver() -> Value {
    json!({
        "name": "atomsan",
        "version": env!("CARGO_PKG_VERSION"),
        "rules": [{
            "id": RULE,
            "name": "AtomicityViolation",
            "shortDescription": {"text": "Code that should run as one step was interleaved with another thread."},
            "fullDescription": {"text": "Conflicting events link transactions in a cycle, so running them one at a time could not have given this execution."},
            "help": {"text": ADVICE},
            "defaultConfiguration": {"level": "error"},
        }, {
            "id": POSSIBLE_RULE,
            "name": "PossibleAtomicityViolation",
            "shortDescription": {"text": "Code that should run as one step could be interleaved with another thread."},
            "fullDescription": {"text": "A transaction releases a lock and takes one again, and no lock, fork or join keeps another thread's critical section out of the gap."},
            "help": {"text": ADVICE},
            "defaultConfiguration": {"level": "warning"},
        }],
    })
}

fn result(finding: &Finding, baseline_state: Option<&str>) -> Value {
    let fingerprints = json!({"atomsan/v1": finding.fingerprint});
    let (rule, index, level) = match finding.missed_by {
        None => (RULE, 0, "error"),
        Some(_) => (POSSIBLE_RULE, 1, "warning"),
    };
    json!({
        "ruleId": rule,
        "ruleIndex": index,
        "level": if baseline_state == Some("unchanged") { "note" } else { level },
        "message": message(&finding.summary),
        "locations": [location(Some(&artifact::main_frame(finding)), None)],
        "codeFlows": [{"threadFlows": thread_flows(finding)}],
        "fingerprints": fingerprints,
        "partialFingerprints": fingerprints,
        "occurrenceCount": finding.count.max(1),
        "baselineState": baseline_state,
    })
}

fn thread_flows(finding: &Finding) -> Vec<Value> {
    let steps = finding.steps();
    let flow = |thread: &str| {
        let own = (1..).zip(&steps).filter(|(_, site)| site.thread == thread);
        let locations: Vec<_> = own.map(|(order, site)| step(order, site)).collect();
        json!({"id": thread, "message": message(thread), "locations": locations})
    };
    finding.threads().into_iter().map(flow).collect()
}

fn step(order: usize, site: &Site) -> Value {
    let text = format!("{} {}", site.thread, sentence::action(site));
    let frames: Vec<_> = site
        .stack
        .iter()
        .map(|frame| json!({"location": location(Some(frame), None)}))
        .collect();
    json!({
        "executionOrder": order,
        "location": location(site.headline(), Some(&text)),
        "stack": (!frames.is_empty()).then(|| json!({"frames": frames})),
    })
}

fn location(frame: Option<&StackFrame>, text: Option<&str>) -> Value {
    let function = frame.and_then(|frame| frame.function.as_ref().or(frame.address.as_ref()));
    json!({
        "physicalLocation": frame.and_then(physical_location),
        "logicalLocations": function.map(|name| json!([{"fullyQualifiedName": name, "kind": "function"}])),
        "message": text.map(message),
    })
}

fn physical_location(frame: &StackFrame) -> Option<Value> {
    let path = artifact::normalised(frame.file.as_ref()?);
    let base = (!path.starts_with('/')).then_some(SOURCE_ROOT);
    let snippet = frame.source.as_ref().map(|text| json!({"text": text}));
    let line = frame.line.filter(|&line| line > 0);
    Some(json!({
        "artifactLocation": {"uri": uri(&path), "uriBaseId": base},
        "region": line.map(|line| json!({"startLine": line, "snippet": snippet})),
    }))
}

fn uri(path: &str) -> String {
    let scheme = if path.starts_with('/') { "file://" } else { "" };
    path.bytes()
        .fold(scheme.to_owned(), |uri, byte| match byte {
            b'/' | b'-' | b'.' | b'_' | b'~' | b'0'..=b'9' | b'A'..=b'Z' | b'a'..=b'z' => {
                format!("{uri}{}", char::from(byte))
            }
            _ => format!("{uri}%{byte:02X}"),
        })
}

/// In a SARIF message `{0}` is a placeholder and `[text](target)` a link.
fn message(text: &str) -> Value {
    json!({"text": text.replace('{', "{{").replace('}', "}}").replace("](", "] (")})
}

/// The schema has no null: what is unknown is left out.
fn without_nulls(value: Value) -> Value {
    match value {
        Value::Object(members) => {
            let present = members.into_iter().filter(|(_, value)| !value.is_null());
            present
                .map(|(name, value)| (name, without_nulls(value)))
                .collect()
        }
        Value::Array(items) => items.into_iter().map(without_nulls).collect(),
        other => other,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn paths_become_uris() {
        assert_eq!(uri("/my src/ü#1.c"), "file:///my%20src/%C3%BC%231.c");
        assert_eq!(uri("javascript:x"), "javascript%3Ax");
    }

    #[test]
    fn names_make_no_placeholders_or_links() {
        assert_eq!(message("{0} [a](b)")["text"], "{{0}} [a] (b)");
    }
}
