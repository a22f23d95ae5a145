//! One access, without its bytes, in 64 bits.
//!
//! | bits | meaning |
//! |---|---|
//! | 0 | set for a write |
//! | 9-28 | location |
//! | 29-63 | epoch |

/// How many bits a code location has.
pub const LOCATION_BITS: u32 = 20;

const WRITE: u64 = 1;
const LOCATION_SHIFT: u32 = 9;
pub const EPOCH_SHIFT: u32 = LOCATION_SHIFT + LOCATION_BITS;

/// Above every epoch that is handed out.
pub const LAST_EPOCH: u64 = u64::MAX >> EPOCH_SHIFT;
/// Threads take epochs in blocks, so an epoch also tells whose it is.
pub const EPOCHS_PER_BLOCK: u64 = 1 << 15;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
#[repr(transparent)]
pub struct Record(pub u64);

impl Record {
    pub const EMPTY: Self = Self(0);

    /// The lowest record with this epoch.
    #[inline(always)]
    pub const fn first_at(epoch: u64) -> Self {
        Self(epoch << EPOCH_SHIFT)
    }

    #[inline(always)]
    pub const fn writing(self, is_write: bool) -> Self {
        Self(self.0 | is_write as u64)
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
    pub fn has_epoch_of(self, other: Self) -> bool {
        Self(self.0 ^ other.0).epoch() == 0
    }

    #[inline(always)]
    pub fn block(self) -> u64 {
        self.epoch() / EPOCHS_PER_BLOCK
    }

    #[inline(always)]
    pub fn is_write(self) -> bool {
        self.0 & WRITE != 0
    }

    pub fn location(self) -> u32 {
        (self.0 >> LOCATION_SHIFT) as u32 % (1 << LOCATION_BITS)
    }
}
