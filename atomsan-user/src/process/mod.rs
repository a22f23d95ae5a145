//! Starting the program under test, and watching over it and its descendants.

mod child;
mod follower;
mod launch;
mod lifeline;
mod program;
pub mod signals;

pub use child::Child;
pub use follower::{Follow, Observer};
pub use launch::Launch;
pub use program::Program;
