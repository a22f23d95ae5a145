//! The model of synchronisation, which the runtime, the tracer, `infer` and trace files all use.
//!
//! `calls` is the one table of what each known function means, and `rules` is the one copy of
//! what such a call does to its thread's events. `context` says whether an event is inside a
//! library, and `library` has the rules for those that are.

mod calls;
mod context;
mod library;
mod rules;

pub use self::calls::{
    CALLS, Call, LockKind, Meaning, is_allocator, is_operator_delete, is_operator_new, meaning_of,
};
pub use self::context::{Code, Context, Convention, code_flag, mix};
pub use self::library::{LibraryRules, LibraryState, Touch};
pub use self::rules::{HeldBack, Policy, Rules, SyncState, has_acquired};
