//! The log of RoadRunner's print tool: `@  Rd(1,A.x)  Final  A.java:1` among a program's output.

use super::line::{Line, Verb, Word, split_letters, split_once, trim};
use crate::trace::Problem;

const SHAPE: &str = "a RoadRunner event is `@ Op(thread,operand)`";
const VERBS: [(&str, Verb); 12] = [
    ("Rd", Verb::Read),
    ("Wr", Verb::Write),
    ("Acquire", Verb::Acquire),
    ("Release", Verb::Release),
    ("Enter", Verb::Begin),
    ("Exit", Verb::End),
    ("ARd", Verb::Read),
    ("AWr", Verb::Write),
    ("VRd", Verb::Read),
    ("VWr", Verb::Write),
    ("Start", Verb::Fork),
    ("Join", Verb::Join),
];

/// Whether this line shows the file to be RoadRunner's.
pub fn wrote(text: &[u8]) -> bool {
    text.starts_with(b"[main: RoadRunner") || split_verb(text).is_some()
}

/// `None` for the program's own output, and for what RoadRunner logs besides events.
pub fn parse(text: &[u8]) -> Result<Option<Line<'_>>, Problem> {
    let Some((verb, arguments)) = split_verb(text).or_else(|| after_output(text)) else {
        return Ok(None);
    };
    parse_arguments(verb, arguments)
        .map(Some)
        .ok_or_else(|| Problem::bad_line(text, SHAPE))
}

/// The op that `text` starts with, and what follows its `(`.
fn split_verb(text: &[u8]) -> Option<(Verb, &[u8])> {
    let (op, rest) = split_letters(trim(text.strip_prefix(b"@")?));
    let (_, verb) = VERBS
        .iter()
        .find(|(name, _)| op.eq_ignore_ascii_case(name.as_bytes()))?;
    Some((*verb, rest.trim_ascii_start().strip_prefix(b"(")?))
}

/// Output that lacks a line break shares its line with the next event.
fn after_output(text: &[u8]) -> Option<(Verb, &[u8])> {
    let starts = memchr::memmem::find_iter(text, b"@  ");
    let has_thread_number =
        |(_, rest): &(Verb, &[u8])| rest.first().is_some_and(u8::is_ascii_digit);
    starts
        .filter_map(|start| split_verb(&text[start..]))
        .find(has_thread_number)
}

fn parse_arguments(verb: Verb, text: &[u8]) -> Option<Line<'_>> {
    let (thread, rest) = split_once(text, b',')?;
    let (operand, rest) = split_at_closing_parenthesis(rest)?;
    let (thread, operand) = (trim(thread), trim(operand));
    if thread.is_empty() || operand.is_empty() || text.contains(&0) {
        return None;
    }
    // Before it may stand the values and the tool's state; events without one end in other words.
    let last = trim(rest).rsplit(u8::is_ascii_whitespace).next();
    let location = last.filter(|word| word.contains(&b':')).unwrap_or_default();
    let [thread, operand, location] = [thread, operand, location].map(Word::new);
    Some(Line {
        thread,
        verb,
        operand,
        location,
    })
}

/// A method's descriptor has parentheses of its own.
fn split_at_closing_parenthesis(text: &[u8]) -> Option<(&[u8], &[u8])> {
    let mut depth = 1;
    let close = text.iter().position(|&byte| {
        depth += i32::from(byte == b'(') - i32::from(byte == b')');
        depth == 0
    })?;
    Some((&text[..close], &text[close + 1..]))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fields(text: &str) -> Option<(&str, Verb, &str, &str)> {
        let line = parse(text.as_bytes()).unwrap()?;
        let [thread, operand, location] =
            [line.thread, line.operand, line.location].map(|w| str::from_utf8(w.text).unwrap());
        Some((thread, line.verb, operand, location))
    }

    #[test]
    fn reads_every_shape_of_event() {
        for (text, expected) in [
            (
                "@  Rd(1,A.x)  Final  A.java:1",
                ("1", Verb::Read, "A.x", "A.java:1"),
            ),
            (
                "@   AWr(0,@05[3])[1 -> 2]  F  B.java:6:5",
                ("0", Verb::Write, "@05[3]", "B.java:6:5"),
            ),
            (
                "@  VRd(2,@01.A.done_Z)  Final",
                ("2", Verb::Read, "@01.A.done_Z", ""),
            ),
            (
                "@  Enter(1,A.f([I)V) from null",
                ("1", Verb::Begin, "A.f([I)V", ""),
            ),
            ("@ ACQUIRE( 1 , @03 )", ("1", Verb::Acquire, "@03", "")),
            ("working... @  Start(0,1)", ("0", Verb::Fork, "1", "")),
        ] {
            assert_eq!(fields(text), Some(expected), "{text}");
        }
    }

    #[test]
    fn passes_over_what_is_no_event() {
        for text in [
            "",
            "Rd(1,x)",
            "@  main[tid = 0] started .",
            "@  Notify(1,@02,false)",
        ] {
            assert_eq!(fields(text), None, "{text}");
        }
    }

    #[test]
    fn a_broken_event_is_an_error() {
        for text in [
            "@  Rd(1,A.x",
            "@  Wr(1)",
            "@  Enter(1,A.f()",
            "@  Acquire(,m)",
        ] {
            assert!(parse(text.as_bytes()).is_err(), "{text}");
        }
    }
}
