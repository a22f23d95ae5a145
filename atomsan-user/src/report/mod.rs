//! From violations to what the user reads.
//!
//! A [`Session`] turns the engine's violations into [`Finding`]s, prints each new one, and ends
//! with a [`Report`]. Every output format is a view of that report.

mod console;
mod files;
mod finding;
mod ledger;
mod model;
mod output;
mod sentence;
mod session;
mod source;
mod summary;
mod text;

pub use console::{print_error, printable};
pub use files::{Owner, give_to_invoking_user};
pub use finding::{Edge, Finding, Op, Site, StackFrame};
pub use ledger::Handle;
pub use model::{Covered, Report, Verdict};
pub use session::Session;

/// A violation was found. ThreadSanitizer uses the same status.
pub const EXIT_VIOLATION: u8 = 66;
/// Nothing was found, but events were lost.
pub const EXIT_INCOMPLETE: u8 = 67;
/// atomsan could not do its job.
pub const EXIT_ERROR: u8 = 2;
