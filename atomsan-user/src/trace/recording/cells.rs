//! The first pass of an export: cuts memory into cells, each of which becomes one STD variable.
//!
//! No access starts or ends inside a cell, so two accesses share a byte exactly when they
//! share a cell. In most programs a cell is a whole variable.

use std::ops::Range;

use atomsan_engine::{Event, ObjectId, Op};
use hashbrown::HashSet;

use crate::names::Names;
use crate::trace::{Problem, Visitor};

/// The objects that `op` reads or writes. A read lock is a read.
pub fn accessed(op: Op) -> Option<Range<u64>> {
    match op {
        Op::Read(it) | Op::Write(it) | Op::AcquireShared(it) | Op::ReleaseShared(it) => {
            Some(span(it, 1))
        }
        Op::ReadRange { first, len } | Op::WriteRange { first, len } => {
            Some(span(first, len.into()))
        }
        _ => None,
    }
}

pub fn span(first: ObjectId, len: u64) -> Range<u64> {
    first.0..first.0.saturating_add(len)
}

/// The cells of one process that are read or written, by their first bytes in order.
#[derive(Default)]
pub struct Cells(Vec<u64>);

impl Cells {
    pub fn within(&self, range: &Range<u64>) -> &[u64] {
        let rest = &self.0[self.0.partition_point(|&start| start < range.start)..];
        &rest[..rest.iter().take_while(|&&start| start < range.end).count()]
    }
}

/// What one process did, as far as it decides the cells.
#[derive(Default)]
pub struct Footprint {
    process: usize,
    accessed: HashSet<Range<u64>>,
    /// Where a lock sits, or freed memory starts or ends.
    other_bounds: HashSet<u64>,
}

impl Footprint {
    fn into_cells(self) -> Cells {
        let opening = self
            .accessed
            .iter()
            .flat_map(|range| [(range.start, 1), (range.end, -1)]);
        let mut bounds: Vec<(u64, i64)> = opening.collect();
        bounds.extend(self.other_bounds.into_iter().map(|bound| (bound, 0)));
        bounds.sort_unstable();
        let mut covering = 0;
        let accessed = bounds.chunk_by(|a, b| a.0 == b.0).filter_map(|here| {
            covering += here.iter().map(|(_, step)| step).sum::<i64>();
            (covering > 0).then_some(here[0].0)
        });
        Cells(accessed.collect())
    }
}

/// Collects the cells of every process, in the order in which they start.
#[derive(Default)]
pub struct Survey(pub Vec<Cells>);

impl Visitor for Survey {
    type Process = Footprint;

    fn start(&mut self) -> Footprint {
        self.0.push(Cells::default());
        Footprint {
            process: self.0.len() - 1,
            ..Footprint::default()
        }
    }

    fn event(
        &mut self,
        seen: &mut Footprint,
        event: Event,
        _: &mut impl Names,
    ) -> Result<(), Problem> {
        match event.op {
            Op::Acquire(lock) | Op::Release(lock) => seen.other_bounds.extend([lock.0]),
            Op::Forget { first, len } => seen.other_bounds.extend([first.0, span(first, len).end]),
            op => seen.accessed.extend(accessed(op)),
        }
        Ok(())
    }

    fn end(&mut self, seen: Footprint, _: &mut impl Names) {
        let process = seen.process;
        self.0[process] = seen.into_cells();
    }
}
