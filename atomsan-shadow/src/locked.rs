//! An access with its cell locked: conflicts go to the client, and records that do not fit are
//! spilled. A cell is locked by swapping [`Record::LOCKED`] into both of its halves.

use crate::chunks::CellRef;
use crate::handover::AtomicCell;
use crate::record::Cell;
use crate::{Bytes, Check, Client, Platform, Record, store, words};

const LOCKED: Cell = [Record::LOCKED; 2];

/// The cells of an atomic operation. It is carried out while they are locked, so its place in the
/// graph is the place at which it took effect.
pub struct LockedCells([Option<LockedCell>; 3]);

impl LockedCells {
    /// The access has at most 16 bytes. Cells are locked in order of address.
    pub fn lock<P: Platform>(check: &mut Check<'_, P, impl Client<P>>) -> Self {
        let mut cells: [Option<LockedCell>; 3] = Default::default();
        for (cell, bytes) in cells
            .iter_mut()
            .zip(words(check.access.start, check.access.len))
        {
            check.local.count_down();
            let is_sample = check.maintain_if_due(bytes.word);
            *cell = LockedCell::lock(check, bytes, is_sample);
        }
        Self(cells)
    }

    /// Reports the access's conflicts, and changes no live record.
    pub fn order_only<P: Platform>(&mut self, check: &mut Check<'_, P, impl Client<P>>) {
        self.0
            .iter_mut()
            .flatten()
            .for_each(|cell| cell.order(check, false));
    }

    /// Reports the access's conflicts, and stores its records if it is live.
    pub fn commit<P: Platform>(&mut self, check: &mut Check<'_, P, impl Client<P>>) {
        self.0
            .iter_mut()
            .flatten()
            .for_each(|cell| cell.order(check, true));
        self.0
            .iter_mut()
            .flatten()
            .for_each(|cell| cell.store(check));
    }

    pub fn unlock(self) {
        self.0.into_iter().flatten().for_each(LockedCell::unlock);
    }
}

pub(crate) struct LockedCell {
    place: CellRef,
    bytes: Bytes,
    /// What the cell is to hold when it is unlocked.
    cell: Cell,
    /// Whether this access has found that many threads read the word at once.
    is_read_shared: bool,
}

impl LockedCell {
    /// `None` if checking has ended.
    pub fn lock<P: Platform>(
        check: &mut Check<'_, P, impl Client<P>>,
        bytes: Bytes,
        is_sample: bool,
    ) -> Option<Self> {
        let (shadow, local) = (check.shadow, check.local);
        let entry = shadow.chunks.entry(bytes.word);
        let mut round: u32 = 0;
        let (place, cell) = loop {
            if check.client.is_over() {
                local.route.hazard.set_busy();
                return None;
            }
            let chunk = local
                .route
                .hazard
                .protect(entry)
                .filter(|chunk| chunk.is_writable_by(local.owner));
            let locked = chunk.and_then(|chunk| {
                let place = CellRef::new(chunk, bytes.word);
                let cell = place.load();
                (cell != LOCKED && chunk.replace(local.owner, &place, cell, LOCKED))
                    .then_some((place, cell))
            });
            local.route.hazard.set_busy();
            if let Some(locked) = locked {
                break locked;
            } else if chunk.is_some() {
                P::pause(round);
                round = round.saturating_add(1);
            } else if let Err(failure) = shadow.chunks.admit(entry, local.owner) {
                check.client.fail(failure);
            }
        };
        // A sampled read that meets another thread's read marks the word as read-shared. Readers that
        // hold a lock take turns instead, and are better off replacing each other's records.
        let is_foreign_read = |old: &Record| {
            let is_foreign = || {
                shadow
                    .threads
                    .maker_of(*old)
                    .is_some_and(|it| !local.makes(it))
            };
            !old.is_write() && old.mask() & bytes.mask != 0 && (old.is_marker() || is_foreign())
        };
        // Each read of a word that many threads have spilled visits all their tables, so such a word
        // does not wait for a sample.
        let is_crowded = cell[1].is_marker() && cell[1].groups().count() >= 16;
        let is_read_shared = (is_sample || is_crowded)
            && !check.access.is_write
            && !check.client.holds_lock()
            && cell.iter().any(is_foreign_read);
        Some(Self {
            place,
            bytes,
            cell,
            is_read_shared,
        })
    }

    pub fn unlock(self) {
        self.place.store(self.cell);
    }

