//! One finding: a line that opens to its evidence, its diagram, its events and where it ran.

use std::fmt::{self, Formatter};

use super::diagram::Diagram;
use super::findings::{Class, Ranked};
use super::{Escaped, Prose, events};
use crate::report::finding::{Failure, Finding};
use crate::report::sentence::{self, counted};
use crate::report::source::Sources;

/// The rest are only listed, which keeps the file quick to open.
const MAX_DRAWN: usize = 2000;

pub fn write(f: &mut Formatter, ranked: &Ranked, sources: &mut Sources) -> fmt::Result {
    let &Ranked {
        finding,
        rank,
        class,
        ..
    } = ranked;
    let (word, meaning) = class.describe();
    let open = if rank == 1 { " open" } else { "" };
    writeln!(
        f,
        r#"<details class="violation" id="v{rank}" data-rank="{rank}" data-class="{word}"{open}><summary><span class="rank" title="Rank">{rank}</span>"#
    )?;
    writeln!(
        f,
        r#"<span class="badge {word}" title="{meaning}">{word}</span> <span>{} <small>{}</small></span></summary>"#,
        Prose(&finding.summary),
        Escaped(&byline(ranked))
    )?;
    if let Some(failure) = &finding.failure {
        self::failure(f, failure, sources)?;
    }
    if rank <= MAX_DRAWN {
        writeln!(f, "<figure>{}</figure>", Diagram::new(rank, finding))?;
        events::write(f, rank, finding, sources)?;
    } else {
        writeln!(
            f,
            r#"<p class="quiet">Only the first {MAX_DRAWN} are drawn. The JSON report has every cycle.</p>"#
        )?;
    }
    facts(f, finding, class)?;
    writeln!(f, "</details>")
}

fn byline(Ranked { finding, label, .. }: &Ranked) -> String {
    let seen = match finding.count {
        1 => "seen once".into(),
        count => format!("seen {}", counted(count, "time")),
    };
    let title = [Some(sentence::title(finding)), finding.assessment.clone()];
    let test = finding.process.as_ref().and_then(|it| it.test.as_ref());
    let parts = [
        Some(label.clone()),
        Some(Vec::from_iter(title.into_iter().flatten()).join(" ")),
        finding.missed_by.is_none().then_some(seen),
        finding.reason.clone(),
        test.map(|test| format!("in the test {test}")),
    ];
    Vec::from_iter(parts.into_iter().flatten()).join(" · ")
}

fn failure(f: &mut Formatter, failure: &Failure, sources: &mut Sources) -> fmt::Result {
    writeln!(
        f,
        r#"<div class="ending"><p>With this interleaving, the program ends with <b>{}</b>. To repeat it:</p><pre class="command">{}</pre>"#,
        Escaped(&failure.status),
        Escaped(&failure.repeat)
    )?;
    if !failure.stack.is_empty() {
        write!(f, "<details><summary>Where it failed</summary>")?;
        events::location(f, &failure.stack, sources)?;
        write!(f, "</details>")?;
    }
    writeln!(f, "</div>")
}

fn facts(f: &mut Formatter, finding: &Finding, class: Class) -> fmt::Result {
    write!(
        f,
        r#"<dl class="facts"><dt>Evidence<dd>{}"#,
        class.describe().1
    )?;
    if let Some(process) = &finding.process {
        let command = Escaped(&process.command);
        write!(f, " <dt>Process {} <dd><code>{command}</code>", process.pid)?;
        if let Some(test) = &process.test {
            write!(f, " <dt>Test <dd><code>{}</code>", Escaped(test))?;
        }
    }
    for (index, thread) in finding.thread_details.iter().enumerate() {
        let term = if index == 0 { "Threads" } else { "" };
        write!(f, " <dt>{term} <dd>{}", Escaped(&sentence::thread(thread)))?;
    }
    writeln!(f, "</dl>")
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_suspension_lies_between_the_events_and_a_failure_comes_first() {
        let frame = |line| json!([{"function": "withdraw", "file": "a.rs", "line": line}]);
        let site =
            |task, op, line| json!({"thread": task, "op": op, "object": "x", "stack": frame(line)});
        let finding = json!({
            "count": 1, "blamed": "withdraw", "evidence": "failure", "suspended_at": frame(2),
            "failure": {"status": "signal: 6", "stack": frame(7), "repeat": "run <it>"},
            "cycle": [
                {"from": site("task 1", "read", 1), "to": site("task 2", "write", 9)},
                {"from": site("task 2", "write", 9), "to": site("task 1", "write", 3)},
            ],
        });
        let ranked = Ranked {
            finding: &serde_json::from_value(finding).unwrap(),
            rank: 1,
            label: String::new(),
            class: Class::Failure,
        };
        let html = fmt::from_fn(|f| write(f, &ranked, &mut Sources::default())).to_string();
        let expected = "signal: 6|run &lt;it&gt;|a.rs:7|>task 1<|>task 2<|a.rs:1|is suspended|a.rs:2|\
            a.rs:9|a.rs:3|1. task 1 reads x|task 1 is suspended|2. task 2 writes x|3. task 1 writes x";
        expected.split('|').fold(&*html, |rest, part| {
            let (_, rest) = rest
                .split_once(part)
                .unwrap_or_else(|| panic!("no {part} in {rest}"));
            rest
        });
    }
}
