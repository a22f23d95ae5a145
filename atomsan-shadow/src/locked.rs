//! A line that one thread has locked: revoking permissions, and granting one.

use core::ptr;

use crate::chunks::Line;
use crate::handover::System;
use crate::shadow::View;
use crate::slots::Slot;
use crate::state::{Key, State};
use crate::{Failure, LINE, Platform, ThreadRecords};

/// Revoking the crowd's permission visits every thread. So the crowd gets one only after it has
/// taken a turn at reading for each so many threads, with no write in between.
const THREADS_PER_TURN: usize = 8;
const MAX_TURNS: usize = 255;

pub(crate) struct LockedLine<'a, P: Platform> {
    pub view: View<'a, P>,
    line: Line,
    pub address: u64,
    /// What the state is to be once the line is unlocked.
    pub state: State,
}

impl<'a, P: Platform> LockedLine<'a, P> {
    /// The line of `address`. `None` if checking has ended.
    #[inline(always)]
    pub fn lock(view: View<'a, P>, address: u64) -> Option<Self> {
        let quickly = view
            .line(address)
            .and_then(|line| Self::try_lock(view, line, address));
        quickly.or_else(|| Self::lock_slowly(view, address))
    }

    #[inline(always)]
    pub fn try_lock(view: View<'a, P>, line: Line, address: u64) -> Option<Self> {
        let state = line.state();
        line.try_lock(state).then_some(Self {
            view,
            line,
            address: address - address % LINE,
            state,
        })
    }

    #[cold]
    fn lock_slowly(view: View<'a, P>, address: u64) -> Option<Self> {
        let (chunks, environment) = (&view.shadow.chunks, &view.shadow.environment);
        let mut round: u32 = 0;
        while !environment.is_over() {
            let Some(line) = chunks
                .directory
                .line(address)
                .or_else(|| chunks.make_line(address))
            else {
                environment.fail(Failure::Exhausted);
                break;
            };
            if let Some(locked) = Self::try_lock(view, line, address) {
                return Some(locked);
            }
            view.pause(round);
            round = round.saturating_add(1);
        }
        None
    }

    #[inline(always)]
    pub fn unlock(self) {
        self.line.unlock(self.state);
    }

    #[inline(always)]
    fn key(&self) -> Key {
        self.view.local.key.get()
    }

    #[inline(always)]
    pub fn permits(&self, is_write: bool) -> bool {
        self.state.permits(self.key(), is_write)
    }

    /// Brings every access of another thread that could conflict with a new one into the slots.
    #[inline(always)]
    pub fn revoke(&mut self, is_write: bool) {
        if let Some(owner) = self
            .state
            .owner()
            .filter(|_| is_write || self.state.is_writable())
        {
            self.revoke_from(owner);
        }
        if is_write {
            self.state
                .readers()
                .for_each(|reader| self.revoke_from(reader));
            if self.state.has_crowd() {
                self.revoke_from_crowd();
            }
        }
    }

    #[inline(always)]
    fn revoke_from(&mut self, id: usize) {
        let key = Key::new(id);
        if key != self.key() {
            if let Some(log) = self
                .view
                .shadow
                .threads
                .with_id(id)
                .and_then(ThreadRecords::log)
            {
                self.drain(log);
            }
            self.state.remove(key);
        }
    }

    #[cold]
    fn revoke_from_crowd(&mut self) {
        let shadow = self.view.shadow;
        for log in shadow.routes.iter().map(|route| &route.log) {
            if shadow
                .threads
                .user_of(log)
                .is_some_and(|it| it.key.is_in_crowd())
            {
                self.drain(log);
            }
        }
        self.state.remove_crowd();
    }

    /// Gives the thread a permission, unless the line is to go without for now. Others' must have
    /// been revoked, and each slot that could conflict must be ordered before the thread.
    #[inline(always)]
    pub fn grant(&mut self, is_write: bool) -> bool {
        let key = self.key();
        if key == Key::NONE || self.state.count_delay() {
            return false;
        }
        if is_write {
            self.state.grant_write(key);
        } else if !key.is_in_crowd() || self.may_admit_crowd() {
            self.state.grant_read(key);
        } else {
            if let Some(owner) = self.state.owner() {
                self.revoke_from(owner);
            }
            self.state.grant_turn(key);
        }
        true
    }

    /// A live write is ordered before some threads only, so the crowd must wait until it is dead.
    fn may_admit_crowd(&self) -> bool {
        let turns = (1 + self.view.shadow.routes.count() / THREADS_PER_TURN).min(MAX_TURNS);
        !self.state.has_writes() && self.state.turns() >= turns as u64
    }

    /// All the slots, except for some reads if there are many.
    #[inline(always)]
    pub fn recent_slots(&self) -> impl Iterator<Item = Slot> + use<P> {
        let slots = self.state.has_slots().then(|| self.line.slots());
        slots.into_iter().flat_map(|slots| slots.recent())
    }

    /// Drops the dead slots, and leaves each live one the bytes that `keep` returns for it. True if
    /// it passed over some reads, none of which has any of the bytes `written`.
    #[inline(always)]
    pub fn retain(
        &mut self,
        written: u64,
        mut keep: impl FnMut(Slot, &'static ThreadRecords<P>) -> u64,
    ) -> bool {
        if !self.state.has_slots() {
            return false;
        }
        let (view, mut state) = (self.view, self.state);
        state.clear_slots();
        let maker = |record| {
            view.shadow
                .threads
                .maker_of(record)
                .map_or(0, |it| ptr::from_ref(it).addr())
        };
        let mut live_maker = view.live_makers();
        let has_skipped = self.line.slots().retain(written, maker, |slot| {
            let mask = live_maker(slot.record).map_or(0, |maker| keep(slot, maker));
            if mask != 0 {
                state.note_slot(slot.record.is_write());
            }
            mask
        });
        if has_skipped {
            state.note_slot(false);
        }
        self.state = state;
        has_skipped
    }

    #[inline(always)]
    pub fn push(&mut self, slot: Slot) {
        let shadow = self.view.shadow;
        if !self.state.has_slots() {
            self.line.slots().clear();
        }
        self.state.note_slot(slot.record.is_write());
        if self.line.slots().push(slot, &shadow.chunks).is_none() {
            shadow.environment.fail(Failure::Exhausted);
        }
    }
}
