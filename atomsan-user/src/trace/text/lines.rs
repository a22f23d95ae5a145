//! Cuts a stream into lines in a fixed amount of memory.

use std::io::Read;

use crate::trace::Problem;
use crate::trace::input::read_some;

const MAX_LINE_BYTES: usize = 1 << 20;
/// Small enough that the text is still in the cache when it is parsed.
const READ_BYTES: usize = 64 << 10;

pub struct Lines<R> {
    source: R,
    buffer: Vec<u8>,
    /// `buffer[..handed_out]` was the last batch, and `buffer[handed_out..filled]` starts the next.
    handed_out: usize,
    filled: usize,
}

impl<R: Read> Lines<R> {
    pub fn new(source: R) -> Self {
        Self {
            source,
            buffer: vec![0; MAX_LINE_BYTES + "\r\n".len()],
            handed_out: 0,
            filled: 0,
        }
    }

    /// One or more whole lines. Only the last of the stream may lack its line break.
    pub fn next_batch(&mut self) -> Result<Option<&[u8]>, Problem> {
        self.buffer.copy_within(self.handed_out..self.filled, 0);
        self.filled -= self.handed_out;
        self.handed_out = loop {
            let limit = self.buffer.len().min(self.filled + READ_BYTES);
            if self.filled == limit {
                return Err(Problem::OverLimit(format!(
                    "the line is too long: the limit is {MAX_LINE_BYTES} bytes. \
                     A trace has one event a line"
                )));
            }
            let unsearched = self.filled.saturating_sub(1);
            let fresh = read_some(&mut self.source, &mut self.buffer[self.filled..limit])?;
            self.filled += fresh;
            if fresh == 0 {
                break self.filled;
            }
            // A last `\r` may be half of `\r\n`.
            let text = &self.buffer[unsearched..self.filled];
            let text = text.strip_suffix(b"\r").unwrap_or(text);
            if let Some(last_break) = memchr::memrchr2(b'\n', b'\r', text) {
                break unsearched + last_break + 1;
            }
        };
        Ok((self.handed_out > 0).then(|| &self.buffer[..self.handed_out]))
    }
}

/// Takes the first line off `text`, whether it ends in `\n`, `\r\n`, `\r` or nothing.
pub fn take_line<'a>(text: &mut &'a [u8]) -> Option<&'a [u8]> {
    if text.is_empty() {
        return None;
    }
    let (line, rest) = text.split_at(memchr::memchr2(b'\n', b'\r', text).unwrap_or(text.len()));
    *text = after_line_break(rest).unwrap_or(rest);
    Some(line)
}

#[inline(always)]
pub fn after_line_break(text: &[u8]) -> Option<&[u8]> {
    match text {
        [b'\n', rest @ ..] | [b'\r', b'\n', rest @ ..] | [b'\r', rest @ ..] => Some(rest),
        _ => None,
    }
}
