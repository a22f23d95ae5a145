//! Moving log entries and summaries to their lines' slots. Only the last write and the last read of each byte go.

use core::cell::Cell;
use core::ptr;

use crate::bytes::Touched;
use crate::chunks::Line;
use crate::handover::Closing;
use crate::locked::LockedLine;
use crate::log::{Entry, Log, Operation};
use crate::shadow::View;
use crate::slots::Slot;
use crate::{Failure, LINE, Platform, ThreadRecords};

/// Closing a thread's gate costs as much as so many accesses with no permission. After it, a line
/// goes that many without, which bounds the cost of one that changes hands all the time.
const DELAY_AFTER_ANSWER: u64 = 6;
const DELAY_AFTER_FENCE: u64 = 63;
const NEIGHBOURHOOD: u64 = 64 * LINE;

/// How many lines' shadow is fetched before it is needed, since locking a line waits for all loads.
const LINES_AHEAD: usize = 8;

/// What is left of one line's entries, and its two summaries.
pub struct Survivors {
    slots: [Cell<Slot>; 2 * LINE as usize + 2],
    len: Cell<usize>,
}

impl Default for Survivors {
    fn default() -> Self {
        Self {
            slots: core::array::from_fn(|_| Cell::default()),
            len: Cell::new(0),
        }
    }
}

impl Survivors {
    #[inline(always)]
    fn used(&self) -> impl DoubleEndedIterator<Item = &Cell<Slot>> {
        self.slots.iter().take(self.len.get())
    }

    #[inline(always)]
    fn add(&self, slot: Slot) {
        if let Some(vacant) = self
            .slots
            .get(self.len.get())
            .filter(|_| !self.absorb(slot))
        {
            vacant.set(slot);
            self.len.set(self.len.get() + 1);
        }
    }

    /// False if none has the same record.
    #[inline(always)]
    fn absorb(&self, Slot { mask, record }: Slot) -> bool {
        let Some(alike) = self.used().rfind(|it| it.get().record == record) else {
            return false;
        };
        let mask = mask | alike.get().mask;
        alike.set(Slot { mask, record });
        true
    }
}

impl<P: Platform> View<'_, P> {
    /// Empties the thread's own log. No line may be locked.
    #[inline(never)]
    pub fn drain_own_log(self) {
        let log = &self.local.route.log;
        let mut live_maker = self.live_makers();

        let mut ahead = log.pending().filter_map(|(address, _)| self.line(address));
        ahead.by_ref().take(LINES_AHEAD).for_each(Line::prefetch);
        for (address, _) in log
            .pending()
            .take_while(|(_, now)| live_maker(*now).is_some())
        {
            ahead.by_ref().take(2).for_each(Line::prefetch);
            let Some(mut line) = LockedLine::lock(self, address) else {
                break;
            };
            line.drain(log);
            line.unlock();
        }
        log.lock.with(&self, || log.clear());
    }

    /// Moves the thread's live summaries to the slots, and gives their memory back. No line may be locked.
    pub fn drain_own_summaries(self) {
        let log = &self.local.route.log;
        let Some(summaries) = log.summaries() else {
            return;
        };
        let lines = summaries.lines(self.local.low_watermark.get());
        for mut line in lines.map_while(|address| LockedLine::lock(self, address)) {
            line.drain(log);
            line.unlock();
        }
        log.lock.with(&self, || summaries.clear::<P>());
    }

    /// Adds what `entry` touched, and no newer entry of its line did, to the thread's [`Survivors`].
    #[inline(always)]
    fn sift(self, entry: Entry, touched: &mut Touched) {
        let (mask, is_write) = (entry.piece.mask(), entry.operation.is_exclusive());
        let new = touched.leaves(mask, is_write);
        touched.add(mask, is_write);
        if new != 0 && entry.operation != Operation::Forget {
            let location = self.shadow.environment.locate(entry.site);
            let record = entry.now.at(location).writing(is_write);
            self.local.survivors.add(Slot { mask: new, record });
        }
    }
}