    /// Orders the access after each record that it conflicts with. If it `supersedes` them, the
    /// records that it makes needless are dropped.
    pub fn order<P: Platform>(
        &mut self,
        check: &mut Check<'_, P, impl Client<P>>,
        supersedes: bool,
    ) {
        let bytes = self.bytes;
        let access = Record::EMPTY.touching(bytes.mask, check.access.is_write);
        let update = |check: &mut Check<'_, P, _>, old: Record| {
            order_after(check, old, bytes)
                .map_or(Record::EMPTY, |left| if supersedes { left } else { old })
        };
        for old in &mut self.cell {
            if !old.is_marker() {
                *old = update(check, *old);
            } else if old.conflicts_with(access) || !old.is_read_shared() {
                *old = update_spilled(check, *old, bytes.word, update);
            }
        }
    }

    /// Removes these bytes from every record.
    pub fn clear<P: Platform>(&mut self, check: &mut Check<'_, P, impl Client<P>>) {
        let Bytes { word, mask } = self.bytes;
        check.local.cache.learn_spilled(word, Record::EMPTY);
        for old in &mut self.cell {
            *old = match old.is_marker() {
                true => update_spilled(check, *old, word, |_, spilled| spilled.without(mask)),
                false => old.without(mask),
            };
        }
    }

    /// Stores the access's record, if it is live.
    pub fn store<P: Platform>(&mut self, check: &mut Check<'_, P, impl Client<P>>) {
        if check.client.epoch().is_none() {
            return;
        }
        let (local, Bytes { word, mask }) = (check.local, self.bytes);
        let access = check
            .now()
            .touching(mask, check.access.is_write)
            .at(check.client.location());
        let [first, second] = self.cell;
        let wants_table = !access.is_write()
            && (self.is_read_shared || (second.is_marker() && second.is_read_shared()));
        if !wants_table && let Some(cell) = store::fit(local, word, self.cell, access) {
            self.cell = cell;
            return;
        }
        // Readers must look at every spilled write, so a write is what stays in the cell.
        let (marker, second) = if second.is_marker() {
            (second, Record::EMPTY)
        } else {
            (Record::EMPTY, second)
        };
        let mut records = [first, second, access];
        let kept = records.iter_mut().rev().find(|record| record.is_write());
        let kept = kept.map_or(Record::EMPTY, core::mem::take);
        let marker = records
            .into_iter()
            .fold(marker, |marker, record| spill(check, marker, word, record));
        self.cell = [
            kept,
            if self.is_read_shared {
                marker.read_shared()
            } else {
                marker
            },
        ];
        if let Some(own) = local
            .records
            .get()
            .filter(|_| self.cell[1].is_read_shared())
        {
            own.make_shared_reads();
        }
        if self.is_read_shared && !marker.is_read_shared() {
            local.sample_again_soon();
        }
    }
}

/// Reports a conflict with `old`, if there is one. Returns what is left of `old` once the access is
/// stored, or `None` if it is dead.
fn order_after<P: Platform>(
    check: &mut Check<'_, P, impl Client<P>>,
    old: Record,
    bytes: Bytes,
) -> Option<Record> {
    let (local, is_write) = (check.local, check.access.is_write);
    let access = Record::EMPTY.touching(bytes.mask, is_write);
    let maker = check.shadow.live_maker(local, old)?;
    let is_own = local.makes(maker);
    if !is_own && old.conflicts_with(access) && !local.cache.is_ordered(old) {
        let mask = old.mask() & bytes.mask;
        if check.client.conflict(maker, old, Bytes { mask, ..bytes }) {
            local.cache.learn_ordered(old);
        }
    }
    let is_followed = is_own || (check.client.epoch().is_some() && local.cache.is_ordered(old));
    Some(if is_followed || is_write {
        old.left_by_later(access, is_write)
    } else {
        old
    })
}

/// Passes each record that `marker` stands for through `update`, and returns the new marker.
fn update_spilled<'a, P: Platform, C: Client<P>>(
    check: &mut Check<'a, P, C>,
    marker: Record,
    word: u64,
    update: impl Fn(&mut Check<'a, P, C>, Record) -> Record,
) -> Record {
    let shadow = check.shadow;
    if marker.is_read_shared()
        && let Err(failure) = shadow.chunks.end_read_mostly(shadow.chunks.entry(word))
    {
        check.client.fail(failure);
    }
    let mut remaining = Record::EMPTY;
    for holder in shadow.threads.marked_by(marker) {
        let mut visit = |old: Record| {
            let left = update(check, old);
            if !left.is_empty() {
                remaining = remaining.marking(left, holder.group);
            }
            left
        };
        let mut table = holder.spill.lock();
        table.update(word, &mut visit);
        if let Some(reads) = holder.shared_reads() {
            reads.update(word, visit);
        }
    }
    remaining
}

/// Moves `record` to its thread's table, and returns `marker` with it added.
fn spill<P: Platform>(
    check: &Check<'_, P, impl Client<P>>,
    marker: Record,
    word: u64,
    record: Record,
) -> Record {
    let Some(maker) = check.shadow.threads.maker_of(record) else {
        return marker;
    };
    let local = check.local;
    let low_watermark = if local.makes(maker) {
        local.low_watermark.get()
    } else {
        Record::EMPTY
    };
    local.last_spill.set(check.now());
    maker.spill.lock().insert(word, record, low_watermark);
    marker.marking(record, maker.group)
}
