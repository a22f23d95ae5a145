//! Threads as the owners of records: from a stamp to the thread whose it is.

use alloc::boxed::Box;
use alloc::collections::VecDeque;
use core::ptr;
use core::sync::atomic::{AtomicBool, AtomicPtr, AtomicU32, AtomicU64, Ordering};

use atomsan_engine::concurrent::{Graph, Lane, Runner};

use super::Known;
use crate::shadow::{Record, STAMP_BITS, STAMPS_PER_BLOCK, SharedReads, SpillTable, WORD};
use crate::sys::lock::{Linux, Mutex, SpinLock};
use crate::sys::memory;

const BLOCKS: usize = ((1 << STAMP_BITS) / STAMPS_PER_BLOCK) as usize;
/// As many as a spill marker has bits for.
const GROUPS: usize = 32;
const MERGED_SLOTS: usize = 128;
/// How many finished threads a new one looks at for a lane to reuse.
const REUSE_ATTEMPTS: usize = 2;

/// It outlives its thread for as long as the thread's records are live.
pub struct Peer {
    pub lane: Lane<Linux>,
    pub group: u32,
    number: AtomicU32,
    is_alone_in_group: AtomicBool,
    next_in_group: AtomicPtr<Peer>,
    pub spill: SpinLock<SpillTable>,
    /// Made when first needed. Evicting from it takes the spill table's lock, as others' updates do.
    shared_reads: AtomicPtr<SharedReads>,
    /// Words and their recent records that were merged into one of another location.
    merged: [[AtomicU64; 2]; MERGED_SLOTS],
    merges: AtomicU32,
}

impl Peer {
    pub fn number(&self) -> u32 {
        self.number.load(Ordering::Relaxed)
    }

    #[inline(always)]
    pub fn shared_reads(&self) -> Option<&'static SharedReads> {
        // SAFETY: null, or a table that is never unmapped.
        unsafe { self.shared_reads.load(Ordering::Acquire).as_ref() }
    }

    /// Only for the peer's own thread.
    pub fn make_shared_reads(&self) {
        if self.shared_reads().is_none()
            && let Some(table) = memory::table::<SharedReads>()
        {
            self.shared_reads
                .store(ptr::from_ref(table).cast_mut(), Ordering::Release);
        }
    }

    /// Ask after loading the marker: a newcomer says so before it spills anything.
    #[inline(always)]
    pub fn is_alone_in_group(&self) -> bool {
        self.is_alone_in_group.load(Ordering::Acquire)
    }

    /// Remembers the location that a merge is about to lose.
    #[inline(always)]
    pub fn note_merge(&self, word: u64, displaced: Record) {
        let merges = self.merges.load(Ordering::Relaxed).wrapping_add(1);
        self.merges.store(merges, Ordering::Relaxed);
        let slot = &self.merged[merges as usize % MERGED_SLOTS];
        slot[0].store(word, Ordering::Relaxed);
        slot[1].store(displaced.0, Ordering::Relaxed);
    }

    /// Where `byte` of `record` was touched: elsewhere than it says, if the byte was merged in.
    pub fn location_of(&self, record: Record, byte: u64) -> u32 {
        let newest = self.merges.load(Ordering::Relaxed) as usize;
        let oldest_first =
            (1..=MERGED_SLOTS).map(|age| &self.merged[(newest + age) % MERGED_SLOTS]);
        let of_word = oldest_first
            .filter(|slot| slot[0].load(Ordering::Relaxed) == byte - byte % WORD)
            .map(|slot| Record(slot[1].load(Ordering::Relaxed)));
        let touched = |old: &Record| {
            old.is_write() == record.is_write()
                && old.stamp() <= record.stamp()
                && old.mask() >> (byte % WORD) & 1 == 1
        };
        of_word
            .filter(touched)
            .min_by_key(|old| record.stamp() - old.stamp())
            .unwrap_or(record)
            .location()
    }
}

