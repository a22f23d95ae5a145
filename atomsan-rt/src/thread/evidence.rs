//! The conflicts on data that surround a cycle, from which the host judges how harmful it is.
//!
//! A cycle mostly closes at a lock, before the transaction touches the data that went stale, and
//! the graph keeps only the first edge by which a transaction reaches a thread. So each open
//! transaction has a short log, of the conflicts that leave it and of those that close a cycle.
//! The log has no part in finding violations.

use alloc::vec::Vec;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use atomsan_common::channel::{Message, ReportedEdge, ReportedEvent, flag};
use atomsan_engine::{Action, Edge, ObjectId, Site, Violation};
use atomsan_shadow::Record;

use super::{RuntimeGuard, refine};
use crate::session::{SharedState, mix};
use crate::sys::{self, Maker};

/// How many conflicts with a transaction are kept off the fast path, before each of its violations.
const MAX_WATCHED: u32 = 256;
/// Each counts once more for every so many threads, since any of those may meet it again.
const THREADS_PER_CHARGE: u32 = 16;
const MAX_CONFLICTS: usize = 128;
/// Between the same two locations, as when a loop or `memcpy` touches many words.
const MAX_ALIKE: usize = 4;
const MAX_HANDOVERS: usize = 8;

/// The record that `access::client` stored as the site's location.
pub fn record(site: &Site) -> Record {
    Record(site.location.0)
}

fn is_on_data(edge: &Edge) -> bool {
    [edge.from, edge.to]
        .iter()
        .all(|site| site.action.parts().0.is_access())
}

fn locations(edge: &Edge) -> u64 {
    let [from, to] = [&edge.from, &edge.to].map(|site| u64::from(record(site).location()));
    from << 32 | to << 8 | edge.to.action.parts().0 as u64
}

/// Shows other threads the epoch at which the open transaction began.
#[inline(always)]
pub fn begin(guard: &RuntimeGuard<'_>, since: u64) {
    guard
        .state
        .member
        .maker()
        .transaction
        .since
        .store(since, Relaxed);
}

#[inline(always)]
pub fn end(guard: &mut RuntimeGuard<'_>) {
    if is_current(
        guard,
        &guard.state.member.maker().transaction.on_cycle_since,
    ) {
        stop_watching(guard);
        settle(guard);
    }
    begin(guard, 0);
}

#[inline(always)]
fn is_current(guard: &RuntimeGuard<'_>, since: &AtomicU64) -> bool {
    guard
        .transaction()
        .is_some_and(|(_, open)| open == since.load(Relaxed))
}

/// Whether every access of the thread is to go through [`watch`].
#[inline(always)]
pub fn is_watching(guard: &RuntimeGuard<'_>) -> bool {
    is_current(
        guard,
        &guard.state.member.maker().transaction.watching_since,
    )
}

#[inline(never)]
fn stop_watching(guard: &mut RuntimeGuard<'_>) {
    if guard
        .state
        .member
        .maker()
        .transaction
        .watching_since
        .swap(0, Relaxed)
        != 0
    {
        guard.reroute();
    }
}

/// Another thread's write to `object` since the transaction touched it, if there was one.
///
/// A write that closes its own thread's cycle leaves no edge, so the graph does not see this
/// transaction come back to the variable, and shadow memory soon forgets the write. A transaction
/// that such a write has hit looks at its own next events instead.
pub fn watch(guard: &mut RuntimeGuard<'_>, object: ObjectId) -> Option<Site> {
    let (_, since) = guard.transaction()?;
    let mut log = guard.state.member.maker().transaction.log(since)?;
    log.own_events = log.own_events.saturating_add(1);
    let mut outgoing = log.conflicts.iter().filter(|it| it.violation.is_none());
    let write = outgoing
        .rfind(|it| it.edge.to.action == Action::Write(object))
        .map(|it| it.edge.to);
    let is_over = log.own_events >= MAX_WATCHED;
    drop(log);
    if is_over {
        stop_watching(guard);
    }
    write
}

