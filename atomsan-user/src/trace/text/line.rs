//! One event as text, in either format.

/// The longest name that fits in a [`Word`]'s number.
pub const SHORT_BYTES: usize = 7;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verb {
    Read,
    Write,
    Acquire,
    Release,
    Fork,
    Join,
    Begin,
    End,
    /// Counts as an event and conflicts with nothing.
    Other,
}

impl Verb {
    pub fn needs_operand(self) -> bool {
        !matches!(self, Self::Begin | Self::End | Self::Other)
    }
}

/// A name, which holds no NUL and no line break.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Word<'a> {
    pub text: &'a [u8],
    /// The bytes of a short name as a little-endian number; zero for a long or empty one.
    pub packed: u64,
}

impl<'a> Word<'a> {
    pub const fn new(text: &'a [u8]) -> Self {
        let mut bytes = [0; 8];
        if text.len() <= SHORT_BYTES {
            bytes.split_at_mut(text.len()).0.copy_from_slice(text);
        }
        Self {
            text,
            packed: u64::from_le_bytes(bytes),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Line<'a> {
    pub thread: Word<'a>,
    pub verb: Verb,
    /// Empty if there is none, as is `location`.
    pub operand: Word<'a>,
    pub location: Word<'a>,
}

/// What editors and `cat` leave around text unseen: byte-order marks, no-break and zero-width
/// spaces, and DOS's end of file.
const INVISIBLE: [&str; 4] = ["\u{feff}", "\u{a0}", "\u{200b}", "\u{1a}"];

pub fn trim(mut text: &[u8]) -> &[u8] {
    loop {
        text = text.trim_ascii();
        let visible = |end: Option<&u8>| end.is_none_or(u8::is_ascii_graphic);
        if visible(text.first()) && visible(text.last()) {
            return text;
        }
        let mut marks = INVISIBLE.iter().map(|mark| mark.as_bytes());
        match marks.find_map(|mark| text.strip_prefix(mark).or(text.strip_suffix(mark))) {
            Some(shorter) => text = shorter,
            None => return text,
        }
    }
}

/// Splits around the first `separator`.
pub fn split_once(text: &[u8], separator: u8) -> Option<(&[u8], &[u8])> {
    let at = text.iter().position(|&byte| byte == separator)?;
    Some((&text[..at], &text[at + 1..]))
}

/// Splits after the letters that `text` starts with.
pub fn split_letters(text: &[u8]) -> (&[u8], &[u8]) {
    text.split_at(
        text.iter()
            .take_while(|byte| byte.is_ascii_alphabetic())
            .count(),
    )
}

pub const fn each_byte(byte: u8) -> u64 {
    u64::from_le_bytes([byte; 8])
}
