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

/// Up to this number, a list has no gaps. That covers a thousand open transactions.
const DENSE: usize = 64;

/// Where `number` is in a list that is sorted by number from 1 on, or else where it belongs.
#[inline(always)]
fn position<T>(list: &[(u32, T)], number: usize) -> Result<usize, usize> {
    match list.get(number.wrapping_sub(1)) {
        Some((found, _)) if *found as usize == number => Ok(number - 1),
        _ => search(list, number),
    }
}

#[inline(never)]
fn search<T>(list: &[(u32, T)], number: usize) -> Result<usize, usize> {
    list.binary_search_by_key(&number, |(found, _)| *found as usize)
}

#[inline(always)]
fn find_or_add<T: Default>(list: &mut Vec<(u32, T)>, number: usize) -> &mut T {
    let at = position(list, number).unwrap_or_else(|at| add(list, number, at));
    &mut list[at].1
}

/// Inserts `number` at `at`, after the numbers that must not be left out. Returns where it went.
#[cold]
fn add<T: Default>(list: &mut Vec<(u32, T)>, number: usize, at: usize) -> usize {
    let numbers = if number <= DENSE { at + 1 } else { number }..number + 1;
    let count = numbers.len();
    reserve(list, count);
    list.splice(at..at, numbers.map(|number| (number as u32, T::default())));
    at + count - 1
}

/// Grows by a quarter and not by double, since each thread may have a list for every other.
fn reserve<T>(list: &mut Vec<T>, count: usize) {
    if list.capacity() - list.len() < count {
        list.reserve_exact(list.len() / 4 + count);
    }
}

const PAGE: usize = 16;

/// A value for some clock indices, in memory that follows how many there are and not how high.
#[derive(Debug, Default)]
pub(crate) struct IndexMap<T> {
    first: [T; PAGE],
    /// The number of each further page, and its place in `pages`, counting from 1. 0 is none.
    places: Vec<(u32, u32)>,
    pages: Vec<[T; PAGE]>,
}

impl<T: Default> IndexMap<T> {
    /// `index` must have been passed to [`Self::get_mut`].
    #[inline]
    pub fn get(&self, index: ClockIndex) -> &T {
        let at = index.as_usize();
        self.first.get(at).unwrap_or_else(|| {
            let (Ok(found) | Err(found)) = position(&self.places, at / PAGE);
            &self.pages[self.places[found].1 as usize - 1][at % PAGE]
        })
    }

    #[inline]
    pub fn get_mut(&mut self, index: ClockIndex) -> &mut T {
        match index.as_usize() {
            at @ ..PAGE => &mut self.first[at],
            at => {
                let place = find_or_add(&mut self.places, at / PAGE);
                if *place == 0 {
                    *place = add_page(&mut self.pages);
                }
                &mut self.pages[*place as usize - 1][at % PAGE]
            }
        }
    }
}

/// Returns how many there now are.
#[cold]
fn add_page<T: Default>(pages: &mut Vec<[T; PAGE]>) -> u32 {
    reserve(pages, 1);
    pages.push(Default::default());
    pages.len() as u32
}

#[derive(Clone, Debug, Default)]
pub(crate) struct IndexSet {
    /// The first word stands apart, because it is nearly always the only one.
    first: u64,
    /// Each with its number.
    rest: Vec<(u32, u64)>,
    len: u32,
}

impl IndexSet {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn len(&self) -> usize {
        self.len as usize
    }

    #[inline]
    fn word(&self, at: usize) -> u64 {
        match at {
            0 => self.first,
            _ => position(&self.rest, at).map_or(0, |found| self.rest[found].1),
        }
    }

    #[inline]
    fn word_mut(&mut self, at: usize) -> &mut u64 {
        match at {
            0 => &mut self.first,
            _ => find_or_add(&mut self.rest, at),
        }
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
        let rest = self.rest.iter_mut().map(|(at, bits)| (*at, bits));
        for (at, bits) in [(0, &mut self.first)].into_iter().chain(rest) {
            let cleared = choose(at as usize, *bits);
            *bits &= !cleared;
            self.len -= cleared.count_ones();
        }
    }

    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = ClockIndex> {
        members(self.first, self.rest.iter().copied())
    }

    /// The members that `other` lacks.
    #[inline]
    pub fn without(&self, other: &Self) -> impl Iterator<Item = ClockIndex> {
        let rest = self
            .rest
            .iter()
            .map(|&(at, bits)| (at, bits & !other.word(at as usize)));
        members(self.first & !other.first, rest)
    }
}

#[inline]
fn members(
    mut bits: u64,
    mut rest: impl Iterator<Item = (u32, u64)>,
) -> impl Iterator<Item = ClockIndex> {
    let mut at = 0;
    core::iter::from_fn(move || {
        while bits == 0 {
            (at, bits) = rest.next()?;
        }
        let index = ClockIndex(at * 64 + bits.trailing_zeros());
        bits &= bits - 1;
        Some(index)
    })
}
