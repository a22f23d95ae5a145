//! Telling the host about a cycle.

use alloc::vec::Vec;
use core::sync::atomic::Ordering;

use atomsan_common::channel::{MAX_COUNTED_VIOLATIONS, Message, ReportedEdge, Words, flag, note};
use atomsan_engine::{Edge, Label, Location, ObjectId, Site, ThreadId, Transaction, Violation};
use atomsan_shadow::Record;

use super::Event;
use crate::session::{Fingerprint, mix};
use crate::sys;
use crate::thread::evidence::{self, record, reported};
use crate::thread::{RuntimeGuard, refine, task};

const MAX_STACK: usize = 256;

#[cold]
#[inline(never)]
pub fn report(guard: &mut RuntimeGuard<'_>, event: &Event<'_>) {
    let Some(mut violation) = guard.state.violation.take() else {
        return;
    };
    let closing = violation.cycle[violation.cycle.len() - 1];
    if !guard.duplicates().is_new(event.kind.on(event.target)) {
        return evidence::note_incoming(guard, closing, None, || capture(guard, event));
    }
    // On a stack that was switched to unseen, the cycle's two ends may be in different fibers.
    if event
        .caller
        .is_some_and(|caller| !guard.is_on_known_stack(caller.sp()))
    {
        return guard.session().process.note(note::STACK_SWITCH);
    }
    let violations = evidence::count_violation(guard);
    let is_refining = guard.session().has(flag::REFINE);
    evidence::shorten(guard, &mut violation);
    let opened_at = record(violation.opening()).epoch();
    let dropped = match is_refining {
        true => refine::blame_functions_spanning(guard, opened_at),
        false => Vec::new(),
    };
    let stack = capture(guard, event);
    // The transaction may have begun in a function that has been dropped since.
    let is_blameless = is_refining && dropped.is_empty() && guard.state.regions == 0;
    let id = (!is_blameless).then(|| identify(guard, &violation, &stack, &dropped));
    if let Some((id, true)) = id {
        send(guard, id, &violation, &stack, &dropped);
    }
    evidence::note_incoming(guard, closing, id, || stack);
    // Other threads may have stopped watching the old epoch.
    guard.advance();
    if is_refining {
        refine::narrow(guard, opened_at, violations);
    }
}

/// Logs an access that comes back to a variable which another thread has written since.
#[cold]
#[inline(never)]
pub fn watch(guard: &mut RuntimeGuard<'_>, event: &Event<'_>) {
    let is_own_access = event.kind.is_access() && guard.thread.frames.library_call() == 0;
    let Some(from) = evidence::watch(guard, ObjectId(event.target)).filter(|_| is_own_access)
    else {
        return;
    };
    let to = Site {
        event: None,
        thread: ThreadId(guard.state.member.number()),
        action: event.kind.on(event.target),
        transaction: guard.transaction().map(|(label, begin)| Transaction {
            label: Label(label),
            begin,
        }),
        location: Location(
            Record::first_at(guard.state.epoch)
                .at(event.location(guard))
                .0,
        ),
    };
    evidence::note_incoming(guard, Edge { from, to }, None, || capture(guard, event));
}

fn capture(guard: &RuntimeGuard<'_>, event: &Event<'_>) -> Vec<u64> {
    let mut stack = [0; MAX_STACK];
    let frames = &guard.thread.frames;
    let depth = event
        .caller
        .map_or(0, |caller| frames.capture(caller, &mut stack));
    stack[..depth].into()
}

fn send(guard: &RuntimeGuard<'_>, id: u32, violation: &Violation, stack: &[u64], dropped: &[u64]) {
    let cycle = encode(guard, violation);
    task::announce(guard, guard.state.member.number(), 0, 0);
    task::announce_suspension(guard, record(violation.opening()).epoch());
    let message = Message::Violation {
        id,
        blamed: violation.blamed,
        cycle: Words(&cycle),
        stack,
        dropped,
    };
    // The program may be about to crash or hang.
    guard.report_progress();
    let exit_status = evidence::deliver(guard, &message);
    notify_debugger();
    if let Some(status) = exit_status {
        sys::exit(i32::from(status));
    }
}

// In assembly, so that no optimiser drops the call or merges it with another empty function.
export!(@define ["__atomsan_on_violation"] ["ret"]);

fn notify_debugger() {
    #[cfg(not(test))]
    {
        unsafe extern "C" {
            safe fn __atomsan_on_violation();
        }
        __atomsan_on_violation();
    }
}

/// The violation's id, and whether the host has yet to hear of it. A repeat is only counted.
fn identify(
    guard: &RuntimeGuard<'_>,
    violation: &Violation,
    stack: &[u64],
    dropped: &[u64],
) -> (u32, bool) {
    let session = guard.session();
    let last = &violation.cycle[violation.cycle.len() - 1];
    let hash = |seed, site: &Site| {
        // A suppression can name a global, so globals tell violations apart. Heap addresses do not.
        let object = site.action.object().map(|object| object.0);
        let global = object.filter(|address| guard.roles().module(*address).is_some());
        mix(
            mix(seed, record(site).location().into()),
            global.unwrap_or(0),
        )
    };
    let rest = hash(hash(violation.blamed.into(), &last.from), &last.to);
    let [opens_at_access, closes_at_access] =
        [violation.opening(), &last.to].map(|site| site.action.parts().0.is_access());
    let fingerprint = Fingerprint {
        opening: hash(dropped.iter().copied().fold(0, mix), violation.opening()),
        closes_at_access,
        rest: stack.iter().copied().fold(rest, mix),
    };

    let mut reported = session.reported.lock();
    // It would have closed as the lock was taken, had the graph not left out an earlier cycle's edge.
    let is_late = !opens_at_access && closes_at_access && guard.state.sync.holds_lock();
    let at_lock = || {
        let first = |closes_at_access: bool| Fingerprint {
            closes_at_access,
            rest: 0,
            ..fingerprint
        };
        reported
            .range(first(false)..first(true))
            .next()
            .filter(|_| is_late)
    };
    if let Some(id) = reported.get(&fingerprint).or_else(|| Some(at_lock()?.1)) {
        session.channel().repeats[*id as usize].fetch_add(1, Ordering::Relaxed);
        return (*id, false);
    }
    let id = reported.len();
    if id < MAX_COUNTED_VIOLATIONS {
        reported.insert(fingerprint, id as u32);
    }
    (id as u32, true)
}

fn encode(guard: &RuntimeGuard<'_>, violation: &Violation) -> Vec<u64> {
    let entries =
        core::iter::once(violation.closing()).chain(violation.cycle.iter().map(|edge| &edge.to));
    let edges = violation.cycle.iter().zip(entries).map(|(edge, entered)| {
        let mut from = edge.from;
        // A record has its epoch but not its transaction's first. The edge into that transaction has.
        if let (Some(ours), Some(theirs)) = (&mut from.transaction, entered.transaction)
            && (theirs.begin..=record(entered).epoch()).contains(&ours.begin)
        {
            ours.begin = theirs.begin;
        }
        ReportedEdge {
            from: reported(guard, &from),
            to: reported(guard, &edge.to),
        }
    });
    edges.flat_map(|edge| edge.encode()).collect()
}
