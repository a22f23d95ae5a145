//! Violations, places and numbers in plain English.

use std::path::Path;

use atomsan_engine::Kind;

use super::finding::{Finding, Miss, Site, StackFrame};
use crate::names::UNNAMED;

/// How many names a sentence lists before it counts the rest.
const MAX_LISTED: usize = 4;

/// The present and the past tense.
fn verbs(kind: Kind) -> (&'static str, &'static str) {
    match kind {
        Kind::Read => ("reads", "read"),
        Kind::Write => ("writes", "wrote"),
        Kind::Acquire => ("locks", "locked"),
        Kind::Release => ("unlocks", "unlocked"),
        Kind::AcquireShared => ("read-locks", "read-locked"),
        Kind::ReleaseShared => ("read-unlocks", "read-unlocked"),
        Kind::Fork => ("starts", "started"),
        Kind::Join => ("joins", "joined"),
        Kind::Begin | Kind::Split => ("begins a transaction", "began a transaction"),
        Kind::End => ("ends a transaction", "ended a transaction"),
        Kind::Exit => ("exits", "exited"),
        Kind::Forget | Kind::Other => ("runs", "ran"),
    }
}

/// `writes x`.
pub fn action(site: &Site) -> String {
    let verb = verbs(site.op).0;
    site.object
        .as_ref()
        .map_or(verb.into(), |object| format!("{verb} {object}"))
}

/// ``wrote `x` ``, or `wrote it` when the sentence has just named that object.
fn deed(site: &Site, previous: Option<&Site>) -> String {
    let verb = verbs(site.op).1;
    match &site.object {
        Some(_) if previous.is_some_and(|last| last.object == site.object) => format!("{verb} it"),
        Some(object) => format!("{verb} `{object}`"),
        None => verb.into(),
    }
}

/// ``T2 (in `deposit`)``.
fn actor(site: &Site) -> String {
    let function = site.headline().and_then(|frame| frame.function.as_ref());
    match site
        .transaction
        .as_ref()
        .filter(|name| *name != UNNAMED)
        .or(function)
    {
        Some(name) => format!("{} (in `{name}`)", site.thread),
        None => site.thread.clone(),
    }
}

/// What broke, in one sentence.
pub fn summary(finding: &Finding) -> String {
    let (opening, closing) = (finding.opening(), finding.closing());
    let entries = finding.cycle[..finding.cycle.len() - 1]
        .iter()
        .map(|edge| &edge.to);
    let others = list(entries.map(actor).collect(), MAX_LISTED);
    let thread = &closing.thread;
    let detail = match &finding.cycle[..] {
        _ if finding.blamed.is_none() => {
            format!(
                "{thread} overlapped with {others}, and no serial order of them explains what happened"
            )
        }
        [out, back] => {
            let mut between = deed(&out.to, Some(opening));
            let mut last = &out.to;
            if back.from.object != out.to.object {
                between = format!("{between} and {}", deed(&back.from, None));
                last = &back.from;
            }
            let (first, then) = (deed(opening, None), deed(closing, Some(last)));
            let relocked = closing.op.is_acquire();
            let again = opening.object == closing.object && (relocked || opening.op == closing.op);
            let again = if again { " again" } else { "" };
            let could = if finding.missed_by.is_some() {
                " could have"
            } else {
                ""
            };
            format!(
                "{thread} {first}, then {others}{could} {between} before {thread} {then}{again}"
            )
        }
        _ => {
            let (first, then) = (deed(opening, None), deed(closing, None));
            format!("{thread} {first}, then {others} got in before {thread} {then}")
        }
    };
    let subject = match finding.name() {
        UNNAMED => format!("A transaction of {thread}"),
        name => format!("`{name}`"),
    };
    match finding.missed_by {
        Some(miss) => format!(
            "{subject} could be interrupted: {detail}. It missed by {}.",
            distance(miss)
        ),
        None => format!("{subject} is not atomic: {detail}."),
    }
}

/// `12 ms`, or `7 events` where there is no clock.
pub fn distance(miss: Miss) -> String {
    match miss.nanoseconds {
        None => counted(miss.events, "event"),
        Some(time @ ..1_000_000) => format!("{} µs", time.div_ceil(1_000)),
        Some(time @ ..10_000_000_000) => format!("{} ms", grouped(time / 1_000_000)),
        Some(time) => format!("{} s", grouped(time / 1_000_000_000)),
    }
}

/// ``withdraw at bank.c:31``: the transaction, and where it was caught.
pub fn title(finding: &Finding) -> String {
    let closing = finding.closing();
    let frame = closing.transaction_frame().or(closing.headline());
    match frame.and_then(position) {
        Some(position) => format!("{} at {position}", finding.name()),
        None => finding.name().to_owned(),
    }
}

/// `withdraw at src/bank.c:31`, or as much of that as is known.
pub fn place(frame: &StackFrame) -> String {
    match (&frame.function, position(frame)) {
        (Some(function), Some(position)) => format!("{function} at {position}"),
        (Some(function), None) => function.clone(),
        (None, Some(position)) => format!("at {position}"),
        (None, None) => "at an unknown place".into(),
    }
}

/// [`place`] to follow a preposition.
pub fn origin(frame: &StackFrame) -> String {
    let place = place(frame);
    place
        .strip_prefix("at ")
        .filter(|_| frame.function.is_none())
        .unwrap_or(&place)
        .to_owned()
}

/// [`place`] without the file's directory.
pub fn short_place(frame: &StackFrame) -> String {
    let file = frame
        .file
        .as_ref()
        .and_then(|file| file.rsplit('/').next())
        .map(str::to_owned);
    place(&StackFrame {
        file,
        ..frame.clone()
    })
}

fn position(frame: &StackFrame) -> Option<String> {
    match (&frame.file, frame.line) {
        (Some(file), Some(line)) => Some(format!("{}:{line}", relative(file))),
        (Some(file), None) => Some(relative(file).to_owned()),
        (None, _) => frame.address.clone(),
    }
}

/// The path from the current directory, for a file below it.
pub fn relative(file: &str) -> &str {
    let here = std::env::current_dir()
        .ok()
        .filter(|here| here.parent().is_some());
    here.and_then(|here| Path::new(file).strip_prefix(here).ok()?.to_str())
        .unwrap_or(file)
}

/// `a, b and c`, or `a, b and 7 more`.
pub fn list(mut items: Vec<String>, most: usize) -> String {
    if items.len() > most {
        let more = items.len() - (most - 1);
        items.truncate(most - 1);
        items.push(format!("{} more", grouped(more as u64)));
    }
    match items.split_last() {
        Some((last, rest)) if !rest.is_empty() => format!("{} and {last}", rest.join(", ")),
        _ => items.concat(),
    }
}

/// `1,234,567`.
pub fn grouped(number: u64) -> String {
    indicatif::HumanCount(number).to_string()
}

/// `1 event`, `1,200 events`.
pub fn counted(number: u64, noun: &str) -> String {
    format!(
        "{} {noun}{}",
        grouped(number),
        if number == 1 { "" } else { "s" }
    )
}
