//! Shadow memory: for each 8-byte word of the program, the live accesses to it.
//!
//! A word has a 16-byte cell of two [`Record`]s. More records than that go to per-thread
//! [`SpillTable`]s, and the cell's second half then says whose. Nothing live is ever dropped.

pub mod chunks;
mod pool;
mod record;
mod shared_reads;
mod spill;
mod window;

pub use self::record::{Cell, Record, STAMP_BITS, STAMPS_PER_BLOCK};
pub use self::shared_reads::SharedReads;
pub use self::spill::SpillTable;

pub use self::window::Window;

pub const WORD: u64 = 8;
pub const EMPTY: Cell = [Record::EMPTY; 2];

/// Some bytes of one word.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Bytes {
    pub word: u64,
    /// Bit 0 is the byte at `word`.
    pub mask: u8,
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
            let each_byte = |bytes: Bytes| {
                (0..WORD)
                    .filter(move |bit| bytes.mask >> bit & 1 == 1)
                    .map(move |bit| bytes.word + bit)
            };
            let covered: Vec<u64> = words(start, len).flat_map(each_byte).collect();
            assert_eq!(covered, (start..start + len).collect::<Vec<_>>());
        }
    }
}
