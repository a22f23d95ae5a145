//! Shortcuts for the STD lines that programs write: no spaces, and plain ASCII names.
//!
//! A plain byte lies between `*` and `{`, and any other ends a word. Each shortcut reads the first
//! line of a text and returns it with what follows, or declines. It also declines near the end of
//! the text, since it reads several bytes at a time.

use std::arch::x86_64::{
    _mm_add_epi8, _mm_cmpgt_epi8, _mm_loadu_si128, _mm_movemask_epi8, _mm_set1_epi8,
};

use super::line::{Line, SHORT_BYTES, Word, each_byte};
use super::lines::after_line_break;
use super::standard::verb;

const WINDOW: usize = 48;

/// For each length of a word, the bits of its first eight bytes that are [`Word::packed`].
const PACKED_BITS: [u64; 64] = {
    let (mut masks, mut len) = ([0; 64], 0);
    while len <= SHORT_BYTES {
        masks[len] = (1 << (8 * len)) - 1;
        len += 1;
    }
    masks
};

/// For a line that is shorter than [`WINDOW`]. It finds the ends of all words at once.
#[inline(always)]
pub fn parse_short(text: &[u8]) -> Option<(Line<'_>, &[u8])> {
    let window: &[u8; 64 + 8] = text.first_chunk()?;
    let mut ends = separators(window.first_chunk()?);
    parse_words(
        text,
        #[inline(always)]
        |start| {
            let end = std::num::NonZero::new(ends)?.trailing_zeros() as usize;
            ends &= ends - 1;
            let text = window.get(start..end)?;
            let packed =
                u64::from_le_bytes(*window[start..].first_chunk()?) & PACKED_BITS[text.len()];
            Some((Word { text, packed }, window[end]))
        },
    )
}

/// For a line of any length.
#[inline(always)]
pub fn parse_long(text: &[u8]) -> Option<(Line<'_>, &[u8])> {
    parse_words(
        text,
        #[inline(always)]
        |start| {
            let rest = text.get(start..)?;
            let first = u64::from_le_bytes(*rest.first_chunk()?);
            let mut len = plain_bytes(first);
            let (packed, mut latest) = (first & PACKED_BITS[len], len);
            while latest == 8 {
                latest = plain_bytes(u64::from_le_bytes(*rest[len..].first_chunk()?));
                len += latest;
            }
            Some((
                Word {
                    text: &rest[..len],
                    packed,
                },
                rest[len],
            ))
        },
    )
}

/// `word_at` gives the word at an offset of `text`, which may be empty, and the byte that ends it.
/// It is asked for each word in turn.
#[inline(always)]
fn parse_words<'t>(
    text: &'t [u8],
    mut word_at: impl FnMut(usize) -> Option<(Word<'t>, u8)>,
) -> Option<(Line<'t>, &'t [u8])> {
    let (thread, b'|') = word_at(0)? else {
        return None;
    };
    let mut at = thread.text.len();
    let (op, mut separator) = word_at(at + 1)?;
    at += op.text.len() + 1;
    let verb = verb(op.packed)?;
    let (mut operand, mut location) = <(Word, Word)>::default();
    if separator == b'(' {
        (operand, separator) = word_at(at + 1)?;
        at += operand.text.len() + 2;
        let (stray, next) = word_at(at)?;
        if separator != b')' || !stray.text.is_empty() {
            return None;
        }
        separator = next;
    }
    if separator == b'|' {
        (location, separator) = word_at(at + 1)?;
        at += location.text.len() + 1;
    }
    if matches!(thread.text, [] | [b'/', ..]) || (operand.text.is_empty() && verb.needs_operand()) {
        return None;
    }
    let rest = match separator {
        b'\n' => text.get(at + 1..)?,
        _ => after_line_break(text.get(at..)?)?,
    };
    Some((
        Line {
            thread,
            verb,
            operand,
            location,
        },
        rest,
    ))
}

/// A bit for each byte that is not plain.
#[inline(always)]
fn separators(window: &[u8; WINDOW]) -> u64 {
    let mut bits = 0;
    for (index, bytes) in window.as_chunks::<16>().0.iter().enumerate() {
        // SAFETY: every x86-64 processor has SSE2, and the load reads the 16 `bytes`, unaligned.
        let flagged = unsafe {
            // The comparison is signed, so this moves `*` to the least value.
            let shift = _mm_set1_epi8((0x80 - b'*').cast_signed());
            let shifted = _mm_add_epi8(_mm_loadu_si128(bytes.as_ptr().cast()), shift);
            let last_plain = _mm_set1_epi8((0x80 - b'*' + b'{').cast_signed());
            _mm_movemask_epi8(_mm_cmpgt_epi8(shifted, last_plain))
        };
        bits |= u64::from(flagged as u16) << (16 * index);
    }
    bits
}

/// How many of eight bytes, from the low end, are plain.
#[inline(always)]
fn plain_bytes(bytes: u64) -> usize {
    // A borrow or carry starts only at a byte that is flagged itself, so the first flag is exact.
    let below = bytes.wrapping_sub(each_byte(b'*'));
    let above = bytes.wrapping_add(each_byte(0x80 - b'|')) | bytes;
    ((below | above) & each_byte(0x80)).trailing_zeros() as usize / 8
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::trace::seeded;
    use crate::trace::text::line::trim;
    use crate::trace::text::lines::take_line;
    use crate::trace::text::standard::parse;

    #[test]
    fn tidy_lines_are_not_declined() {
        for line in [
            "T1|r(V12345678)|3\n",
            "T1|begin|7\r\n",
            "T1|end\n",
            "T1|acq(L1)\r",
        ] {
            let text = line.repeat(20);
            let rest = Some(&text.as_bytes()[line.len()..]);
            assert_eq!(parse_short(text.as_bytes()).map(|it| it.1), rest, "{line}");
            assert_eq!(parse_long(text.as_bytes()).map(|it| it.1), rest, "{line}");
        }
    }

    #[test]
    fn both_ways_know_the_plain_bytes() {
        for (byte, at) in (0..=255).flat_map(|byte| (0..WINDOW).map(move |at| (byte, at))) {
            let (mut window, is_plain) = ([b'x'; WINDOW], (b'*'..=b'{').contains(&byte));
            window[at] = byte;
            assert_eq!(separators(&window), u64::from(!is_plain) << at);
            let first = u64::from_le_bytes(*window.first_chunk().unwrap());
            assert_eq!(plain_bytes(first), if is_plain { 8 } else { at.min(8) });
        }
    }

    proptest! {
        #![proptest_config(seeded(4000))]

        #[test]
        fn the_shortcuts_agree_with_the_parser(
            text in "(T1|[T1/#é ]{0,9})\\|(r|W|acq|begin|End|branch|R2|\\{)\
                     (\\(([x1*{|) ]{0,18}|x{0,50})\\)x?)?(\\|[1a:/| ]{0,9})?(\n|\r\n|\r)(T1\\|r\\(x\\)\\|1\n){8}"
        ) {
            let text = text.as_bytes();
            for (line, rest) in [parse_short(text), parse_long(text)].into_iter().flatten() {
                let mut after = text;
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