impl<P: Platform> LockedLine<'_, P> {
    /// Moves the live entries and summaries that `log` has for this line to its slots.
    #[inline(never)]
    pub fn drain(&mut self, log: &Log) {
        let view = self.view;
        if ptr::eq(log, &view.local.route.log) {
            return log.lock.with(&view, || self.drain_locked(log));
        }
        let drain = |closing: Closing| {
            self.drain_locked(log);
            match closing {
                Closing::Needless => {}
                _ if view.local.count_handshake() => self.revoke_neighbours(log),
                Closing::Answered => self.state.set_delay(DELAY_AFTER_ANSWER),
                Closing::Forced => self.state.set_delay(DELAY_AFTER_FENCE),
            }
        };
        if log.lock.take(&view, drain).is_none() {
            view.shadow.environment.fail(Failure::NoBarrier);
        }
    }

    /// The caller holds the lock of `log`.
    #[inline(never)]
    fn drain_locked(&mut self, log: &Log) {
        let (view, mut touched) = (self.view, Touched::default());
        let Some(maker) = view.shadow.threads.user_of(log) else {
            return;
        };
        let mut live_maker = view.live_makers();
        log.drain(
            self.address,
            |now| live_maker(now).is_some(),
            |entry| view.sift(entry, &mut touched),
        );
        // A summary may be older or newer than an entry, so neither replaces the other.
        if let Some(summaries) = log.summaries() {
            summaries.take(self.address, |slot| {
                if slot.mask != 0 && live_maker(slot.record).is_some() {
                    touched.add(slot.mask, slot.record.is_write());
                    view.local.survivors.add(slot);
                }
            });
        }
        if touched.any != 0 {
            self.merge(maker, touched);
        }
    }

    /// A thread that takes many lines in one go is likely taking over a buffer. It saves stopping
    /// the last owner for each line by taking those nearby too, unless they are locked.
    #[cold]
    fn revoke_neighbours(&self, log: &Log) {
        let Some(holder) = self.view.shadow.threads.user_of(log) else {
            return;
        };
        let first = self.address - self.address % NEIGHBOURHOOD;
        let lock = |address: u64| {
            let line = self.view.line(address)?;
            let is_held = line.state().permits(holder.key, false) && !line.state().has_crowd();
            LockedLine::try_lock(self.view, is_held.then_some(line)?, address)
        };
        for mut line in (first..first + NEIGHBOURHOOD)
            .step_by(LINE as usize)
            .filter_map(lock)
        {
            line.drain_locked(log);
            line.state.remove(holder.key);
            line.unlock();
        }
    }

    /// Puts an access that has been ordered after all that it conflicts with straight in a slot.
    #[inline(always)]
    pub fn store(&mut self, slot: Slot) {
        let local = self.view.local;
        let mut touched = Touched::default();
        touched.add(slot.mask, slot.record.is_write());
        if let Some(maker) = local.records.get() {
            local.survivors.add(slot);
            self.merge(maker, touched);
        }
    }

    /// Moves the thread's [`Survivors`], which `maker` made, to the slots.
    #[inline(always)]
    fn merge(&mut self, maker: &ThreadRecords<P>, touched: Touched) {
        let survivors = &self.view.local.survivors;
        // A write needs a permission, so every slot that it replaces was ordered before it.
        self.retain(touched.written, |Slot { mask, record }, its_maker| {
            let is_own = ptr::eq(its_maker, maker);
            // Another thread's read gives way only to a write, as if it were one itself.
            let mask = touched.leaves(mask, record.is_write() || !is_own);
            match is_own && mask != 0 && survivors.absorb(Slot { mask, record }) {
                true => 0,
                false => mask,
            }
        });
        survivors.used().for_each(|slot| self.push(slot.get()));
        survivors.len.set(0);
    }
}
