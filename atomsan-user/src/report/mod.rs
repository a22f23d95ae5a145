//! From violations to what the user reads.
//!
//! A [`Reporter`] turns the engine's violations into [`Finding`]s, prints each new one, and ends
//! with a [`Report`]. Every output format is a view of that report.

mod artifact;
mod baseline;
mod console;

mod finding;
mod html;
mod identity;
mod model;
mod output;
mod possible;
mod ranking;
mod reporter;
mod results;
mod sarif;
mod sentence;
mod short_names;
mod source;
mod summary;
mod suppressions;
#[cfg(test)]
mod tests;
mod text;

pub use console::{check_stdout, print_error, printable};

pub use finding::{Edge, Evidence, Failure, Finding, Miss, Site, StackFrame, harm};
pub use model::{Covered, Note, Report, Verdict};
pub use reporter::Reporter;
pub use results::Handle;
pub use sentence::{counted, grouped, list};

/// A violation was found. ThreadSanitizer uses the same status.
pub const EXIT_VIOLATION: u8 = 66;
/// Nothing was found, but events were lost.
pub const EXIT_INCOMPLETE: u8 = 67;
/// atomsan could not do its job.
pub const EXIT_ERROR: u8 = 2;
