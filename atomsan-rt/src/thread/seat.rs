//! A thread's part in a session: its stamps, and the way that its accesses go.

use atomsan_common::channel::{Message, flag};
use atomsan_engine::Kind;
use atomsan_engine::concurrent::Runner;
use atomsan_engine::{Echoes, Violation};

use super::peers::Membership;
use super::{Peer, Thread};
use crate::check::atomics::Attempts;
use crate::check::back_off::BackOff;
use crate::check::chores::Chores;
use crate::locations::Context;
use crate::provoke::Prodding;
use crate::session::Session;
use crate::shadow::{Record, STAMP_BITS, STAMPS_PER_BLOCK};
use crate::sys::lock::Linux;

/// A floor above every stamp: no other thread's transaction reaches this one.
const UNREACHED: u64 = (1 << STAMP_BITS) - 1;

pub struct Seat {
    pub session: &'static Session,
    pub(super) member: Membership,
    /// Moves on when a transaction begins and when an edge brings news, and at no other time.
    pub stamp: u64,
    floor: u64,
    /// Open scopes of every kind. The outermost is the transaction.
    pub(super) scopes: u32,
    /// Those among them that end at a mark instead of with a frame.
    pub(super) regions: u32,
    pub(super) label: u32,
    pub(super) scope_context: Context,
    /// The context of a transaction that is to go on after a wait.
    pub(super) suspended: Option<Context>,
    /// Depth of ignored functions and of annotations that hide a lock's internals.
    ignoring: u32,
    /// Inside a function that the config calls a lock: the operation that its writes stand for.
    pub own_lock: Option<Kind>,
    /// Whether every access must go the slow way.
    diverted: bool,
    pub chores: Chores,
    /// With the stamp at which their transaction began.
    pub echoes: (u64, Echoes),
    /// The cycle that the current event has closed, until it can be reported.
    pub violation: Option<Violation>,
    /// Where its closing edge starts, which the cycle as shown may leave out.
    pub closed_after: Record,
    pub attempts: Attempts,
    pub back_off: BackOff,
    pub prodding: Prodding,
}

impl Seat {
    pub(super) fn new(session: &'static Session, number: u32) -> Self {
        Self {
            session,
            member: session.peers.join(&session.graph, number),
            stamp: 0,
            floor: UNREACHED,
            scopes: 0,
            regions: 0,
            label: 0,
            scope_context: Context::NONE,
            suspended: None,
            ignoring: 0,
            own_lock: None,
            diverted: false,
            chores: Chores::default(),
            echoes: Default::default(),
            violation: None,
            closed_after: Record::EMPTY,
            attempts: Attempts::default(),
            back_off: BackOff::default(),
            prodding: Prodding::default(),
        }
    }
}

/// A thread that is inside the runtime.
pub struct Active<'a> {
    pub thread: &'a Thread,
    pub seat: &'a mut Seat,
}

