//! From the runtime's messages to the engine's violations.

use atomsan_common::channel::{ReportedEdge, ReportedEvent, Words};

use atomsan_engine::{Edge, Label, Location, Site, ThreadId, Transaction, Violation};

use super::names::{CLOSING, Heap};

/// The violation, and the heap blocks that it touches. `None` if the message is damaged.
pub(super) fn violation(cycle: Words, blamed: bool) -> Option<(Violation, Heap)> {
    let edges: Vec<_> = cycle.edges().collect::<Option<_>>()?;
    let cycle = edges.iter().map(edge).collect();
    Some((Violation { cycle, blamed }, heap(edges.into_iter())))
}

/// The heap blocks that these edges touch.
pub(super) fn heap(edges: impl Iterator<Item = ReportedEdge>) -> Heap {
    let mut events: Vec<_> = edges.flat_map(|edge| [edge.from, edge.to]).collect();
    // A block's size is not sent, so it is taken to end after the last byte that was touched.
    events.sort_by_key(|event| event.target);
    let mut heap = Heap::default();
    for event in events.iter().filter(|event| event.allocated_at != 0) {
        heap.allocate(
            event.block,
            event.target.saturating_add(1),
            event.allocated_at,
        );
    }
    heap
}

pub(super) fn edge(edge: &ReportedEdge) -> Edge {
    Edge {
        from: site(edge.from),
        to: site(edge.to),
    }
}

/// Makes the closing event stand for its whole `stack`, if it has one.
pub(super) fn close_at(cycle: &mut [Edge], stack: &[u64]) {
    if let Some(last) = cycle.last_mut().filter(|_| !stack.is_empty()) {
        last.to.location = CLOSING;
    }
}

/// Renames the closing transaction. Refining blames the innermost function that spans the cycle,
/// while the runtime labels a transaction by its outermost.
pub(super) fn blame(violation: &mut Violation, label: u64) {
    if let [first, .., last] = &mut violation.cycle[..] {
        for transaction in first
            .from
            .transaction
            .iter_mut()
            .chain(&mut last.to.transaction)
        {
            transaction.label = Label(label as u32);
        }
    }
}

fn site(event: ReportedEvent) -> Site {
    Site {
        event: None,
        thread: ThreadId(event.thread),
        action: event.operation.on(event.target),
        transaction: event.transaction.map(|(label, begin)| Transaction {
            label: Label(label),
            begin,
        }),
        location: Location(event.location.into()),
    }
}