/// Logs this thread's conflict with `old`, if that is part of the open transaction of `maker`.
/// True if its further conflicts with that transaction are wanted too.
pub fn note_outgoing(
    guard: &RuntimeGuard<'_>,
    maker: &Maker,
    old: Record,
    closes_cycle: bool,
    describe: impl FnOnce() -> Edge,
) -> bool {
    let since = maker.transaction.since.load(Relaxed);
    if !(1..=old.epoch()).contains(&since) || !guard.session().has(flag::SEND_CONFLICTS) {
        return false;
    }
    let edge = describe();
    if closes_cycle && matches!(edge.to.action, Action::Write(_)) {
        maker.transaction.on_cycle_since.fetch_max(since, Relaxed);
        if maker.transaction.watching_since.fetch_max(since, Relaxed) < since
            && let Some(thread) = SharedState::running(maker)
        {
            // A thread that catches up chooses afresh which path its accesses take.
            thread.mark_stale();
        }
    }
    let Some(mut log) = maker
        .transaction
        .log(since)
        .filter(|log| log.watched < MAX_WATCHED)
    else {
        return false;
    };
    log.watched += 1 + guard.session().graph.thread_count() as u32 / THREADS_PER_CHARGE;
    if !is_on_data(&edge) {
        log.handovers
            .retain(|it| it.to.action.object() != edge.to.action.object());
        if log.handovers.len() == MAX_HANDOVERS {
            log.handovers.remove(0);
        }
        if closes_cycle || guard.session().has(flag::REFINE) {
            log.handovers.push(edge);
        }
        return true;
    }
    // Half of the room is kept for the conflicts that close cycles.
    let outgoing = || log.conflicts.iter().filter(|it| it.violation.is_none());
    if outgoing().count() < MAX_CONFLICTS / 2
        && adds_to(
            &edge,
            log.conflicts
                .iter()
                .rev()
                .take_while(|it| it.violation.is_none())
                .map(|it| &it.edge),
        )
    {
        log.push(edge, None, &[], Vec::new());
    }
    true
}

/// Whether `edge` says something that `earlier` edges do not.
fn adds_to<'a>(edge: &Edge, earlier: impl Iterator<Item = &'a Edge>) -> bool {
    let is_same = |it: &Edge| (it.to.action, it.to.thread) == (edge.to.action, edge.to.thread);
    let alike = earlier.filter(|it| locations(it) == locations(edge));
    alike
        .enumerate()
        .all(|(count, it)| count + 1 < MAX_ALIKE && !is_same(it))
}

/// Makes a cycle that closes at a lock open where the transaction last let go of that lock. The
/// graph's cycle opens at the earliest conflict, which may lie outside the function at fault.
///
/// Unless refining, the log has only the handovers that the graph left out because they closed the
/// other thread's cycle. Without them, the same bug would open at a different place.
pub fn shorten(guard: &RuntimeGuard<'_>, violation: &mut Violation) {
    let since = guard.transaction().map_or(0, |(_, since)| since);
    let back = violation.cycle[violation.cycle.len() - 1];
    let opens_at_access = violation.opening().action.parts().0.is_access();
    if !opens_at_access && !guard.session().has(flag::REFINE) {
        return;
    }
    let is_exclusive = |site: &Site| site.action.parts().0.is_exclusive();
    let fits = |out: &&Edge| {
        out.to.action.object() == back.to.action.object()
            && (is_exclusive(&out.from) || is_exclusive(&back.from))
            && record(&out.from).epoch() + u64::from(opens_at_access)
                > record(violation.opening()).epoch()
    };
    let log = guard.state.member.maker().transaction.log(since);
    if let Some(mut out) = log.and_then(|log| log.handovers.iter().find(fits).copied()) {
        if out.to.thread != back.from.thread {
            out.to = back.from;
        }
        *violation = Violation {
            cycle: alloc::vec![out, back],
            blamed: true,
        };
    }
}

/// Starts a violation of the open transaction, and returns how many it has had.
pub fn count_violation(guard: &RuntimeGuard<'_>) -> u32 {
    let since = guard.transaction().map_or(0, |(_, since)| since);
    guard
        .state
        .member
        .maker()
        .transaction
        .log(since)
        .map_or(0, |mut log| {
            (log.watched, log.violation) = (0, u32::MAX);
            log.violations = log.violations.saturating_add(1);
            log.violations
        })
}

