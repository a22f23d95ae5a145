//! Streaming atomicity checking: events in, violations out. No I/O and no operating system.
//!
//! The algorithm is AtomSanitizer, from Tunç, Dong and Pavlogiannis, "Fast Atomicity Monitoring"
//! (PLDI 2026). [`Engine`] checks a totally ordered trace. [`concurrent`] is the same conflict
//! graph for threads that check themselves as they run. The `clock` module holds the rules that
//! both follow, and says where they depart from the paper.
//!
//! ```
//! use atomsan_engine::{Engine, Event, Label, Location, Mode, ObjectId, Op, ThreadId};
//!
//! let balance = ObjectId(0);
//! let trace = [
//!     (1, Op::Begin(Label(0))),
//!     (1, Op::Read(balance)),
//!     (2, Op::Write(balance)),
//!     (1, Op::Write(balance)),
//! ];
//! let mut engine = Engine::new(Mode::Serializability);
//! let violation = trace.into_iter().find_map(|(thread, op)| {
//!     engine.process(Event { thread: ThreadId(thread), op, location: Location(0) })
//! });
//! assert_eq!(violation.unwrap().closing().event, Some(4));
//! ```

#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;
#[cfg(test)]
extern crate std;

mod clock;
mod clock_index;
pub mod concurrent;
mod deprecated;
mod duplicates;
mod event;
mod kind;
#[cfg(feature = "oracle")]
pub mod oracle;
mod sequential;
mod violation;

#[allow(deprecated)]
pub use deprecated::Echoes;
pub use duplicates::Duplicates;
pub use event::{Event, Label, Location, Mode, ObjectId, Op, ThreadId};
pub use kind::Kind;
pub use sequential::{Coverage, Engine};
pub use violation::{Action, Edge, Site, Transaction, Violation};