impl Active<'_> {
    #[inline(always)]
    pub fn session(&self) -> &'static Session {
        self.seat.session
    }

    #[inline(always)]
    pub fn peer(&self) -> &'static Peer {
        self.seat.member.peer
    }

    #[inline(always)]
    pub fn runner(&mut self) -> &mut Runner<Linux> {
        &mut self.seat.member.runner
    }

    /// The open transaction's label and first stamp.
    #[inline(always)]
    pub fn transaction(&self) -> Option<(u32, u64)> {
        self.seat
            .member
            .runner
            .open_since()
            .map(|since| (self.seat.label, since))
    }

    #[inline(always)]
    pub fn label(&self) -> Option<u32> {
        self.transaction().map(|(label, _)| label)
    }

    /// Whether another thread's open transaction may reach this thread.
    #[inline(always)]
    pub fn is_reached(&self) -> bool {
        self.seat.floor != UNREACHED
    }

    #[inline(always)]
    pub fn is_live(&self) -> bool {
        self.transaction().is_some() || self.is_reached()
    }

    /// The stamp for new records, or empty if none are needed.
    #[inline(always)]
    pub fn now(&self) -> Record {
        if self.is_live() {
            Record::first_at(self.seat.stamp)
        } else {
            Record::EMPTY
        }
    }

    #[inline(always)]
    pub fn is_ignoring(&self) -> bool {
        self.seat.ignoring != 0
    }

    pub fn start_ignoring(&mut self) {
        self.seat.ignoring += 1;
        self.reroute();
    }

    /// Harmless without a start, which may have come before the session did.
    pub fn stop_ignoring(&mut self) {
        self.seat.ignoring = self.seat.ignoring.saturating_sub(1);
        self.reroute();
    }

    /// Decides afresh which way plain accesses go.
    pub fn reroute(&mut self) {
        let special = self.session().has(flag::RECORD)
            || self.seat.own_lock.is_some()
            || self.seat.prodding.is_armed();
        self.seat.diverted = special || self.is_ignoring();
        self.thread.frames.allow_nesting(false);
        let presence = &self.thread.presence;
        if self.is_ignoring() {
            presence.mute();
        } else if special {
            presence.divert();
        } else {
            presence.route(self.session().chunks.directory);
        }
        self.publish();
    }

    /// Shows the fast paths the stamp and the horizon.
    #[inline(always)]
    pub(super) fn publish(&self) {
        let since = self.transaction().map_or(UNREACHED, |(_, since)| since);
        let horizon = Record::first_at(since.min(self.seat.floor));
        self.thread.horizon.set(horizon);
        self.thread.opened.set(Record::first_at(since));
        self.thread
            .known
            .set_own_horizon(self.thread.block.get(), horizon);
        if !self.seat.diverted {
            self.thread.presence.set_now(self.now());
        }
    }

    /// The stamp that [`Self::advance`] will move to.
    #[inline(always)]
    pub fn fresh_stamp(&mut self) -> u64 {
        if self.seat.member.fresh.is_multiple_of(STAMPS_PER_BLOCK) {
            self.take_block();
        }
        self.seat.member.fresh
    }

    #[cold]
    fn take_block(&mut self) {
        // The first stamp of a block is skipped, since it is the sign that a block is needed.
        let first = self
            .session()
            .peers
            .take_block(self.peer())
            .unwrap_or_else(|| {
                self.session().give_up();
                UNREACHED + 1 - STAMPS_PER_BLOCK
            });
        self.seat.member.fresh = first + 1;
    }

    #[inline(always)]
    pub(super) fn take_stamp(&mut self) {
        self.seat.stamp = self.fresh_stamp();
        self.seat.member.fresh += 1;
        self.thread.block.set(Record::first_at(
            self.seat.stamp - self.seat.stamp % STAMPS_PER_BLOCK,
        ));
    }

    pub fn advance(&mut self) {
        self.take_stamp();
        self.thread.last_news.set(Record::first_at(self.seat.stamp));
        self.seat.floor = self.runner().floor().min(UNREACHED);
        self.publish();
    }

    /// Notices the end of the transactions that reached this thread.
    pub fn refresh_floor(&mut self) {
        if self.is_reached() {
            self.read_floor();
            self.publish();
        }
    }

    #[inline(always)]
    pub(super) fn read_floor(&mut self) {
        self.runner().refresh();
        self.seat.floor = self.runner().floor().min(UNREACHED);
    }

    /// Brings the host's count of events up to date, and notices if the host has died.
    pub fn report_progress(&self) {
        self.thread.presence.flush_events(self.session().channel());
        self.session().end_if_host_died();
    }

    /// The location of a plain access.
    pub fn locate(&self, pc: u64) -> u32 {
        if let Some(location) = self
            .thread
            .context
            .get()
            .locate_quickly(self.thread.sites, pc)
        {
            return location;
        }
        let locations = &self.session().process.locations;
        if self.thread.context.get() == Context::PENDING {
            self.thread
                .context
                .set(match self.thread.frames.library_call() {
                    0 => self.seat.scope_context,
                    call => locations.context(self.label(), call),
                });
        }
        locations.plain(self.thread.context.get(), pc)
    }

    /// Sends an event to the recording, if there is one.
    #[inline(never)]
    pub fn log(&self, operation: Kind, target: u64, len: u64, location: u32) {
        if self.session().has(flag::RECORD) {
            self.session().tell(&Message::Event {
                thread: self.peer().number(),
                operation,
                target,
                len,
                location,
            });
        }
    }
}
