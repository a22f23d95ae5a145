//! Small numbers for open transactions, and sets of them.

use alloc::vec::Vec;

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
    /// The first word stands apart, because it is nearly always the only one.
    first: u64,
    rest: Vec<u64>,
    len: u32,
}

impl OriginSet {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    #[inline]
    fn word(&self, index: usize) -> u64 {
        match index {
            0 => self.first,
            _ => self.rest.get(index - 1).copied().unwrap_or(0),
        }
    }

    #[inline]
    fn word_mut(&mut self, index: usize) -> &mut u64 {
        if index == 0 {
            return &mut self.first;
        }
        if index > self.rest.len() {
            self.widen(index);
        }
        &mut self.rest[index - 1]
    }

    #[cold]
    fn widen(&mut self, index: usize) {
        self.rest.resize(index, 0);
    }

    #[inline]
    pub fn contains(&self, origin: Origin) -> bool {
        let (word, bit) = origin.word_and_bit();
        self.word(word) & bit != 0
    }

    /// `origin` must not be a member yet.
    #[inline]
    pub fn insert(&mut self, origin: Origin) {
        debug_assert!(!self.contains(origin));
        let (word, bit) = origin.word_and_bit();
        *self.word_mut(word) |= bit;
        self.len += 1;
    }

    #[inline]
    pub fn remove(&mut self, origin: Origin) {
        if self.contains(origin) {
            let (word, bit) = origin.word_and_bit();
            *self.word_mut(word) &= !bit;
            self.len -= 1;
        }
    }

    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = Origin> {
        members(self.first, self.rest.iter().copied())
    }

    /// The members that `other` lacks.
    #[inline]
    pub fn without(&self, other: &Self) -> impl Iterator<Item = Origin> {
        let rest = self.rest.iter().enumerate();
        members(
            self.first & !other.first,
            rest.map(|(at, bits)| bits & !other.word(at + 1)),
        )
    }
}

#[inline]
fn members(mut bits: u64, mut rest: impl Iterator<Item = u64>) -> impl Iterator<Item = Origin> {
    let mut start = 0;
    core::iter::from_fn(move || {
        while bits == 0 {
            bits = rest.next()?;
            start += 64;
        }
        let origin = Origin(start + bits.trailing_zeros());
        bits &= bits - 1;
        Some(origin)
    })
}
