//! STD: `thread|op(operand)|location`.
//!
//! [`parse`] defines the format. [`parse_tidy`] is a shortcut that agrees with it or declines.

use super::line::{Line, SHORT_BYTES, Verb, Word, split_letters, split_once, trim};
use super::lines::after_line_break;
use crate::trace::Problem;
use crate::trace::error::quoted;

/// Starts the comment by which an exported recording says that it lacks events.
pub const INCOMPLETE_MARK: &str = "# atomsan: incomplete: ";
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
fn verb(op: u64) -> Option<Verb> {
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

/// Reads the first line of `text` if a program wrote it: no spaces, and plain ASCII names.
/// Returns it with the text after it.
#[inline(always)]
pub fn parse_tidy(text: &[u8]) -> Option<(Line<'_>, &[u8])> {
    let (thread, rest) = plain_word(text)?;
    let (op, rest) = plain_word(rest.strip_prefix(b"|")?)?;
    let verb = verb(op.packed)?;
    let (operand, rest) = match rest.strip_prefix(b"(") {
        Some(inside) => {
            let (operand, rest) = plain_word(inside)?;
            (operand, rest.strip_prefix(b")")?)
        }
        None => (Word::default(), rest),
    };
    let (location, rest) = match rest.strip_prefix(b"|") {
        Some(field) => plain_word(field)?,
        None => (Word::default(), rest),
    };
    if matches!(thread.text, [] | [b'/', ..]) || (operand.text.is_empty() && verb.needs_operand()) {
        return None;
    }
    Some((
        Line {
            thread,
            verb,
            operand,
            location,
        },
        after_line_break(rest)?,
    ))
}

/// Splits after the bytes from `*` to `{`, eight at a time. `None` too near the end of `text`.
#[inline(always)]
fn plain_word(text: &[u8]) -> Option<(Word<'_>, &[u8])> {
    let first = u64::from_le_bytes(*text.first_chunk()?);
    let mut len = plain_bytes(first);
    let mut packed = 0;
    if len <= SHORT_BYTES {
        packed = first & ((1 << (8 * len)) - 1);
    } else {
        loop {
            let more = plain_bytes(u64::from_le_bytes(*text[len..].first_chunk()?));
            len += more;
            if more < 8 {
                break;
            }
        }
    }
    let (text, rest) = text.split_at(len);
    Some((Word { text, packed }, rest))
}

/// How many of eight bytes, from the low end, lie between `*` and `{`.
#[inline(always)]
fn plain_bytes(bytes: u64) -> usize {
    // A borrow or carry starts only at a byte that is flagged itself, so the first flag is exact.
    let below = bytes.wrapping_sub(each_byte(b'*'));
    let above = bytes.wrapping_add(each_byte(0x80 - b'|')) | bytes;
    ((below | above) & each_byte(0x80)).trailing_zeros() as usize / 8
}

const fn each_byte(byte: u8) -> u64 {
    u64::from_le_bytes([byte; 8])
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::trace::seeded;
    use crate::trace::text::lines::take_line;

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

    proptest! {
        #![proptest_config(seeded(2000))]

        #[test]
        fn the_shortcut_agrees_with_the_parser(
            text in "[T1/#é ]{0,9}\\|(r|W|acq|begin|End|branch|R2|\\{)\
                     (\\([x1*{|) ]{0,18}\\))?(\\|[1a:/| ]{0,9})?(\n|\r\n|\r)T1\\|r\\(x\\)\\|1"
        ) {
            if let Some((line, rest)) = parse_tidy(text.as_bytes()) {
                let mut after = text.as_bytes();
                let first = take_line(&mut after).unwrap();
                prop_assert_eq!(parse(trim(first)).unwrap(), Some(line));
                prop_assert_eq!(rest, after);
            }
        }

        #[test]
        fn plain_bytes_are_counted_exactly(bytes in prop::array::uniform8(0x20..0x90u8)) {
            let plain = bytes.iter().take_while(|byte| (b'*'..=b'{').contains(byte)).count();
            prop_assert_eq!(plain_bytes(u64::from_le_bytes(bytes)), plain);
        }
    }
}
