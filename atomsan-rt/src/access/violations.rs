//! Telling the host about a cycle.

use alloc::vec::Vec;
use core::sync::atomic::Ordering;

use atomsan_common::channel::{
    MAX_COUNTED_VIOLATIONS, Message, ReportedEdge, ReportedEvent, Words, flag,
};
use atomsan_engine::{Site, Violation};
use atomsan_shadow::Record;

use super::Event;
use crate::session::mix;
use crate::sys;
use crate::thread::{RuntimeGuard, refine};

const MAX_STACK: usize = 256;

/// The record that `client::describe` stored as the site's location.
fn record(site: &Site) -> Record {
    Record(site.location.0)
}

#[cold]
#[inline(never)]
pub fn report(guard: &mut RuntimeGuard<'_>, event: &Event<'_>) {
    let Some(violation) = guard.state.violation.take() else {
        return;
    };
    if !guard.duplicates().is_new(event.kind.on(event.target)) {
        return;
    }
    let session = guard.session();
    let is_refining = session.has(flag::REFINE);
    let dropped = if is_refining {
        refine::drop_functions_spanning(guard, record(violation.opening()).epoch())
    } else {
        Vec::new()
    };
    let frames = &guard.thread.frames;
    let mut stack = [0; MAX_STACK];
    let depth = event
        .caller
        .map_or(0, |caller| frames.capture(caller, &mut stack));
    let stack = &stack[..depth];

    let Some(id) = id_if_new(guard, &violation, stack, &dropped) else {
        return;
    };
    let cycle = encode(guard, &violation);
    let message = Message::Violation {
        id,
        blamed: violation.blamed,
        cycle: Words(&cycle),
        stack,
        dropped: &dropped,
    };
    // The program may be about to crash or hang.
    guard.report_progress();
    let exit_status = if session.has(flag::ASK_ON_VIOLATION) {
        session.ask(&message)
    } else {
        session.tell(&message);
        None
    };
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

/// The id for a violation that the host has not heard of. A repeat is only counted.
fn id_if_new(
    guard: &RuntimeGuard<'_>,
    violation: &Violation,
    stack: &[u64],
    dropped: &[u64],
) -> Option<u32> {
    let session = guard.session();
    let last = &violation.cycle[violation.cycle.len() - 1];
    let sites = [violation.opening(), &last.from, &last.to];
    // A suppression can name a global, so globals tell violations apart. Heap addresses do not.
    let globals = sites
        .iter()
        .filter_map(|site| site.action.object())
        .map(|object| object.0);
    let parts = (sites.iter().map(|site| u64::from(record(site).location())))
        .chain(globals.filter(|address| guard.roles().module(*address).is_some()))
        .chain(stack.iter().chain(dropped).copied());
    let fingerprint = parts.fold(u64::from(violation.blamed), mix);

    let mut reported = session.reported.lock();
    if let Some(id) = reported.get(&fingerprint) {
        session.channel().repeats[*id as usize].fetch_add(1, Ordering::Relaxed);
        return None;
    }
    let id = reported.len();
    if id < MAX_COUNTED_VIOLATIONS {
        reported.insert(fingerprint, id as u32);
    }
    Some(id as u32)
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

fn reported(guard: &RuntimeGuard<'_>, site: &Site) -> ReportedEvent {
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
        location: session.shadow.location_of(record(site), target),
        transaction: site
            .transaction
            .map(|transaction| (transaction.label.0, transaction.begin)),
        allocated_at: block.as_ref().map_or(0, |block| block.allocated_at),
        block: block.map_or(0, |block| block.start),
    }
}
