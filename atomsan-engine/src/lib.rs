//! Streaming atomicity checking.

#![no_std]

extern crate alloc;

mod event;
mod violation;

pub use event::{Event, Label, Location, Mode, ObjectId, Op, ThreadId};
pub use violation::{Action, Edge, Site, Transaction, Violation};
