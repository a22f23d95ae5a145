//! The latest accesses to each variable and lock: the paper's algorithm 1, for live accesses only.

use alloc::boxed::Box;
use alloc::vec::Vec;

use super::access::{Access, LaneId};
use super::graph::Graph;
use super::table::Table;

/// Below this many objects, sweeping out dead ones costs more than it saves.
const FIRST_SWEEP: usize = 1 << 15;
/// Up to this many readers, a scan finds a thread's own faster than a hash.
const SCANNED_READERS: usize = 8;

#[derive(Default)]
struct Object {
    write: Access,
    /// Each lane's latest read since `write`.
    reads: Vec<Access>,
    read_positions: Option<Box<Table<LaneId, u32>>>,
}

impl Object {
    #[inline]
    fn add_read(&mut self, read: &Access) {
        let next = self.reads.len();
        let position = match &mut self.read_positions {
            Some(positions) => *positions.entry(read.lane).or_insert(next as u32) as usize,
            None => self
                .reads
                .iter()
                .position(|old| old.lane == read.lane)
                .unwrap_or(next),
        };
        if position < next {
            self.reads[position] = *read;
            return;
        }
        self.reads.push(*read);
        if next == SCANNED_READERS && self.read_positions.is_none() {
            self.index_readers();
        }
    }

    #[cold]
    fn index_readers(&mut self) {
        let lanes = self.reads.iter().map(|read| read.lane);
        self.read_positions = Some(Box::new(lanes.zip(0..).collect()));
    }

    #[inline]
    fn clear_reads(&mut self) {
        self.reads.clear();
        if let Some(positions) = &mut self.read_positions {
            positions.clear();
        }
    }
}

pub(super) struct Objects {
    table: Table<u64, Object>,
    sweep_at: usize,
}

impl Objects {
    pub fn new() -> Self {
        Self {
            table: Table::default(),
            sweep_at: FIRST_SWEEP,
        }
    }

    #[inline]
    pub fn read(&mut self, graph: &mut Graph, read: &Access) {
        let Some(object) = self.table.get_mut(&read.target) else {
            if graph.is_lane_live(read.lane) {
                self.create(graph, read.target).add_read(read);
            }
            return;
        };
        graph.order(&object.write, read);
        if graph.is_lane_live(read.lane) {
            object.add_read(read);
        }
    }

    #[inline]
    pub fn write(&mut self, graph: &mut Graph, write: &Access) {
        let Some(object) = self.table.get_mut(&write.target) else {
            if graph.is_lane_live(write.lane) {
                self.create(graph, write.target).write = *write;
            }
            return;
        };
        graph.order(&object.write, write);
        if !object.reads.is_empty() {
            for read in &object.reads {
                graph.order(read, write);
            }
            object.clear_reads();
        }
        object.write = *write;
    }

    pub fn forget(&mut self, first: u64, len: u64) {
        if len < self.table.capacity() as u64 / 4 {
            for offset in 0..len {
                self.table.remove(&first.wrapping_add(offset));
            }
        } else {
            self.table.retain(|id, _| id.wrapping_sub(first) >= len);
        }
    }

    /// Sweeps whenever the table has doubled, so that memory follows the live objects.
    #[inline(never)]
    fn create(&mut self, graph: &Graph, id: u64) -> &mut Object {
        if self.table.len() >= self.sweep_at {
            self.table.retain(|_, object| {
                graph.is_live(&object.write) || object.reads.iter().any(|read| graph.is_live(read))
            });
            self.sweep_at = FIRST_SWEEP.max(2 * self.table.len());
        }
        self.table.entry(id).or_default()
    }
}
