//! One access in 64 bits.
//!
//! | bits | record | spill marker |
//! |---|---|---|
//! | 0-7 | the bytes touched | all bytes that spilled records touch |
//! | 8 | set for a write | set if any of them is a write |
//! | 9-28 | location | bits 9-40: which groups of threads hold them |
//! | 29-63 | epoch | bit 41: the word is read-shared; the rest zero, which puts it in the unused block 0 |

/// How many bits a code location has.
pub const LOCATION_BITS: u32 = 20;

const MASK: u64 = 0xff;
const WRITE: u64 = 1 << 8;
const LOCATION_SHIFT: u32 = 9;
const EPOCH_SHIFT: u32 = LOCATION_SHIFT + LOCATION_BITS;
const LOCATION: u64 = (1 << EPOCH_SHIFT) - (1 << LOCATION_SHIFT);
const EPOCH: u64 = u64::MAX << EPOCH_SHIFT;

const READ_SHARED: u64 = 1 << (LOCATION_SHIFT + u32::BITS);

/// Above every epoch that is handed out.
pub const LAST_EPOCH: u64 = u64::MAX >> EPOCH_SHIFT;
/// Threads take epochs in blocks, so an epoch also tells whose it is.
pub const EPOCHS_PER_BLOCK: u64 = 1 << 15;

const _: () = assert!(READ_SHARED < EPOCHS_PER_BLOCK << EPOCH_SHIFT);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
#[repr(transparent)]
pub struct Record(pub u64);

/// A marker is only ever the second of the two.
pub type Cell = [Record; 2];

pub const EMPTY: Cell = [Record::EMPTY; 2];

impl Record {
    pub const EMPTY: Self = Self(0);
    /// Both halves of a cell while a thread works on it. It conflicts with everything.
    pub const LOCKED: Self = Self(MASK | WRITE);

    /// The lowest record with this epoch.
    #[inline(always)]
    pub const fn first_at(epoch: u64) -> Self {
        Self(epoch << EPOCH_SHIFT)
    }

    #[inline(always)]
    pub const fn touching(self, mask: u8, write: bool) -> Self {
        Self(self.0 | mask as u64 | if write { WRITE } else { 0 })
    }

    #[inline(always)]
    pub const fn at(self, location: u32) -> Self {
        Self(self.0 | (location as u64) << LOCATION_SHIFT)
    }

    #[inline(always)]
    pub fn is_empty(self) -> bool {
        self == Self::EMPTY
    }

    #[inline(always)]
    pub fn epoch(self) -> u64 {
        self.0 >> EPOCH_SHIFT
    }

    #[inline(always)]
    pub fn block(self) -> u64 {
        self.epoch() / EPOCHS_PER_BLOCK
    }

    #[inline(always)]
    pub fn mask(self) -> u8 {
        self.0 as u8
    }

    #[inline(always)]
    pub fn is_write(self) -> bool {
        self.0 & WRITE != 0
    }

    pub fn location(self) -> u32 {
        ((self.0 & LOCATION) >> LOCATION_SHIFT) as u32
    }

    #[inline(always)]
    pub fn conflicts_with(self, other: Self) -> bool {
        (self.0 & other.0 & MASK != 0) & ((self.0 | other.0) & WRITE != 0)
    }

    /// The bits in which a record must agree with a full write at its epoch to cover an access.
    pub const fn bits_that_cover(mask: u8, write: bool) -> u64 {
        EPOCH | mask as u64 | if write { WRITE } else { 0 }
    }

    /// Whether this makes `access` redundant: it has the same epoch, all of its bytes, and is a
    /// write if `access` is.
    #[inline(always)]
    pub fn covers(self, access: Self) -> bool {
        let needed = access.0 & !LOCATION;
        self.0 & (EPOCH | needed) == needed
    }

    /// What is left of this record after an access that is ordered after it, a `write` or not.
    #[inline(always)]
    pub fn left_by_later(self, access: Self, write: bool) -> Self {
        if write || !self.is_write() {
            self.without(access.mask())
        } else {
            self
        }
    }

    #[inline(always)]
    pub fn without(self, mask: u8) -> Self {
        let rest = Self(self.0 & !u64::from(mask));
        core::hint::select_unpredictable(rest.mask() == 0, Self::EMPTY, rest)
    }

    /// Whether the two differ in their bytes only.
    #[inline(always)]
    pub fn is_like(self, other: Self) -> bool {
        (self.0 ^ other.0) & !MASK == 0
    }

    /// Whether the two differ in their bytes and location only, and so conflict alike.
    #[inline(always)]
    pub fn acts_like(self, other: Self) -> bool {
        (self.0 ^ other.0) & (EPOCH | WRITE) == 0
    }

    /// Whether its bytes could be one `int`, or one pointer.
    pub fn is_whole_field(self) -> bool {
        matches!(self.mask(), 0x0f | 0xf0 | 0xff)
    }

    /// This record with the bytes of `other` too.
    #[inline(always)]
    pub fn widened(self, other: Self) -> Self {
        Self(self.0 | other.0 & MASK)
    }

    #[inline(always)]
    pub fn is_marker(self) -> bool {
        !self.is_empty() && self.block() == 0
    }

    /// This marker, or empty record, once a thread of `group` holds `spilled` too.
    #[inline(always)]
    pub fn marking(self, spilled: Self, group: u32) -> Self {
        Self(self.0 | spilled.0 & (MASK | WRITE) | 1 << (LOCATION_SHIFT + group))
    }

    /// This marker, for a word that many threads read at once. It stays when its records die.
    pub fn read_shared(self) -> Self {
        Self(self.0 | READ_SHARED)
    }

    #[inline(always)]
    pub fn is_read_shared(self) -> bool {
        self.0 & READ_SHARED != 0
    }

    #[inline(always)]
    pub fn is_only_for(self, group: u32) -> bool {
        (self.0 >> LOCATION_SHIFT) as u32 == 1 << group
    }

    /// The groups of a marker, each below 32.
    pub fn groups(self) -> impl Iterator<Item = u32> {
        let mut groups = (self.0 >> LOCATION_SHIFT) as u32;
        core::iter::from_fn(move || {
            let group = (groups != 0).then(|| groups.trailing_zeros())?;
            groups &= groups - 1;
            Some(group)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_bit_tricks_agree_with_the_fields() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut fields = || {
            (
                EPOCHS_PER_BLOCK + random.u64(..2),
                random.u8(1..),
                random.bool(),
                random.u32(..1 << 20),
            )
        };
        for _ in 0..20_000 {
            let (a, b) = (fields(), fields());
            let [x, y] = [a, b].map(|(epoch, mask, write, location)| {
                Record::first_at(epoch).touching(mask, write).at(location)
            });
            assert_eq!((x.epoch(), x.mask(), x.is_write(), x.location()), a);
            assert_eq!(x.conflicts_with(y), a.1 & b.1 != 0 && (a.2 || b.2));
            assert_eq!(x.covers(y), a.0 == b.0 && a.1 & b.1 == b.1 && (a.2 || !b.2));
            assert_eq!(x.acts_like(y), a.0 == b.0 && a.2 == b.2);

            let marker = Record::EMPTY.marking(x, 31).marking(x, 0);
            assert!(marker.is_marker() && !x.is_marker() && !marker.covers(y));
            assert!(marker.groups().eq([0, 31]));
            assert_eq!(marker.conflicts_with(y), x.conflicts_with(y));
        }
    }
}
