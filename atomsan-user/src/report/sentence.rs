//! Violations, places and numbers in plain English.

use std::path::Path;

use atomsan_engine::Kind;

use super::finding::{Evidence, Finding, Miss, Site, StackFrame, Thread};
use super::short_names::{elided, library_call, public_part};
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

/// `writes x`, or `calls map::insert on x`.
pub fn action(site: &Site) -> String {
    let verb = verbs(site.op).0;
    match (library_call(site), site.stable_object(), &site.object) {
        (Some(call), Some(object), _) => format!("calls {call} on {}", elided(public_part(object))),
        (Some(call), None, _) => format!("calls {call}"),
        (None, _, Some(object)) => format!("{verb} {}", elided(object)),
        (None, _, None) => verb.into(),
    }
}

/// ``wrote `x` ``, or `wrote it` when the sentence has just named that object.
fn deed(site: &Site, previous: Option<&Site>) -> String {
    let is_named = |last: &Site| last.object == site.object && library_call(last).is_none();
    let verb = verbs(site.op).1;
    match (library_call(site), &site.object) {
        (Some(call), _) => format!("called `{call}`"),
        (None, Some(_)) if previous.is_some_and(is_named) => format!("{verb} it"),
        (None, Some(object)) => format!("{verb} `{}`", elided(object)),
        (None, None) => verb.into(),
    }
}

/// ``T2 (in `deposit`)``.
fn actor(site: &Site) -> String {
    let function = site.headline().and_then(|frame| frame.function.as_ref());
    let transaction = site.transaction.as_ref().filter(|name| *name != UNNAMED);
    match transaction.or(function) {
        Some(name) => format!("{} (in `{}`)", site.thread, elided(name)),
        None => site.thread.clone(),
    }
}

/// The interrupted transaction, to start a sentence with.
fn subject(finding: &Finding) -> String {
    match finding.name() {
        UNNAMED => format!("A transaction of {}", finding.closing().thread),
        name => format!("`{}`", elided(name)),
    }
}

/// `` `withdraw` is not atomic``.
pub fn headline(finding: &Finding) -> String {
    match finding.missed_by {
        Some(_) => format!("{} could be interrupted", subject(finding)),
        None => format!("{} is not atomic", subject(finding)),
    }
}

/// What broke, in one sentence.
pub fn summary(finding: &Finding) -> String {
    data_story(finding).unwrap_or_else(|| format!("{}: {}", headline(finding), story(finding)))
}

/// What happened, to follow the [`headline`].
pub fn story(finding: &Finding) -> String {
    data_story(finding).unwrap_or_else(|| match finding.missed_by {
        Some(miss) => format!(
            "{}. It missed by {}.",
            interleaving(finding),
            distance(miss)
        ),
        None => interleaving(finding) + ".",
    })
}

/// The story of a named transaction whose data one other thread got at.
fn data_story(finding: &Finding) -> Option<String> {
    if finding.story.is_some() {
        return finding.story.clone();
    }
    let [out, back] = &finding.cycle[..] else {
        return None;
    };
    let is_named = finding.blamed.as_ref().is_some_and(|name| name != UNNAMED);
    if !is_named || finding.missed_by.is_some() || !finding.sites().all(|site| site.op.is_access())
    {
        return None;
    }
    let theirs = |site, previous| deed(site, previous).replacen("wrote ", "changed ", 1);
    let mut between = theirs(&out.to, Some(&out.from));
    let last = theirs(&back.from, Some(&out.to));
    let is_one_object = back.from.object == out.to.object;
    if !is_one_object && last != between {
        between = format!("{between} and {last}");
    }
    let then = deed(&back.to, Some(&back.from).filter(|_| is_one_object));
    let first = deed(&out.from, None);
    let is_repeated = first == deed(&back.to, None);
    Some(format!(
        "{name} {first}, {} {between}, then {name} {then}{}.",
        out.to.thread,
        if is_repeated { " again" } else { "" },
        name = subject(finding),
    ))
}

fn interleaving(finding: &Finding) -> String {
    let (opening, closing) = (finding.opening(), finding.closing());
    let entries = finding.cycle[..finding.cycle.len() - 1]
        .iter()
        .map(|edge| &edge.to);
    let others = list(entries.map(actor).collect(), MAX_LISTED);
    let thread = &closing.thread;
    match &finding.cycle[..] {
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
            let again = match library_call(closing) {
                Some(_) => first == then,
                None => {
                    opening.object == closing.object
                        && (closing.op.is_acquire() || opening.op == closing.op)
                }
            };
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
    }
}

/// `evidence: data`, or `benign: ` and the reason.
pub fn evidence(finding: &Finding) -> String {
    match (finding.evidence, &finding.reason) {
        (Evidence::Benign, Some(reason)) => format!("benign: {reason}"),
        (evidence, _) => format!("evidence: {}", evidence.word()),
    }
}

/// The process, its command and its test.
pub fn process(finding: &Finding) -> Option<String> {
    let process = finding.process.as_ref()?;
    let test = process
        .test
        .as_ref()
        .map(|test| format!(", in the test {test}"));
    Some(format!(
        "process {}{}: {}",
        process.pid,
        test.unwrap_or_default(),
        process.command
    ))
}

/// `T2 is named worker-1 and was created by main at bank.c:42`.
pub fn thread(thread: &Thread) -> String {
    let name = thread.name.as_ref().map(|name| format!("is named {name}"));
    let creator = StackFrame::own(&thread.created_at).first();
    let creator = creator.map(|frame| format!("was created by {}", origin(frame)));
    format!(
        "{} {}",
        thread.thread,
        list(name.into_iter().chain(creator).collect(), 2)
    )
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
        Some(position) => format!("{} at {position}", elided(finding.name())),
        None => elided(finding.name()),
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
