//! Moving log entries to their lines' slots. Only the last write and the last read of each byte go.

use core::cell::Cell;
use core::ptr;

use crate::chunks::Line;
use crate::locked::LockedLine;
use crate::log::{Entry, Log, Operation};
use crate::shadow::View;
use crate::slots::Slot;
use crate::{Failure, LINE, Platform, Record, Site, ThreadRecords};

/// Closing a running thread's gate costs as much as some accesses with no permission. So after it,
/// a line goes this many without, which bounds the cost of one that changes hands all the time.
const DELAY: u64 = 4;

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
    fn add(&self, mask: u64, record: Record) {
        if let Some(alike) = self.used().rfind(|it| it.get().record == record) {
            let mask = mask | alike.get().mask;
            alike.set(Slot { mask, record });
        } else if let Some(vacant) = self.slots.get(self.len.get()) {
            vacant.set(Slot { mask, record });
            self.len.set(self.len.get() + 1);
        }
    }
}

/// The bytes of a line that one thread has touched since its slots there were made.
#[derive(Clone, Copy, Default)]
struct Touched {
    /// Or forgotten.
    written: u64,
    read: u64,
}

impl<P: Platform> View<'_, P> {
    /// Makes room in the thread's own log, which is full. No line may be locked.
    #[inline(never)]
    pub fn make_room(self) {
        let (log, low_watermark) = (&self.local.route.log, self.local.low_watermark.get());
        if !log.lock.with(&self, || log.compact(low_watermark)) {
            self.drain_own_log();
        }
    }

    /// Empties the thread's own log. No line may be locked.
    #[inline(never)]
    pub fn drain_own_log(self) {
        let log = &self.local.route.log;
        let mut is_live = self.liveness();
        let directory = self.shadow.chunks.directory;
        let mut ahead = log
            .pending()
            .filter_map(|(address, _)| directory.line(address));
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

    /// Fills the thread's [`Survivors`]. The caller holds the lock of `log`.
    #[inline(always)]
    fn collect(self, log: &Log, line: u64) -> Option<(&'static ThreadRecords<P>, Touched)> {
        let maker = self.shadow.threads.user_of(log)?;
        let (survivors, mut touched) = (&self.local.survivors, Touched::default());
        let mut located: Option<(Site, u32)> = None;
        survivors.len.set(0);
        log.drain(line, self.liveness(), |entry: Entry| {
            let is_read = entry.operation == Operation::Read;
            let covered = touched.written | if is_read { touched.read } else { 0 };
            let mask = entry.piece.mask() & !covered;
            if mask == 0 {
                return;
            }
            *if is_read {
                &mut touched.read
            } else {
                &mut touched.written
            } |= mask;
            if entry.operation != Operation::Forget {
                let location = match located {
                    Some((site, location)) if site == entry.site => location,
                    _ => self.shadow.environment.locate(entry.site),
                };
                located = Some((entry.site, location));
                survivors.add(mask, entry.now.at(location).writing(!is_read));
            }
        });
        (touched.written | touched.read != 0).then_some((maker, touched))
    }
}

impl<P: Platform> LockedLine<'_, P> {
    /// Moves the live entries that `log` has for this line to its slots.
    #[inline(never)]
    pub fn drain(&mut self, log: &Log) {
        let (view, address) = (self.view, self.address);
        let collect = |was_open: bool| (view.collect(log, address), was_open);
        let collected = match ptr::eq(log, &view.local.route.log) {
            true => Some(log.lock.with(&view, || collect(false))),
            false => log.lock.take(&view, collect),
        };
        let Some((collected, was_open)) = collected else {
            return view.shadow.environment.fail(Failure::NoBarrier);
        };
        if was_open {
            self.state.set_delay(DELAY);
        }
        let Some((maker, touched)) = collected else {
            return;
        };
        // A write needs a permission, so every slot that it replaces was ordered before it.
        self.retain(|slot, its_maker| {
            let is_own_read = !slot.record.is_write() && ptr::eq(its_maker, maker);
            slot.mask & !(touched.written | if is_own_read { touched.read } else { 0 })
        });
        self.extend(view.local.survivors.used().map(Cell::get));
    }
}
