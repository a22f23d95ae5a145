//! Hash maps keyed by integers, with a fixed hash so that the same trace gives the same report.

use core::hash::{BuildHasherDefault, Hasher};

pub(super) type Table<K, V> = hashbrown::HashMap<K, V, BuildHasherDefault<FoldedMultiply>>;

#[inline]
pub(super) fn hash(key: u64) -> u64 {
    let product = u128::from(key) * 0x9e37_79b9_7f4a_7c15;
    product as u64 ^ (product >> 64) as u64
}

#[derive(Default)]
pub(super) struct FoldedMultiply(u64);

impl Hasher for FoldedMultiply {
    fn write(&mut self, bytes: &[u8]) {
        for byte in bytes {
            self.write_u64(u64::from(*byte));
        }
    }

    #[inline]
    fn write_u32(&mut self, key: u32) {
        self.write_u64(u64::from(key));
    }

    #[inline]
    fn write_u64(&mut self, key: u64) {
        self.0 = hash(self.0 ^ key);
    }

    #[inline]
    fn finish(&self) -> u64 {
        self.0
    }
}
