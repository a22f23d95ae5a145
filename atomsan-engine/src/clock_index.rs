//! Clock indices, which are small numbers for open transactions, and sets of them.

use alloc::vec::Vec;

/// The position in every clock that belongs to one open transaction. Reused once it has ended.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct ClockIndex(u32);

impl ClockIndex {
    #[inline]
    pub fn as_usize(self) -> usize {
        self.0 as usize
    }

    #[inline]
    fn word_and_bit(self) -> (usize, u64) {
        (self.as_usize() / 64, 1 << (self.0 % 64))
    }
}

/// Hands out clock indices, and reuses old ones so that clocks stay narrow.
#[derive(Debug, Default)]
pub(crate) struct IndexPool {
    free: Vec<ClockIndex>,
    issued: u32,
}

impl IndexPool {
    #[inline]
    pub fn take(&mut self) -> ClockIndex {
        self.free.pop().unwrap_or_else(|| {
            self.issued += 1;
            ClockIndex(self.issued - 1)
        })
    }

    /// Every clock index ever taken, in ascending order.
    pub fn all(&self) -> impl Iterator<Item = ClockIndex> {
        (0..self.issued).map(ClockIndex)
    }

    #[inline]
    pub fn give_back(&mut self, index: ClockIndex) {
        self.free.push(index);
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct IndexSet {
    /// The first word stands apart, because it is nearly always the only one.
    first: u64,
    rest: Vec<u64>,
    len: u32,
}

impl IndexSet {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    #[inline]
    fn word(&self, at: usize) -> u64 {
        match at {
            0 => self.first,
            _ => self.rest.get(at - 1).copied().unwrap_or(0),
        }
    }

    #[inline]
    fn word_mut(&mut self, at: usize) -> &mut u64 {
        if at == 0 {
            return &mut self.first;
        }
        if at > self.rest.len() {
            self.widen(at);
        }
        &mut self.rest[at - 1]
    }

    #[cold]
    fn widen(&mut self, at: usize) {
        self.rest.resize(at, 0);
    }

    #[inline]
    pub fn contains(&self, index: ClockIndex) -> bool {
        let (word, bit) = index.word_and_bit();
        self.word(word) & bit != 0
    }

    /// `index` must not be a member yet.
    #[inline]
    pub fn insert(&mut self, index: ClockIndex) {
        debug_assert!(!self.contains(index));
        let (word, bit) = index.word_and_bit();
        *self.word_mut(word) |= bit;
        self.len += 1;
    }

    #[inline]
    pub fn remove(&mut self, index: ClockIndex) {
        if self.contains(index) {
            let (word, bit) = index.word_and_bit();
            *self.word_mut(word) &= !bit;
            self.len -= 1;
        }
    }

    #[inline]
    pub fn retain(&mut self, mut keep: impl FnMut(ClockIndex) -> bool) {
        self.clear_bits(|at, bits| {
            let offsets = members(bits, core::iter::empty());
            let rejected = offsets.filter(|offset| !keep(ClockIndex(at as u32 * 64 + offset.0)));
            rejected.fold(0, |mask, offset| mask | 1 << offset.0)
        });
    }

    /// Removes the members that `other` lacks.
    #[inline]
    pub fn intersect(&mut self, other: &Self) {
        self.clear_bits(|at, bits| bits & !other.word(at));
    }

    /// `choose` gets the position and the bits of each word, and returns those to clear.
    #[inline]
    fn clear_bits(&mut self, mut choose: impl FnMut(usize, u64) -> u64) {
        for at in 0..=self.rest.len() {
            let cleared = choose(at, self.word(at));
            if cleared != 0 {
                *self.word_mut(at) &= !cleared;
                self.len -= cleared.count_ones();
            }
        }
    }

    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = ClockIndex> {
        members(self.first, self.rest.iter().copied())
    }

    /// The members that `other` lacks.
    #[inline]
    pub fn without(&self, other: &Self) -> impl Iterator<Item = ClockIndex> {
        let rest = self.rest.iter().enumerate();
        members(
            self.first & !other.first,
            rest.map(|(at, bits)| bits & !other.word(at + 1)),
        )
    }
}

#[inline]
fn members(mut bits: u64, mut rest: impl Iterator<Item = u64>) -> impl Iterator<Item = ClockIndex> {
    let mut start = 0;
    core::iter::from_fn(move || {
        while bits == 0 {
            bits = rest.next()?;
            start += 64;
        }
        let index = ClockIndex(start + bits.trailing_zeros());
        bits &= bits - 1;
        Some(index)
    })
}
