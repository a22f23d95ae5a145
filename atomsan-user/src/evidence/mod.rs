//! How much speaks for a violation's being a bug.
//!
//! A cycle says that a transaction was interrupted, and mostly shows nothing but locks. The
//! conflicts on data around it say whether that did harm. A source collects them for one run of one
//! transaction, `code` reads what the program does with each value, and `rules` weighs them.

mod code;
mod rules;

use atomsan_engine::{Edge, Label, Violation};

pub use self::code::Code;
pub use self::rules::Interruption;
use crate::names::Names;
use crate::report::{Evidence, Finding};

/// What the program does at one access. The default is what is assumed without machine code.
#[derive(Clone, Copy, Debug, Default)]
pub struct Behaviour {
    /// Set if it is part of adding to the variable in one go, to the sign of what is added.
    pub step: Option<i8>,
    /// Whether a branch depends on the value that was read.
    pub is_tested: bool,
    /// Whether that value is stored somewhere, other than by the step.
    pub is_stored: bool,
    /// Whether it serves for nothing but the step and tests.
    pub is_unused: bool,
    pub is_atomic: bool,
    /// Whether it fills memory that the same call has allocated, and has yet to share.
    pub is_initialisation: bool,
    /// Whether it writes to memory that the same call has allocated, and may have shared since.
    pub is_in_new_block: bool,
    /// Whether it is a compare-and-swap, which looks at the value as it writes.
    pub is_swap: bool,
    /// Whether it is an atomic operation that both reads and writes.
    pub is_update: bool,
    /// Whether it is an atomic operation in a loop around a compare-and-swap.
    pub is_retried: bool,
    /// The same for the atomic operations of one call, as far as their stacks tell.
    pub call: u64,
    pub is_free: bool,
    pub is_in_library: bool,
    /// Whether a library makes it to give a container more room, which changes none of its contents.
    pub is_growth: bool,
    /// Whether it is an atomic operation of a lock or of a library. The value that may be tested is
    /// then the result of the user's call.
    pub is_internal: bool,
}

/// A conflict between a transaction and another thread.
#[derive(Clone, Debug)]
pub struct Conflict {
    pub edge: Edge,
    /// Whether the edge enters the transaction, which closes a cycle.
    pub is_incoming: bool,
    /// Of the transaction's own access.
    pub ours: Behaviour,
    pub theirs: Behaviour,
}

/// Where in the blamed function an access was made, directly or by a call.
#[derive(Clone, Copy, Debug, Default)]
pub struct Place {
    pub address: u64,
    /// Whether the function branches on the value that was read, or on the call's result.
    pub is_tested: bool,
    /// Whether it leaves that to another of the user's functions, and returns what that one returns.
    pub is_delegated: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Judgement {
    pub evidence: Evidence,
    pub reason: Option<&'static str>,
    /// See [`Finding::is_at_counter`].
    pub is_at_counter: bool,
    /// The cycle that shows it, with the index of the conflict that closes it.
    pub cycle: Option<(Vec<Edge>, usize)>,
}

impl Judgement {
    /// The finding for a cycle on data, which was in no violation of `function`.
    pub fn finding(&self, function: Label, names: &mut dyn Names) -> Option<Finding> {
        let mut cycle = self.cycle.clone()?.0;
        let last = cycle.len() - 1;
        cycle[last].to.transaction.as_mut()?.label = function;
        cycle[0].from.transaction = cycle[last].to.transaction;
        Some(self.label(Finding::new(
            &Violation {
                cycle,
                blamed: true,
            },
            names,
        )))
    }

    /// `finding` with this evidence. It keeps its identity, whichever cycle it now shows.
    pub fn apply(
        &self,
        finding: &Finding,
        violation: &Violation,
        names: &mut dyn Names,
    ) -> Finding {
        let function = violation.closing().transaction.map(|it| it.label);
        let shown = function.and_then(|function| self.finding(function, names));
        self.label(match shown {
            Some(shown) => finding.showing(shown),
            None => finding.clone(),
        })
    }

    fn label(&self, finding: Finding) -> Finding {
        Finding {
            evidence: self.evidence,
            reason: self.reason.map(String::from),
            is_at_counter: self.is_at_counter,
            ..finding
        }
    }
}
