//! Cutting ranges of memory into lines.

use core::hint::select_unpredictable;

use crate::SPAN;

/// How many bytes share one state. It is the size of a cache line, and of a mask.
pub const LINE: u64 = 64;

/// Some bytes of one line.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Bytes {
    pub line: u64,
    /// Bit 0 is the byte at `line`.
    pub mask: u64,
}

impl Bytes {
    /// Their addresses, lowest first.
    pub fn addresses(self) -> impl Iterator<Item = u64> {
        ones(self.mask).map(move |offset| self.line + u64::from(offset))
    }
}

/// The positions of the bits that are set, lowest first.
pub fn ones(mut bits: u64) -> impl Iterator<Item = u32> {
    core::iter::from_fn(move || {
        let position = (bits != 0).then(|| bits.trailing_zeros())?;
        bits &= bits - 1;
        Some(position)
    })
}

/// One or more adjacent bytes within a line.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Piece {
    pub start: u64,
    pub len: u64,
}

impl Piece {
    #[inline(always)]
    pub fn line(self) -> u64 {
        self.start - self.start % LINE
    }

    /// The bytes that an access to it changes.
    #[inline(always)]
    pub fn written(self, is_write: bool) -> u64 {
        if is_write { self.mask() } else { 0 }
    }

    /// Only the low six bits of the length count.
    #[inline(always)]
    pub fn mask(self) -> u64 {
        u64::MAX.wrapping_shr(LINE.wrapping_sub(self.len) as u32) << (self.start % LINE)
    }
}

#[inline(always)]
pub fn is_within_line(start: u64, len: u64) -> bool {
    len <= LINE - start % LINE
}

/// Splits `start..start + len` by line.
#[inline(always)]
pub fn pieces(start: u64, len: u64) -> impl Iterator<Item = Piece> {
    split::<LINE>(start, len).map(|(start, len)| Piece { start, len })
}

/// Splits `start..start + len` by span, into starts and lengths.
#[inline(always)]
pub fn spans(start: u64, len: u64) -> impl Iterator<Item = (u64, u64)> {
    split::<SPAN>(start, len)
}

#[inline(always)]
fn split<const UNIT: u64>(mut start: u64, len: u64) -> impl Iterator<Item = (u64, u64)> {
    let end = start.saturating_add(len);
    core::iter::from_fn(move || {
        (start < end).then(|| {
            let len = (UNIT - start % UNIT).min(end - start);
            start += len;
            (start - len, len)
        })
    })
}

/// The bytes of a line that some of one thread's accesses have touched. Which of them write is hard
/// to predict, so nothing here branches on that.
#[derive(Clone, Copy, Default)]
pub struct Touched {
    /// Or forgotten.
    pub written: u64,
    pub any: u64,
}

impl Touched {
    #[inline(always)]
    pub fn add(&mut self, mask: u64, is_write: bool) {
        self.any |= mask;
        self.written |= select_unpredictable(is_write, mask, 0);
    }

    /// The bytes of an older access for which these do not stand in. Any access replaces a read, and
    /// only a write replaces a write.
    #[inline(always)]
    pub fn leaves(self, mask: u64, is_write: bool) -> u64 {
        mask & !select_unpredictable(is_write, self.written, self.any)
    }
}

#[cfg(test)]
mod tests {
    use alloc::vec::Vec;

    use super::*;

    #[test]
    fn pieces_cover_exactly_the_bytes_asked_for() {
        let addresses = |piece: Piece| {
            let (line, mask) = (piece.line(), piece.mask());
            Bytes { line, mask }.addresses()
        };
        for (start, len) in (0..70).flat_map(|start| (0..200).map(move |len| (start, len))) {
            let covered: Vec<u64> = pieces(start, len).flat_map(addresses).collect();
            assert_eq!(covered, (start..start + len).collect::<Vec<_>>());
        }
    }
}
