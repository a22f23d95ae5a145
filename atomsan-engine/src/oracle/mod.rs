//! Right answers by brute force, straight from the definitions, and random traces to ask about.
//! It shares no logic with the engines, and is meant for traces of at most a few hundred events.

mod random;

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

pub use self::random::{Shape, random_trace};
use crate::{Event, Op, Site, Violation};

/// Events are numbered from 1.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Verdict {
    /// The event that ends the shortest prefix that is not conflict-serializable.
    pub first_violation: Option<u64>,
    /// The first event of each transaction that an increasing cycle blames.
    pub blamed: BTreeSet<u64>,
}

pub fn judge(trace: &[Event]) -> Verdict {
    let owners = owners(trace);
    let conflicts: Vec<Vec<usize>> = (0..trace.len())
        .map(|late| {
            (0..late)
                .filter(|early| conflict(trace, *early, late))
                .collect()
        })
        .collect();
    Verdict {
        first_violation: first_cycle(&owners, &conflicts),
        blamed: blamed(&owners, &conflicts),
    }
}

/// Checks a reported cycle against the trace, edge by edge.
pub fn verify(trace: &[Event], violation: &Violation) -> Result<(), String> {
    let owners = owners(trace);
    let cycle = &violation.cycle;
    let threads: BTreeSet<_> = cycle.iter().map(|edge| edge.to.thread).collect();
    if cycle.len() < 2 || threads.len() != cycle.len() {
        return Err(format!("not a simple cycle: {cycle:?}"));
    }
    let mut positions = Vec::new();
    for edge in cycle {
        let (from, to) = (
            locate(trace, &owners, &edge.from)?,
            locate(trace, &owners, &edge.to)?,
        );
        if from >= to || edge.from.thread == edge.to.thread || !conflict(trace, from, to) {
            return Err(format!("not a conflict: {edge:?}"));
        }
        positions.push((from, to));
    }
    for pair in positions.windows(2) {
        let (entered, left) = (pair[0].1, pair[1].0);
        let ordered = if violation.blamed {
            entered <= left
        } else {
            owners[entered] <= owners[left]
        };
        if trace[entered].thread != trace[left].thread || !ordered {
            return Err(format!(
                "event {} does not lead to event {}",
                entered + 1,
                left + 1
            ));
        }
    }
    if owners[positions[0].0] != owners[positions[positions.len() - 1].1] {
        return Err(format!(
            "the cycle does not return to its transaction: {cycle:?}"
        ));
    }
    Ok(())
}

fn locate(trace: &[Event], owners: &[usize], site: &Site) -> Result<usize, String> {
    let index = site
        .event
        .map_or(usize::MAX, |event| (event as usize).wrapping_sub(1));
    let is_true = trace.get(index).is_some_and(|event| {
        let begin = site
            .transaction
            .map_or(index, |transaction| transaction.begin as usize - 1);
        (event.thread, event.location, owners[index]) == (site.thread, site.location, begin)
    });
    is_true
        .then_some(index)
        .ok_or_else(|| format!("not in the trace: {site:?}"))
}

/// The objects that an operation touches, and whether it conflicts with reads of them.
fn footprint(op: Op) -> (core::ops::Range<u64>, bool) {
    match op {
        Op::Read(id) | Op::AcquireShared(id) | Op::ReleaseShared(id) => (id.0..id.0 + 1, false),
        Op::Write(id) | Op::Acquire(id) | Op::Release(id) => (id.0..id.0 + 1, true),
        Op::ReadRange { first, len } => (first.0..first.0 + u64::from(len), false),
        Op::WriteRange { first, len } => (first.0..first.0 + u64::from(len), true),
        _ => (0..0, false),
    }
}

fn conflict(trace: &[Event], early: usize, late: usize) -> bool {
    let (a, b) = (trace[early], trace[late]);
    if a.thread == b.thread || a.op == Op::Fork(b.thread) || b.op == Op::Join(a.thread) {
        return true;
    }
    let ((mut ours, we_write), (theirs, they_write)) = (footprint(a.op), footprint(b.op));
    let destroyed = |object: u64| {
        let forgets = |op: Op| matches!(op, Op::Forget { first, len } if (first.0..first.0 + len).contains(&object));
        trace[early..late].iter().any(|event| forgets(event.op))
    };
    (we_write || they_write) && ours.any(|object| theirs.contains(&object) && !destroyed(object))
}

/// Each event's transaction, as the index of its first event.
fn owners(trace: &[Event]) -> Vec<usize> {
    let mut threads = BTreeMap::new();
    let mut owner_of = |(index, event): (usize, &Event)| {
        let (depth, first): &mut (u32, usize) = threads.entry(event.thread).or_default();
        if *depth == 0 || event.op == Op::Split {
            *first = index;
        }
        *depth = match event.op {
            Op::Begin(_) => *depth + 1,
            Op::End => depth.saturating_sub(1),
            Op::Exit => 0,
            _ => *depth,
        };
        *first
    };
    trace.iter().enumerate().map(&mut owner_of).collect()
}

fn first_cycle(owners: &[usize], conflicts: &[Vec<usize>]) -> Option<u64> {
    let mut predecessors: Vec<BTreeSet<usize>> = alloc::vec![BTreeSet::new(); owners.len()];
    let position = owners
        .iter()
        .zip(conflicts)
        .position(|(&current, earlier)| {
            predecessors[current].extend(
                earlier
                    .iter()
                    .map(|event| owners[*event])
                    .filter(|owner| *owner != current),
            );
            let mut seen = BTreeSet::new();
            let mut pending = alloc::vec![current];
            while let Some(transaction) = pending.pop() {
                pending.extend(
                    predecessors[transaction]
                        .iter()
                        .filter(|next| seen.insert(**next)),
                );
            }
            seen.contains(&current)
        });
    position.map(|index| index as u64 + 1)
}

fn blamed(owners: &[usize], conflicts: &[Vec<usize>]) -> BTreeSet<u64> {
    let mut ancestors: Vec<Vec<bool>> = Vec::new();
    let mut blamed = BTreeSet::new();
    for (&begin, earlier) in owners.iter().zip(conflicts) {
        let is_ancestor = |event: usize| {
            earlier
                .iter()
                .any(|&near| near == event || ancestors[near][event])
        };
        let mine: Vec<bool> = (0..owners.len()).map(is_ancestor).collect();
        if (0..ancestors.len())
            .any(|event| mine[event] && owners[event] != begin && ancestors[event][begin])
        {
            blamed.insert(begin as u64 + 1);
        }
        ancestors.push(mine);
    }
    blamed
}