/// Logs an edge that closes a cycle. `violation` is the id that it was reported under, if it was,
/// and whether that id is new. `capture` gives the event's stack.
pub fn note_incoming(
    guard: &RuntimeGuard<'_>,
    edge: Edge,
    violation: Option<(u32, bool)>,
    capture: impl FnOnce() -> Vec<u64>,
) {
    let transaction = guard
        .transaction()
        .filter(|_| guard.session().has(flag::SEND_CONFLICTS));
    let open = &guard.state.member.maker().transaction;
    let Some(mut log) = transaction.and_then(|(_, since)| open.log(since)) else {
        return;
    };
    open.on_cycle_since.store(log.since, Relaxed);
    if let Some((id, is_new)) = violation {
        log.violation = id;
        log.is_awaited |= is_new;
    }
    let id = Some(log.violation);
    let earlier = log
        .conflicts
        .iter()
        .rev()
        .take_while(|it| it.violation == id);
    let is_wanted = violation.is_some() || is_on_data(&edge);
    if !is_wanted || !adds_to(&edge, earlier.map(|it| &it.edge)) {
        return;
    }
    if log.conflicts.len() == MAX_CONFLICTS {
        // A transaction that goes on for long must leave room for a violation that is new.
        if violation.is_none_or(|(_, is_new)| !is_new) {
            return;
        }
        log.conflicts.drain(..MAX_CONFLICTS / 2);
    }
    let stack = capture();
    log.is_awaited |= log.is_new(stack.iter().copied().fold(locations(&edge), mix));
    log.push(edge, id, &stack, refine::scopes(guard));
    // The program may crash before the transaction ends.
    let is_awaited = log.is_awaited;
    drop(log);
    if is_awaited {
        send_conflicts(guard);
    }
}

/// Sends what the open transaction's log has gained. The log is unlocked while the host is waited for.
fn send_conflicts(guard: &RuntimeGuard<'_>) {
    let since = guard.transaction().map_or(0, |(_, since)| since);
    let mut unsent = Vec::new();
    if let Some(mut log) = guard.state.member.maker().transaction.log(since) {
        for it in log.conflicts.iter_mut().filter(|it| !it.is_sent) {
            it.is_sent = true;
            unsent.push((it.edge, it.violation, it.stack.clone(), it.scopes.clone()));
        }
    }
    for (edge, violation, stack, scopes) in &unsent {
        let edge = ReportedEdge {
            from: reported(guard, &edge.from),
            to: reported(guard, &edge.to),
        };
        guard.session().tell(&Message::Conflict {
            edge,
            violation: *violation,
            stack,
            scopes,
        });
    }
}

/// Ends the log of a transaction. It is sent if an edge came back, and no earlier log was the same.
#[inline(never)]
fn settle(guard: &RuntimeGuard<'_>) {
    let since = guard.transaction().map_or(0, |(_, since)| since);
    let log = guard.state.member.maker().transaction.log(since);
    let Some(mut log) = log.filter(|log| log.conflicts.iter().any(|it| it.violation.is_some()))
    else {
        return;
    };
    let fingerprint = log.conflicts.iter().fold(0, |hash, it| {
        // Addresses vary, but it matters which conflicts are on the same one.
        let object = it.edge.to.action.object();
        let first = log
            .conflicts
            .iter()
            .position(|other| other.edge.to.action.object() == object);
        let parts = [
            locations(&it.edge),
            it.violation.map_or(0, u64::from),
            first.unwrap_or(0) as u64,
        ];
        parts.iter().chain(&it.stack).copied().fold(hash, mix)
    });
    let is_new = log.is_new(fingerprint);
    if !is_new && !log.is_awaited {
        return;
    }
    drop(log);
    send_conflicts(guard);
    let thread = guard.state.member.number();
    if let Some(status) = deliver(guard, &Message::Settled { thread }) {
        sys::exit(i32::from(status));
    }
}

/// Sends a message at which the host may halt the program, and returns the status to exit with.
pub fn deliver(guard: &RuntimeGuard<'_>, message: &Message<'_>) -> Option<u8> {
    let session = guard.session();
    if session.has(flag::ASK_ON_VIOLATION) {
        return session.ask(message);
    }
    session.tell(message);
    None
}

pub fn reported(guard: &RuntimeGuard<'_>, site: &Site) -> ReportedEvent {
    let session = guard.session();
    let (operation, target) = site.action.parts();
    let on_heap = site
        .action
        .object()
        .filter(|_| guard.roles().module(target).is_none());
    let block = on_heap.and_then(|_| session.heap.find(target));

    ReportedEvent {
        thread: site.thread.0,
        operation,
        target,
        location: record(site).location(),
        transaction: site
            .transaction
            .map(|transaction| (transaction.label.0, transaction.begin)),
        allocated_at: block.as_ref().map_or(0, |block| block.allocated_at),
        block: block.map_or(0, |block| block.start),
    }
}
