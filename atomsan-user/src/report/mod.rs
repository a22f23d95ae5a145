//! From violations to what the user reads.
//!
//! A [`Session`] turns the engine's violations into [`Finding`]s, prints each new one, and ends
//! with a [`Report`]. Every output format is a view of that report.

mod baseline;
mod console;
mod files;
mod finding;
mod html;
mod identity;
mod ledger;
mod model;
mod output;
mod sarif;
mod sentence;
mod session;
mod source;
mod summary;
mod suppressions;
mod text;

pub use console::{print_error, printable};
pub use files::{Destination, Owner, give_to_invoking_user, read_text};
pub use finding::{Edge, Finding, Op, Site, StackFrame};
pub use ledger::Handle;
pub use model::{Covered, Report, Verdict};
pub use sentence::{counted, list};
pub use session::Session;

/// A violation was found. ThreadSanitizer uses the same status.
pub const EXIT_VIOLATION: u8 = 66;
/// Nothing was found, but events were lost.
pub const EXIT_INCOMPLETE: u8 = 67;
/// atomsan could not do its job.
pub const EXIT_ERROR: u8 = 2;
