//! Starting the program under test, and watching over it and its descendants.

mod child;
mod follower;
mod launch;
mod program;
mod ptrace_monitor;
mod resume_guard;
pub mod signals;

pub use child::Child;
pub use follower::{Follow, Observer};
pub use launch::{Launch, allow_many_files};
pub use program::Program;
pub use ptrace_monitor::PtraceMonitor;
