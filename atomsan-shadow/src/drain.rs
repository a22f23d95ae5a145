//! Moving log entries to their lines' slots. Only the last write and the last read of each byte go.

use core::cell::Cell;
use core::ptr;

use crate::chunks::Line;
use crate::locked::LockedLine;
use crate::log::{Entry, Log, Operation};
use crate::shadow::View;
use crate::slots::Slot;
use crate::{Failure, LINE, Platform, Record, ThreadRecords};

/// Closing a running thread's gate costs as much as some accesses with no permission. So after it,
/// a line goes this many without, which bounds the cost of one that changes hands all the time.
const DELAY: u64 = 4;
const NEIGHBOURHOOD: u64 = 64 * LINE;

/// How many lines' shadow is fetched before it is needed, since locking a line waits for all loads.
const LINES_AHEAD: usize = 8;

/// What is left of one line's entries.
pub struct Survivors {
    slots: [Cell<Slot>; 2 * LINE as usize],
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

/// The bytes of a line that one thread has touched since its slots there were made.
#[derive(Clone, Copy, Default)]
struct Touched {
    /// Or forgotten.
    written: u64,
    any: u64,
}

impl<P: Platform> View<'_, P> {
    /// Empties the thread's own log. No line may be locked.
    #[inline(never)]
    pub fn drain_own_log(self) {
        let log = &self.local.route.log;
        let mut is_live = self.liveness();

        let mut ahead = log.pending().filter_map(|(address, _)| self.line(address));
        ahead.by_ref().take(LINES_AHEAD).for_each(Line::prefetch);
        for (address, _) in log.pending().take_while(|(_, now)| is_live(*now)) {
            ahead.by_ref().take(2).for_each(Line::prefetch);
            let Some(mut line) = LockedLine::lock(self, address) else {
                break;
            };
            line.drain(log);
            line.unlock();
        }
        log.lock.with(&self, || log.clear());
    }

    /// Puts an access of the open transaction straight in a slot, for a thread that is inside its
    /// log's lock, has a permission, and has no entry in its log. Returns bytes, the access's among
    /// them, that it need not keep again in this epoch. `None` if the line is locked.
    #[inline(always)]
    pub fn keep_directly(self, line: Line, entry: Entry) -> Option<u64> {
        let location = self.shadow.environment.locate(entry.site);
        let record = entry
            .now
            .at(location)
            .writing(entry.operation.is_exclusive());
        let slot = Slot {
            mask: entry.piece.mask(),
            record,
        };
        // Nobody can revoke the permission meanwhile. Without that, others change only their own
        // slots, dead ones, and those of threads with no permission. If this thread may write, they
        // look at no slot at all.
        line.slots()
            .join(slot)
            .or_else(|| self.add_slot(line, entry.piece.start, slot))
    }

    #[inline(never)]
    fn add_slot(self, line: Line, address: u64, slot: Slot) -> Option<u64> {
        let mut line = LockedLine::try_lock(self, line, address)?;
        line.store(slot);
        line.unlock();
        Some(slot.mask)
    }

    /// Tells whether a record is live, and asks only once for a run of equal ones.
    #[inline(always)]
    fn liveness(self) -> impl FnMut(Record) -> bool {
        let mut known = Record::EMPTY;
        move |now| {
            let is_live = (now == known && !now.is_empty()) || self.live_maker(now).is_some();
            known = if is_live { now } else { Record::EMPTY };
            is_live
        }
    }

    /// Adds what `entry` touched, and no newer entry of its line did, to the thread's [`Survivors`].
    #[inline(always)]
    fn sift(self, entry: Entry, touched: &mut Touched) {
        let (mask, is_read) = (entry.piece.mask(), entry.operation == Operation::Read);
        let new = mask
            & !if is_read {
                touched.any
            } else {
                touched.written
            };
        touched.any |= mask;
        touched.written |= if is_read { 0 } else { mask };
        if new != 0 && entry.operation != Operation::Forget {
            let location = self.shadow.environment.locate(entry.site);
            let record = entry.now.at(location).writing(!is_read);
            self.local.survivors.add(Slot { mask: new, record });
        }
    }
}

impl<P: Platform> LockedLine<'_, P> {
    /// Moves the live entries that `log` has for this line to its slots.
    #[inline(never)]
    pub fn drain(&mut self, log: &Log) {
        let view = self.view;
        if ptr::eq(log, &view.local.route.log) {
            return log.lock.with(&view, || self.drain_locked(log));
        }
        let drain = |was_open: bool| {
            self.drain_locked(log);
            if was_open && view.local.count_handshake() {
                self.revoke_neighbours(log);
            } else if was_open {
                self.state.set_delay(DELAY);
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
        if let Some(maker) = view.shadow.threads.user_of(log) {
            log.drain(self.address, view.liveness(), |entry| {
                view.sift(entry, &mut touched)
            });
            if touched.any != 0 {
                self.merge(maker, touched);
            }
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
        let written = if slot.record.is_write() { slot.mask } else { 0 };
        if let Some(maker) = local.records.get() {
            local.survivors.add(slot);
            self.merge(
                maker,
                Touched {
                    written,
                    any: slot.mask,
                },
            );
        }
    }

    /// Moves the thread's [`Survivors`], which `maker` made, to the slots.
    #[inline(always)]
    fn merge(&mut self, maker: &ThreadRecords<P>, touched: Touched) {
        let survivors = &self.view.local.survivors;
        // A write needs a permission, so every slot that it replaces was ordered before it.
        self.retain(|Slot { mask, record }, its_maker| {
            let is_own = ptr::eq(its_maker, maker);
            let mask = mask
                & !if is_own && !record.is_write() {
                    touched.any
                } else {
                    touched.written
                };
            match is_own && mask != 0 && survivors.absorb(Slot { mask, record }) {
                true => 0,
                false => mask,
            }
        });
        self.extend(survivors.used().map(Cell::get));
        survivors.len.set(0);
    }
}
