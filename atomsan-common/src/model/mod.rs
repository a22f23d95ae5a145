//! The model of synchronisation, which the runtime, the tracer, `infer` and trace files all use.
//!
//! `calls` is the one table of what each known function means, and `rules` is the one copy of
//! what such a call does to its thread's events.

mod calls;
mod rules;

pub use self::calls::{CALLS, Call, LockKind, Meaning, is_allocator, meaning_of};
pub use self::rules::{HeldBack, Policy, Rules, SyncState, has_acquired};
