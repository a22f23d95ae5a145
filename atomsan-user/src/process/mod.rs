//! Starting the program under test, and watching over it and its descendants.

mod child;
mod exit_watch;
mod follower;
mod launch;
mod program;
mod ptrace_monitor;
mod resume_guard;
pub mod signals;

pub use child::Child;
pub use exit_watch::ExitWatch;
pub use follower::{Follow, Observer, shares_memory};
pub use launch::{Launch, allow_many_files};
pub use program::Program;
pub use ptrace_monitor::PtraceMonitor;
