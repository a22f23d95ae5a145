//! STD: `thread|op(operand)|location`.
//!
//! [`parse`] defines the format. `tidy` has shortcuts that agree with it or decline.

use super::line::{Line, Verb, Word, each_byte, split_letters, split_once, trim};

use crate::trace::Problem;
use crate::trace::error::quoted;

/// Starts the comment by which an exported recording says that it lacks events.
pub const INCOMPLETE_MARK: &str = "# atomsan: incomplete: ";
/// Starts the comment by which it says what its verdict takes for granted.
pub const ASSUMPTION_MARK: &str = "# atomsan: assumption: ";
const SHAPE: &str = "an STD line is `thread|op(operand)|location`";

/// `None` for a blank line or a comment.
pub fn parse(text: &[u8]) -> Result<Option<Line<'_>>, Problem> {
    if text.is_empty() || text.starts_with(b"#") || text.starts_with(b"//") {
        return Ok(None);
    }
    parse_event(text)
        .map(Some)
        .map_err(|reason| Problem::bad_line(text, reason))
}

fn parse_event(text: &[u8]) -> Result<Line<'_>, String> {
    if text.contains(&0) {
        return Err("it holds a NUL byte, so this is damaged or no text".into());
    }
    let (thread, rest) = split_once(text, b'|').ok_or(SHAPE)?;
    let (op, rest) = split_letters(trim(rest));
    let (operand, rest) = split_operand(trim(rest))?;
    let (thread, operand, location) = (trim(thread), trim(operand), location(rest)?);
    if thread.is_empty() || op.is_empty() {
        return Err(SHAPE.into());
    }
    let verb = verb(Word::new(op).packed).ok_or_else(|| {
        let op = quoted(op);
        format!("{op} is none of r, w, acq, rel, fork, join, begin, end, req and branch")
    })?;
    if operand.is_empty() && verb.needs_operand() {
        return Err(format!("{} needs an operand in parentheses", quoted(op)));
    }
    let [thread, operand, location] = [thread, operand, location].map(Word::new);
    Ok(Line {
        thread,
        verb,
        operand,
        location,
    })
}

/// Names are free text, so an operand runs to the first `)` that ends a field.
fn split_operand(text: &[u8]) -> Result<(&[u8], &[u8]), String> {
    let Some(inside) = text.strip_prefix(b"(") else {
        return Ok((&[], text));
    };
    let ends_field = |rest: &[u8]| {
        let next = trim(rest);
        next.is_empty() || next.starts_with(b"|") || starts_comment(rest)
    };
    let close = memchr::memchr_iter(b')', inside).find(|&at| ends_field(&inside[at + 1..]));
    let close = close.ok_or_else(|| format!("no `)` ends the operand; {SHAPE}"))?;
    Ok((&inside[..close], &inside[close + 1..]))
}

fn starts_comment(text: &[u8]) -> bool {
    let [first, rest @ ..] = text else {
        return false;
    };
    let rest = rest.trim_ascii_start();
    first.is_ascii_whitespace() && (rest.starts_with(b"#") || rest.starts_with(b"//"))
}

/// `text` is what follows the op and its operand.
fn location(text: &[u8]) -> Result<&[u8], String> {
    let text = trim(text);
    let Some(field) = text.strip_prefix(b"|") else {
        let is_missing = text.is_empty() || text.starts_with(b"#") || text.starts_with(b"//");
        return if is_missing {
            Ok(&[])
        } else {
            Err(SHAPE.into())
        };
    };
    let starts_gap = |at: usize| at == 0 || !field[at - 1].is_ascii_whitespace();
    let comment = (0..field.len()).find(|&at| starts_gap(at) && starts_comment(&field[at..]));
    let field = &field[..comment.unwrap_or(field.len())];
    match split_once(field, b'|') {
        None => Ok(trim(field)),
        Some((first, more)) if trim(more).iter().all(|&byte| byte == b'|') => Ok(trim(first)),
        Some(_) => Err(format!("it has more than three fields; {SHAPE}")),
    }
}

/// `op` is a packed [`Word`], in either case.
#[inline(always)]
pub fn verb(op: u64) -> Option<Verb> {
    const VERBS: [(&[u8], Verb); 10] = [
        (b"r", Verb::Read),
        (b"w", Verb::Write),
        (b"acq", Verb::Acquire),
        (b"rel", Verb::Release),
        (b"fork", Verb::Fork),
        (b"join", Verb::Join),
        (b"begin", Verb::Begin),
        (b"end", Verb::End),
        (b"req", Verb::Other),
        (b"branch", Verb::Other),
    ];
    /// A perfect hash: comparing in turn would cost a mispredicted branch on most lines.
    const fn slot(upper_case: u64) -> usize {
        (upper_case.wrapping_mul(0x05b6_e6e3_07d4_bedd) >> 60) as usize
    }
    const fn upper_case(op: u64) -> u64 {
        op & !((op & each_byte(0x40)) >> 1)
    }
    const TABLE: [Option<(u64, Verb)>; 16] = {
        let (mut table, mut index) = ([None; 16], 0);
        while index < VERBS.len() {
            let key = upper_case(Word::new(VERBS[index].0).packed);
            assert!(table[slot(key)].is_none());
            table[slot(key)] = Some((key, VERBS[index].1));
            index += 1;
        }
        table
    };
    let (key, verb) = TABLE[slot(upper_case(op))]?;
    (key == upper_case(op)).then_some(verb)
}

#[cfg(test)]
mod tests {

    use super::*;

    fn fields(text: &str) -> (&str, Verb, &str, &str) {
        let line = parse(text.as_bytes()).unwrap().unwrap();
        let [thread, operand, location] =
            [line.thread, line.operand, line.location].map(|w| str::from_utf8(w.text).unwrap());
        (thread, line.verb, operand, location)
    }

    #[test]
    fn reads_lines_as_people_write_them() {
        for (text, expected) in [
            ("T1|r(x)|3", ("T1", Verb::Read, "x", "3")),
            (
                "T1 |\tACQ ( a b ) | f.c:3",
                ("T1", Verb::Acquire, "a b", "f.c:3"),
            ),
            ("T1|w(x)", ("T1", Verb::Write, "x", "")),
            ("T1|w(x) # why (not)", ("T1", Verb::Write, "x", "")),
            ("T1|w(x)|3  // a|b", ("T1", Verb::Write, "x", "3")),
            ("T1|w(x#2)|3|", ("T1", Verb::Write, "x#2", "3")),
            ("main thread|End", ("main thread", Verb::End, "", "")),
            ("T1|begin()|", ("T1", Verb::Begin, "", "")),
            (
                "T1|begin(A.f(I)V)|g(int)",
                ("T1", Verb::Begin, "A.f(I)V", "g(int)"),
            ),
            (
                "T1|begin(operator|(A))|7",
                ("T1", Verb::Begin, "operator|(A)", "7"),
            ),
        ] {
            assert_eq!(fields(text), expected, "{text}");
        }
    }

    #[test]
    fn says_what_is_wrong_with_a_line() {
        for (text, reason) in [
            ("hello", SHAPE),
            ("|r(x)|1", SHAPE),
            ("T1|r x|1", SHAPE),
            ("T1|read(x)|1", "\"read\" is none of"),
            ("T1|r|1", "needs an operand"),
            ("T1|r(x|1", "no `)`"),
            ("T1|r(x)|1T2|w(x)|2", "more than three fields"),
            ("T1|r(x\0)|1", "NUL"),
        ] {
            let message = parse(text.as_bytes()).unwrap_err().to_string();
            assert!(message.contains(reason), "{text}: {message}");
        }
    }
}
