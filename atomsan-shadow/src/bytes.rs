//! Cutting ranges of memory into words.

pub const WORD: u64 = 8;

/// Some bytes of one word.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Bytes {
    pub word: u64,
    /// Bit 0 is the byte at `word`.
    pub mask: u8,
}

impl Bytes {
    /// Their addresses, lowest first.
    pub fn addresses(self) -> impl Iterator<Item = u64> {
        let offsets = (0..WORD).filter(move |bit| self.mask >> bit & 1 == 1);
        offsets.map(move |offset| self.word + offset)
    }
}

/// Splits `start..start + len` by word.
#[inline]
pub fn words(start: u64, len: u64) -> impl Iterator<Item = Bytes> {
    let end = start.saturating_add(len);
    let mut next = start;
    core::iter::from_fn(move || {
        (next < end).then(|| {
            let offset = next % WORD;
            let count = (WORD - offset).min(end - next);
            let bytes = Bytes {
                word: next - offset,
                mask: (((1u32 << count) - 1) << offset) as u8,
            };
            next += count;
            bytes
        })
    })
}

#[cfg(test)]
mod tests {
    use alloc::vec::Vec;

    use super::*;

    #[test]
    fn words_cover_exactly_the_bytes_asked_for() {
        for (start, len) in (0..24).flat_map(|start| (0..40).map(move |len| (start, len))) {
            let covered: Vec<u64> = words(start, len).flat_map(Bytes::addresses).collect();
            assert_eq!(covered, (start..start + len).collect::<Vec<_>>());
        }
    }
}
