//! What is known of each pause site: how often this run came by, and what all runs found there.

use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use atomsan_common::channel::provoking::SiteId;

/// How many words a search looks at.
const PROBES: usize = 16;

/// Two counts of 16 bits for each site, open-addressed. A word has the site's id in its high half.
///
/// Where there is no room, the site with the lowest counts is forgotten. Threads that race may lose
/// a count, which only moves a pause.
#[derive(Clone, Copy)]
pub struct SiteTable<'a>(pub &'a [AtomicU64]);

impl SiteTable<'_> {
    fn candidates(&self, site: SiteId) -> impl Iterator<Item = &AtomicU64> {
        (0..PROBES).map(move |probe| &self.0[(site.bits() as usize + probe) % self.0.len()])
    }

    fn find(&self, site: SiteId) -> Option<&AtomicU64> {
        self.candidates(site)
            .find(|word| (word.load(Relaxed) >> 32) as u32 == site.bits())
    }

    pub fn get(&self, site: SiteId) -> [u16; 2] {
        let word = self.find(site).map_or(0, |word| word.load(Relaxed));
        [word as u16, (word >> 16) as u16]
    }

    /// Returns the new counts.
    pub fn add(&self, site: SiteId, more: [u16; 2]) -> [u16; 2] {
        let old = self.get(site);
        let new = [0, 1].map(|index| old[index].saturating_add(more[index]));
        let least_used = || {
            self.candidates(site)
                .min_by_key(|word| word.load(Relaxed) as u32)
        };
        if let Some(word) = self.find(site).or_else(least_used) {
            let counts = u64::from(new[1]) << 16 | u64::from(new[0]);
            word.store(u64::from(site.bits()) << 32 | counts, Relaxed);
        }
        new
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sites_that_hash_to_one_word_keep_their_own_counts() {
        let words = [const { AtomicU64::new(0) }; 64];
        let table = SiteTable(&words);
        let site = |number: u32| SiteId::from_bits(63 + 64 * number).unwrap();
        table.add(site(0), [u16::MAX, 2]);
        // More sites than there is room for push each other out, but not the hot one.
        for number in 1..40 {
            assert_eq!(table.get(site(number)), [0, 0]);
            assert_eq!(table.add(site(number), [1, 0]), [1, 0]);
        }
        assert_eq!(table.add(site(0), [1, 1]), [u16::MAX, 3]);
    }
}
