//! Describing edges for the graph, and telling the host about a cycle.

use alloc::vec::Vec;
use core::sync::atomic::Ordering;

use atomsan_common::channel::{
    MAX_COUNTED_VIOLATIONS, Message, ReportedEdge, ReportedEvent, Words, flag,
};
use atomsan_engine::Kind;
use atomsan_engine::{Edge, Label, Location, Site, ThreadId, Transaction, Violation};

use super::Event;
use crate::arch::Caller;
use crate::locations::mix;
use crate::shadow::Record;
use crate::sys;
use crate::thread::{Active, Peer};

const MAX_STACK: usize = 256;

/// The engine only carries locations, so a site's is its whole record.
fn record(site: &Site) -> Record {
    Record(site.location.0)
}

impl Active<'_> {
    pub(super) fn describe(
        &self,
        peer: &Peer,
        old: Record,
        targets: [u64; 2],
        event: &Event<'_>,
        fresh: u64,
    ) -> Edge {
        let sites = self.thread.sites;
        let plain = if old.is_write() {
            Kind::Write
        } else {
            Kind::Read
        };
        let transaction = |(label, begin): (u32, u64)| Transaction {
            label: Label(label),
            begin,
        };
        let from = Site {
            event: None,
            thread: ThreadId(peer.number()),
            action: sites
                .operation(old.location())
                .unwrap_or(plain)
                .on(targets[0]),
            transaction: sites
                .label(old.location())
                .map(|label| transaction((label, old.stamp()))),
            location: Location(old.0),
        };
        let to = Site {
            event: None,
            thread: ThreadId(self.peer().number()),
            action: event.operation.on(targets[1]),
            transaction: self.transaction().map(transaction),
            location: Location(Record::first_at(fresh).at(self.location(event)).0),
        };
        Edge { from, to }
    }

    #[cold]
    #[inline(never)]
    pub(super) fn report(&mut self, event: &Event<'_>) {
        let Some(violation) = self.seat.violation.take() else {
            return;
        };
        if self.is_back_off(&violation, event) {
            self.split(event.caller.map_or(0, Caller::pc));
            // The edge that was dropped belongs to the new transaction.
            let holder = self.seat.closed_after;
            if let Some(peer) = self.live_owner(holder) {
                self.order(peer, holder, [event.target; 2], event);
            }
            return;
        }
        if !self.echoes().is_news(event.operation.on(event.target)) {
            return;
        }
        let session = self.session();
        let is_refining = session.has(flag::REFINE);
        let dropped = if is_refining {
            self.drop_functions_spanning(record(violation.opening()).stamp())
        } else {
            Vec::new()
        };
        let frames = &self.thread.frames;
        let mut stack = [0; MAX_STACK];
        let depth = event
            .caller
            .map_or(0, |caller| frames.capture(caller, &mut stack));
        let stack = &stack[..depth];

        let Some(id) = self.first_sighting(&violation, stack, &dropped) else {
            return;
        };
        let cycle = self.encode(&violation);
        let message = Message::Violation {
            id,
            blamed: violation.blamed,
            cycle: Words(&cycle),
            stack,
            dropped: &dropped,
        };
        // The program may be about to crash or hang.
        self.report_progress();
        if !session.has(flag::ASK_ON_VIOLATION) {
            session.tell(&message);
        } else if let Some(status) = session.ask(&message) {
            sys::exit(i32::from(status));
        }
    }

    /// The id for a violation that the host has not heard of. A repeat is only counted.
    fn first_sighting(&self, violation: &Violation, stack: &[u64], dropped: &[u64]) -> Option<u32> {
        let session = self.session();
        let last = &violation.cycle[violation.cycle.len() - 1];
        let sites = [violation.opening(), &last.from, &last.to];
        // A suppression can name a global, so globals tell violations apart. Heap addresses do not.
        let globals = sites
            .iter()
            .filter_map(|site| site.action.object())
            .map(|object| object.0);
        let parts = (sites.iter().map(|site| u64::from(record(site).location())))
            .chain(globals.filter(|address| session.roles().module(*address).is_some()))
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

    fn encode(&self, violation: &Violation) -> Vec<u64> {
        let entries = core::iter::once(violation.closing())
            .chain(violation.cycle.iter().map(|edge| &edge.to));
        let edges = violation.cycle.iter().zip(entries).map(|(edge, entered)| {
            let mut from = edge.from;
            // A record knows its stamp but not its transaction's first, which the way in does.
            if let (Some(ours), Some(theirs)) = (&mut from.transaction, entered.transaction)
                && (theirs.begin..=record(entered).stamp()).contains(&ours.begin)
            {
                ours.begin = theirs.begin;
            }
            ReportedEdge {
                from: self.reported(&from),
                to: self.reported(&edge.to),
            }
        });
        edges.flat_map(|edge| edge.encode()).collect()
    }

    fn reported(&self, site: &Site) -> ReportedEvent {
        let session = self.session();
        let (operation, target) = site.action.parts();
        let on_heap = site
            .action
            .object()
            .filter(|_| session.roles().module(target).is_none());
        let block = on_heap.and_then(|_| session.heap.find(target));
        let merged = session
            .peers
            .owner_of(record(site))
            .filter(|_| record(site).mask().count_ones() > 1);
        ReportedEvent {
            thread: site.thread.0,
            operation,
            target,
            location: merged.map_or(record(site).location(), |peer| {
                peer.location_of(record(site), target)
            }),
            transaction: site
                .transaction
                .map(|transaction| (transaction.label.0, transaction.begin)),
            allocated_at: block.as_ref().map_or(0, |block| block.allocated_at),
            block: block.map_or(0, |block| block.start),
        }
    }
}
