//! The state of a line in 64 bits: who has permission for it, and what its slots hold.
//!
//! | bits | meaning |
//! |---|---|
//! | 0-21 | the id of the *owner*, which may read, or 0 |
//! | 22 | the owner may write too, and then nobody else has any permission |
//! | 23 | locked, and then all other bits are 0 |
//! | 24-31 | how many readers have become the owner since the last write |
//! | 32-37 | how many accesses must go by before a permission is granted again |
//! | 38, 39 | some slot is in use; some slot holds a write |
//! | 40-62 | the threads with ids 1 to 23, each of which may read |
//! | 63 | the *crowd*, which is all threads with higher ids, may read |

use core::hint::cold_path;

use crate::bytes::ones;

pub const ID_BITS: u32 = 22;
const OWNER: u64 = (1 << ID_BITS) - 1;
const WRITABLE: u64 = 1 << ID_BITS;
const LOCKED: u64 = 1 << 23;
const DELAY_SHIFT: u32 = 32;
const DELAY: u64 = 63 << DELAY_SHIFT;
const HAS_SLOTS: u64 = 1 << 38;
const HAS_WRITES: u64 = 1 << 39;
const TURNS_SHIFT: u32 = 24;
const TURNS: u64 = 255 << TURNS_SHIFT;
const READERS_SHIFT: u32 = 40;
const READERS: u64 = u64::MAX << READERS_SHIFT;
const CROWD: u64 = 1 << 63;

/// What stands for one thread in a state.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C)]
pub struct Key {
    /// Its id, as a writable owner's.
    owner: u64,
    /// Its bit among the readers.
    reader: u64,
}

impl Key {
    /// It matches no state.
    pub const NONE: Self = Self {
        owner: u64::MAX,
        reader: 0,
    };

    /// Ids start at 1. A thread whose id does not fit never gets a permission.
    pub fn new(id: usize) -> Self {
        match id as u64 {
            id @ 1..=OWNER => Self {
                owner: id | WRITABLE,
                reader: 1 << (u64::from(READERS_SHIFT) + id - 1).min(63),
            },
            _ => Self::NONE,
        }
    }

    pub fn is_in_crowd(self) -> bool {
        self.reader == CROWD
    }

    fn own_bit(self) -> u64 {
        self.reader & !CROWD
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct State(pub u64);

impl State {
    /// The holder of the lock has the rest of the state.
    pub const LOCKED: Self = Self(LOCKED);

    #[inline(always)]
    pub fn permits(self, key: Key, is_write: bool) -> bool {
        match is_write {
            true => self.0 as u32 == key.owner as u32,
            false if self.0 & key.reader != 0 => true,
            false => {
                cold_path();
                self.0 & OWNER | WRITABLE == key.owner
            }
        }
    }

    /// Whether no access, in a slot or in a log, can conflict with a new one.
    #[inline(always)]
    pub fn is_free(self, is_write: bool) -> bool {
        self.0 & Self::obstacles(is_write) == 0
    }

    #[inline(always)]
    pub const fn obstacles(is_write: bool) -> u64 {
        match is_write {
            true => LOCKED | OWNER | READERS | HAS_SLOTS,
            false => LOCKED | WRITABLE | HAS_WRITES,
        }
    }

    /// Whether an access that is not live can be passed over, because it adds no edge.
    #[inline(always)]
    pub fn passes(self, key: Key, is_write: bool) -> bool {
        self.is_free(is_write) || self.permits(key, is_write)
    }

    #[inline(always)]
    pub fn is_locked(self) -> bool {
        self.0 & LOCKED != 0
    }

    pub fn owner(self) -> Option<usize> {
        Some((self.0 & OWNER) as usize).filter(|id| *id != 0)
    }

    pub fn is_writable(self) -> bool {
        self.0 & WRITABLE != 0
    }

    /// The ids of the threads whose own bits are set.
    pub fn readers(self) -> impl Iterator<Item = usize> {
        ones((self.0 & !CROWD) >> READERS_SHIFT).map(|bit| bit as usize + 1)
    }

    pub fn has_crowd(self) -> bool {
        self.0 & CROWD != 0
    }

    pub fn remove_crowd(&mut self) {
        self.0 &= !CROWD;
    }

    /// Takes away every permission that names the thread.
    pub fn remove(&mut self, key: Key) {
        if self.0 & OWNER | WRITABLE == key.owner {
            self.0 &= !(OWNER | WRITABLE);
        }
        self.0 &= !key.own_bit();
    }

    /// No other thread may have a permission.
    pub fn grant_write(&mut self, key: Key) {
        self.0 = self.0 & !(OWNER | TURNS) | key.owner | key.own_bit();
    }

    /// For a thread of the crowd, this lets all of the crowd read.
    pub fn grant_read(&mut self, key: Key) {
        self.0 |= key.reader;
    }

    /// Lets one thread of the crowd read. There may be no owner.
    pub fn grant_turn(&mut self, key: Key) {
        let turns = (self.turns() + 1).min(TURNS >> TURNS_SHIFT);
        self.0 = self.0 & !TURNS | turns << TURNS_SHIFT | key.owner & OWNER;
    }

    pub fn turns(self) -> u64 {
        (self.0 & TURNS) >> TURNS_SHIFT
    }

    /// `accesses` is at most 63.
    pub fn set_delay(&mut self, accesses: u64) {
        self.0 = self.0 & !DELAY | accesses << DELAY_SHIFT;
    }

    /// Counts one access off the delay. False if there was none left.
    pub fn count_delay(&mut self) -> bool {
        if self.0 & DELAY == 0 {
            return false;
        }
        self.0 -= 1 << DELAY_SHIFT;
        true
    }

    #[inline(always)]
    pub fn has_slots(self) -> bool {
        self.0 & HAS_SLOTS != 0
    }

    pub fn has_writes(self) -> bool {
        self.0 & HAS_WRITES != 0
    }

    pub fn note_slot(&mut self, is_write: bool) {
        self.0 |= HAS_SLOTS | if is_write { HAS_WRITES } else { 0 };
    }

    pub fn clear_slots(&mut self) {
        self.0 &= !(HAS_SLOTS | HAS_WRITES);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_permission_is_its_holders_alone_and_is_suspended_by_the_lock() {
        let keys = [1, 23, 24, OWNER as usize, OWNER as usize + 1].map(Key::new);
        for (holder, other) in keys[..4].iter().flat_map(|a| keys.map(|b| (*a, b))) {
            let [mut writes, mut reads, mut turn] = [State::default(); 3];
            writes.grant_write(holder);
            reads.grant_read(holder);
            turn.grant_turn(holder);
            let (is_same, are_crowd) =
                (holder == other, holder.is_in_crowd() && other.is_in_crowd());
            let allowed =
                |state: State| [false, true].map(|is_write| state.permits(other, is_write));
            assert_eq!(allowed(writes), [is_same; 2]);
            assert_eq!(allowed(reads), [is_same || are_crowd, false]);
            assert_eq!(allowed(turn), [is_same, false]);
            for mut state in [writes, reads, turn] {
                assert_eq!(allowed(State::LOCKED), [false; 2]);
                assert!(!state.is_free(true));
                state.remove(holder);
                state.remove_crowd();
                assert!(state.is_free(true) && allowed(state) == [false; 2]);
            }
        }
    }
}