/// What a thread holds of the graph, and leaves for another when it finishes.
pub struct Membership {
    pub peer: &'static Peer,
    pub runner: Runner<Linux>,
    /// The next unused stamp, or 0 if it needs a block first.
    pub fresh: u64,
}

pub struct Peers {
    by_block: &'static [AtomicPtr<Peer>; BLOCKS],
    blocks: AtomicU64,
    groups: [AtomicPtr<Peer>; GROUPS],
    made: AtomicU32,
    finished: Mutex<VecDeque<Membership>>,
}

fn follow(link: &AtomicPtr<Peer>) -> Option<&'static Peer> {
    // SAFETY: links are null or point at leaked peers.
    unsafe { link.load(Ordering::Acquire).as_ref() }
}

impl Peers {
    pub fn new() -> Option<Self> {
        Some(Self {
            by_block: memory::table()?,
            blocks: AtomicU64::new(1),
            groups: Default::default(),
            made: AtomicU32::new(0),
            finished: Mutex::default(),
        })
    }

    pub fn owner_of(&self, record: Record) -> Option<&'static Peer> {
        follow(&self.by_block[record.block() as usize])
    }

    pub fn in_group(&self, group: u32) -> impl Iterator<Item = &'static Peer> {
        core::iter::successors(follow(&self.groups[group as usize]), |peer| {
            follow(&peer.next_in_group)
        })
    }

    /// The first stamp of a new block, above every earlier one. `None` when they have run out.
    #[cold]
    pub fn take_block(&self, peer: &'static Peer) -> Option<u64> {
        let mut blocks = core::iter::repeat_with(|| self.blocks.fetch_add(1, Ordering::Relaxed));
        let block = blocks.find(|block| Known::can_hold(*block))?;
        self.by_block
            .get(block as usize)?
            .store(ptr::from_ref(peer).cast_mut(), Ordering::Release);
        Some(block * STAMPS_PER_BLOCK)
    }

    pub fn join(&self, graph: &Graph<Linux>, number: u32) -> Membership {
        // Held while adding too, so that a group's members join it one at a time.
        let mut finished = self.finished.lock();
        let membership = reuse(&mut finished, graph).unwrap_or_else(|| self.add(graph));
        membership.peer.number.store(number, Ordering::Relaxed);
        membership
    }

    pub fn leave(&self, graph: &Graph<Linux>, mut membership: Membership) {
        graph.finish_thread(&mut membership.runner);
        self.finished.lock().push_back(membership);
    }

    fn add(&self, graph: &Graph<Linux>) -> Membership {
        let runner = graph.add_thread();
        let index = self.made.fetch_add(1, Ordering::Relaxed);
        let peer: &'static Peer = Box::leak(Box::new(Peer {
            lane: runner.lane().clone(),
            group: index % GROUPS as u32,
            number: AtomicU32::new(0),
            is_alone_in_group: AtomicBool::new(false),
            next_in_group: AtomicPtr::default(),
            spill: SpinLock::default(),
            shared_reads: AtomicPtr::default(),
            merged: core::array::from_fn(|_| Default::default()),
            merges: AtomicU32::new(0),
        }));
        self.groups[peer.group as usize].update(Ordering::Release, Ordering::Relaxed, |first| {
            peer.next_in_group.store(first, Ordering::Relaxed);
            peer.is_alone_in_group
                .store(first.is_null(), Ordering::Relaxed);
            ptr::from_ref(peer).cast_mut()
        });
        if let Some(older) = follow(&peer.next_in_group) {
            older.is_alone_in_group.store(false, Ordering::Release);
        }
        Membership {
            peer,
            runner,
            fresh: 0,
        }
    }
}

fn reuse(finished: &mut VecDeque<Membership>, graph: &Graph<Linux>) -> Option<Membership> {
    for _ in 0..REUSE_ATTEMPTS {
        let mut oldest = finished.pop_front()?;
        if graph.reuse_thread(&mut oldest.runner) {
            return Some(oldest);
        }
        finished.push_back(oldest);
    }
    None
}
