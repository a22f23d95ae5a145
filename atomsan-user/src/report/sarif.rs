//! The report as SARIF 2.1.0, which code hosts and editors show beside the source.

use serde_json::{Value, json};

use super::finding::{Evidence, Finding, StackFrame};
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
        None if finding.evidence == Evidence::Benign => (RULE, 0, "note"),
        None => (RULE, 0, "error"),
        Some(_) => (POSSIBLE_RULE, 1, "warning"),
    };
    json!({
        "ruleId": rule,
        "ruleIndex": index,
        "level": if baseline_state == Some("unchanged") { "note" } else { level },
        "message": message(&description(finding)),
        "locations": [location(Some(&artifact::main_frame(finding)), None)],
        "codeFlows": [{"threadFlows": thread_flows(finding)}],
        "fingerprints": fingerprints,
        "partialFingerprints": fingerprints,
        "occurrenceCount": finding.count.max(1),
        "baselineState": baseline_state,
        "stacks": stacks(finding),
        "properties": {
            "evidence": finding.evidence,
            "reason": finding.reason,
            "process": finding.process,
            "repeat": finding.failure.as_ref().map(|it| &it.repeat),
        },
    })
}

/// Most viewers show a result's message and none of its properties.
fn description(finding: &Finding) -> String {
    let reason = finding
        .reason
        .as_ref()
        .map(|it| format!(" It is benign: {it}."));
    let failure = finding.failure.as_ref().map(|it| {
        format!(
            " The program then ends with {}. To repeat it: {}",
            it.status, it.repeat
        )
    });
    let process = sentence::process(finding).map(|it| format!("\nIn {it}"));
    let parts = [Some(finding.summary.clone()), reason, failure, process];
    parts.into_iter().flatten().collect()
}

/// The stacks that belong to no event of the cycle.
fn stacks(finding: &Finding) -> Option<Vec<Value>> {
    let failure = finding
        .failure
        .iter()
        .map(|it| (format!("The program ends with {}", it.status), &it.stack));
    let threads = finding
        .thread_details
        .iter()
        .map(|it| (format!("{} was created", it.thread), &it.created_at));
    let stacks: Vec<_> = failure
        .chain(threads)
        .filter_map(|(text, frames)| stack(frames, Some(&text)))
        .collect();
    (!stacks.is_empty()).then_some(stacks)
}

fn thread_flows(finding: &Finding) -> Vec<Value> {
    let mut steps = Vec::new();
    for site in finding.steps() {
        steps.push((&site.thread, sentence::action(site), &site.stack));
        if site == finding.opening() && !finding.suspended_at.is_empty() {
            steps.push((&site.thread, "is suspended".into(), &finding.suspended_at));
        }
    }
    let flow = |thread: &str| {
        let own = (1..).zip(&steps).filter(|(_, step)| step.0 == thread);
        let step = |(order, (_, action, frames)): (usize, &(_, String, &Vec<_>))| {
            json!({
                "executionOrder": order,
                "location": location(StackFrame::own(frames).first(), Some(&format!("{thread} {action}"))),
                "stack": stack(frames, None),
            })
        };
        let details = finding.thread_details.iter().find(|it| it.thread == thread);
        let text = details.cloned().map_or(thread.into(), |mut details| {
            let files = details
                .created_at
                .iter_mut()
                .filter_map(|it| it.file.as_mut());
            files.for_each(|file| *file = artifact::normalised(file));
            sentence::thread(&details)
        });
        json!({"id": thread, "message": message(&text), "locations": own.map(step).collect::<Vec<_>>()})
    };
    finding.threads().into_iter().map(flow).collect()
}

fn stack(frames: &[StackFrame], text: Option<&str>) -> Option<Value> {
    let frame = |frame| json!({"location": location(Some(frame), None)});
    let frames: Vec<_> = frames.iter().map(frame).collect();
    (!frames.is_empty()).then(|| json!({"message": text.map(message), "frames": frames}))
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
