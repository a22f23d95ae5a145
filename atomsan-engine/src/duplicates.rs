//! Keeps one interruption of a transaction from being reported several times.

use crate::{Action, ObjectId};

/// Filters out the cycles that merely repeat the one a transaction has just closed.
///
/// A transaction that retakes a lock after an intruder closes a cycle at the lock, and again at
/// each variable the intruder touched under it. One that rereads a changed variable closes
/// another when it writes it. Start each transaction with the default value.
#[derive(Clone, Copy, Debug, Default)]
pub struct Duplicates {
    lock: Option<ObjectId>,
    variable: Option<ObjectId>,
}

impl Duplicates {
    /// Whether a cycle closed by `action` deserves a report. The first always does.
    pub fn is_new(&mut self, action: Action) -> bool {
        if self.lock.is_some() {
            return false;
        }
        match action {
            Action::Acquire(lock) | Action::AcquireShared(lock) => self.lock = Some(lock),
            Action::Read(variable) | Action::Write(variable) => {
                return self.variable.replace(variable) != Some(variable);
            }
            _ => {}
        }
        true
    }

    /// Call after each release, once any cycle that it closed has been judged.
    #[inline]
    pub fn released(&mut self, lock: ObjectId) {
        if self.lock == Some(lock) {
            self.lock = None;
        }
    }
}
