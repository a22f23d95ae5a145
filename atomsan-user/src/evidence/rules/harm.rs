//! Telling a sign of harm from the ordinary ways in which threads pass data to each other.

use super::{Conflict, Interruption, Kind, kind};

impl Conflict {
    /// Whether `later` is the same atomic operation on the same variable, in another turn of a loop.
    fn is_repeated_by(&self, later: &Self) -> bool {
        let [first, second] = [self, later].map(|it| (it.sites().0.location, it.object()));
        self.ours.is_atomic && first == second
    }

    /// Whether it is on an atomic variable, and one of the two threads tests what it found there.
    fn is_signal(&self) -> bool {
        self.ours.is_tested_update() || self.ours.is_atomic && self.theirs.is_tested_atomic()
    }
}

impl Interruption<'_> {
    /// Whether a pair shows more than that threads pass data to each other.
    pub(super) fn shows_harm(&self, out: usize, back: usize) -> bool {
        let (opening, closing) = (&self.conflicts[out], &self.conflicts[back]);
        // A test may yet follow a read, and a step may yet be taken back.
        if !self.is_over && (self.only_looks(back) || opening.ours.step.is_some()) {
            return false;
        }
        match (opening.we_write(), closing.we_write()) {
            (true, true) if opening.ours.step.is_some() && opening.is_repeated_by(closing) => false,
            (true, true) => !self.is_protocol(opening, closing),
            (false, _) if self.may_have_looked_unseen(out) => false,
            (false, false) if opening.is_repeated_by(closing) => false,
            _ if opening.object() == closing.object() => true,
            // Whoever reads what the transaction wrote is meant to, and may answer.
            (true, false) => kind(opening.sites().1) == Kind::Write && !opening.ours.is_update,
            // Memory that the other call has made had no earlier state to go with the stale value.
            (false, false) if closing.theirs.is_in_new_block && !opening.theirs.is_in_new_block => {
                false
            }
            // What a new test of an atomic leads to does not rest on the stale value.
            (false, false) => {
                let mut since = self.conflicts[out..=back]
                    .iter()
                    .filter(|it| it.is_incoming);
                !since.any(|it| it.ours.is_tested_atomic())
            }
            (false, true) => !closing.ours.is_tested_update(),
        }
    }

    /// Whether two writes are steps of a lock-free protocol. Threads that test their atomics expect
    /// to meet each other's unfinished work.
    fn is_protocol(&self, opening: &Conflict, closing: &Conflict) -> bool {
        let thread = closing.sites().1.thread;
        let they_test =
            |it: &Conflict| it.sites().1.thread == thread && it.theirs.is_tested_atomic();
        let ends = [opening, closing];
        ends.iter().all(|it| it.is_signal())
            && ends.iter().any(|it| it.ours.is_tested_update())
            && self.conflicts.iter().any(they_test)
    }
}
