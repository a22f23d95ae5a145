//! Small numbers for open transactions, and sets of them.

use alloc::vec::Vec;
use smallvec::SmallVec;

/// The position in every clock that belongs to one open transaction. Reused once it has ended.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Origin(u32);

impl Origin {
    #[inline]
    pub fn index(self) -> usize {
        self.0 as usize
    }

    #[inline]
    fn word_and_bit(self) -> (usize, u64) {
        (self.index() / 64, 1 << (self.0 % 64))
    }
}

/// Hands out origins, reusing old ones so that clocks stay as narrow as the open transactions.
#[derive(Debug, Default)]
pub(crate) struct OriginPool {
    free: Vec<Origin>,
    issued: u32,
}

impl OriginPool {
    #[inline]
    pub fn take(&mut self) -> Origin {
        self.free.pop().unwrap_or_else(|| {
            self.issued += 1;
            Origin(self.issued - 1)
        })
    }

    /// Every origin ever taken, in order of index.
    pub fn all(&self) -> impl Iterator<Item = Origin> {
        (0..self.issued).map(Origin)
    }

    #[inline]
    pub fn give_back(&mut self, origin: Origin) {
        self.free.push(origin);
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct OriginSet {
    words: SmallVec<[u64; 4]>,
    len: u32,
}

impl OriginSet {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    #[inline]
    pub fn contains(&self, origin: Origin) -> bool {
        let (word, bit) = origin.word_and_bit();
        self.words.get(word).is_some_and(|bits| bits & bit != 0)
    }

    /// `origin` must not be a member yet.
    #[inline]
    pub fn insert(&mut self, origin: Origin) {
        debug_assert!(!self.contains(origin));
        let (word, bit) = origin.word_and_bit();
        if word >= self.words.len() {
            self.words.resize(word + 1, 0);
        }
        self.words[word] |= bit;
        self.len += 1;
    }

    #[inline]
    pub fn remove(&mut self, origin: Origin) {
        let (word, bit) = origin.word_and_bit();
        if let Some(bits) = self.words.get_mut(word) {
            self.len -= u32::from(*bits & bit != 0);
            *bits &= !bit;
        }
    }

    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = Origin> {
        members(self.words.iter().copied())
    }

    /// The members that `other` lacks.
    #[inline]
    pub fn without(&self, other: &Self) -> impl Iterator<Item = Origin> {
        let theirs: &[u64] = &other.words;
        let words = self.words.iter().enumerate();
        members(words.map(move |(at, bits)| bits & !theirs.get(at).copied().unwrap_or(0)))
    }
}

#[inline]
fn members(mut words: impl Iterator<Item = u64>) -> impl Iterator<Item = Origin> {
    let (mut bits, mut end) = (0u64, 0u32);
    core::iter::from_fn(move || {
        while bits == 0 {
            bits = words.next()?;
            end += 64;
        }
        let origin = Origin(end - 64 + bits.trailing_zeros());
        bits &= bits - 1;
        Some(origin)
    })
}
