//! Making room in a full log. Most of its entries are repeats, and dropping them in one pass costs
//! far less than draining them.

use core::sync::atomic::{AtomicU16, AtomicU64, Ordering::Relaxed};

use super::{CAPACITY, Entry, Log};
use crate::bytes::Touched;
use crate::{LINE, Record};

/// Where two lines share a place, some repeats are kept.
const LINES: usize = 2048;

/// What the newer entries have done to one line.
struct Later {
    line: AtomicU64,
    /// The fields of [`Touched`].
    bytes: [AtomicU64; 2],
}

/// Only the log's own thread uses it.
pub struct Scratch {
    later: [Later; LINES],
    /// The indices of the entries that stay, newest first.
    kept: [AtomicU16; CAPACITY],
}

impl Log {
    /// Drops the entries below `dead`, and those that newer ones replace. `simplify` gives each of
    /// the others an epoch that is as good as its own, so that more of them share slots.
    #[inline(always)]
    pub fn compact(&self, dead: Record, mut simplify: impl FnMut(Record) -> Record) {
        let (cells, scratch) = (self.used(), &self.table.scratch);
        let count = self.find_needed(dead);
        self.clear();
        for index in scratch.kept.iter().take(count).rev() {
            let entry = cells
                .get(usize::from(index.load(Relaxed)))
                .map(|cell| cell.get());
            if let Some(entry) = entry.filter(|entry| entry.piece.start != 0) {
                let now = simplify(entry.now);
                self.push(Entry { now, ..entry });
            }
        }
    }

    /// Fills in [`Scratch::kept`], and returns how many there are. Which entries stay is hard to
    /// predict, so it has no branch on that.
    #[inline(never)]
    fn find_needed(&self, dead: Record) -> usize {
        let Scratch { later, kept } = &self.table.scratch;
        later.iter().for_each(|it| it.line.store(u64::MAX, Relaxed));
        let mut count = 0;
        for (index, cell) in self.used().iter().enumerate().rev() {
            if cell.now() < dead {
                break;
            }
            let (piece, is_write) = cell.access();
            let (line, mask) = (piece.start / LINE, piece.mask());
            let later = &later[line as usize % LINES];
            let known = u64::from(later.line.load(Relaxed) == line).wrapping_neg();
            let [written, any] = later.bytes.each_ref().map(|it| it.load(Relaxed) & known);
            let mut touched = Touched { written, any };
            kept[count % CAPACITY].store(index as u16, Relaxed);
            count += usize::from(touched.leaves(mask, is_write) != 0);
            touched.add(mask, is_write);
            later.line.store(line, Relaxed);
            later.bytes[0].store(touched.written, Relaxed);
            later.bytes[1].store(touched.any, Relaxed);
        }
        count
    }
}
