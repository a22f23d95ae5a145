//! The ways in which a transaction finds out that what it saw has changed.

use super::{Conflict, Interruption, Kind, kind};

impl Interruption<'_> {
    /// A read, a container's growth, or an atomic update other than a step whose result is tested.
    pub(super) fn only_looks(&self, index: usize) -> bool {
        let conflict = &self.conflicts[index];
        let finds_out = conflict.ours.is_update && conflict.ours.step.is_none();
        !conflict.we_write() || conflict.ours.is_growth || finds_out && self.places[index].is_tested
    }

    /// Whether it steps a counter at which the transaction has not looked, as for a new id. That
    /// commits it to nothing, so a test that follows is still in time.
    pub(super) fn draws_number(&self, index: usize) -> bool {
        self.on_object_of(index).all(|(_, it)| it.both_step())
    }

    /// Where the transaction, after `out`, read stale data again and tested it, before any of the
    /// conflicts at which it `acts`.
    pub(super) fn test_after(&self, out: usize, acts: &[bool]) -> Option<usize> {
        let conflicts = self.conflicts;
        let later = || (out + 1..conflicts.len()).filter(|it| conflicts[*it].is_incoming);
        let rereads = |index: usize| {
            let mut stale = conflicts[..index]
                .iter()
                .filter(|it| !it.is_incoming && !it.we_write());
            self.only_looks(index) && stale.any(|it| it.has_data_of(&conflicts[index]))
        };
        // A call that probes a table and then changes it has acted before its result is tested.
        let is_test = |index: &usize| {
            let place = self.places[*index];
            let is_alike = |it: &usize| self.places[*it].address == place.address;
            place.is_tested && rereads(*index) && !later().filter(is_alike).any(|it| acts[it])
        };
        later().take_while(|it| !acts[*it]).find(is_test)
    }

    /// Whether `test` let the transaction know of the change between `out` and `back`.
    pub(super) fn looks_again(&self, out: usize, test: usize, back: usize) -> bool {
        let (stale, closing) = (&self.conflicts[out], &self.conflicts[back]);
        if stale.we_write() {
            return false;
        } else if stale.object() != closing.object() {
            return true;
        } else if self.only_looks(back) {
            // An exchange writes whatever it finds.
            return !closing.ours.is_update || closing.ours.is_swap || !stale.ours.is_stored;
        }
        // What it writes back must come from a new read of the same variable.
        let is_reread = self.on_object_of(back).any(|(at, it)| {
            (test.min(out)..back).contains(&at) && it.is_incoming && !it.we_write()
        });
        test < back && (closing.ours.step.is_some() || is_reread && !stale.ours.is_stored)
    }

    /// Whether the transaction went back to the atomic variable of `out` and tested it, as a loop
    /// around a compare-and-swap does, before `back` did more than look.
    pub(super) fn retries(&self, out: usize, back: usize) -> bool {
        let stale = &self.conflicts[out];
        let is_read = !self.conflicts[back].we_write();
        let is_retry =
            |it: &Conflict| it.ours.is_tested_atomic() && it.ours.is_retried && !it.ours.is_unused;
        let is_again = |it: &Conflict| match stale.we_write() {
            // An atomic's location stands for its whole stack.
            false => {
                it.edge.to.location == stale.edge.from.location
                    || it.ours.is_swap && it.ours.call == stale.ours.call
                    || is_read && is_retry(it)
                    || is_retry(stale) && !it.we_write()
            }
            // To ignore what an update found, and to load the variable instead, is a bug.
            true => {
                is_retry(it)
                    || it.ours.is_tested_atomic()
                        && (stale.ours.is_tested_update() || it.ours.is_swap)
            }
        };
        let last = if is_read { usize::MAX } else { back };
        let mut between = self
            .on_object_of(out)
            .filter(|(at, _)| (out..=last).contains(at));
        stale.ours.is_atomic
            && between.any(|(_, it)| it.is_incoming && it.ours.is_tested && is_again(it))
    }

    /// Whether the variable that went stale at `out` is read again by a callee that decides for the
    /// transaction, and is left as it is.
    pub(super) fn has_callee_look_again(&self, out: usize) -> bool {
        let mut later = self
            .on_object_of(out)
            .filter(|(at, it)| *at > out && it.is_incoming);
        !self.conflicts[out].we_write()
            && later.clone().all(|(_, it)| !it.we_write())
            && later.any(|(at, _)| self.places[at].is_delegated)
    }

    /// Whether a library went back to what went stale at `out` with no conflict on the write that
    /// changed it. That write closed another cycle and left no edge, so a test would be unseen too.
    pub(super) fn may_have_looked_unseen(&self, out: usize) -> bool {
        let later = self
            .on_object_of(out)
            .filter(|(at, it)| *at > out && it.is_incoming);
        let mut later = later.map(|(_, it)| it).peekable();
        later.peek().is_some()
            && later.all(|it| {
                it.ours.is_in_library && !it.ours.is_atomic && kind(it.sites().1) == Kind::Read
            })
    }
}
