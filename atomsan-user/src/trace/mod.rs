//! Trace files: reading STD, RapidBin, RoadRunner and atomsan's own recordings, and writing those.
//!
//! Every reader streams into a [`Visitor`], and none keeps the events that it has passed on.

mod error;
mod input;
mod labels;
mod progress;
mod rapidbin;
mod recording;
mod selection;
mod text;
mod well_formed;

use std::io::Read;

use atomsan_engine::Event;

use crate::names::Names;
use crate::report::Note;
pub use error::{Position, Problem, TraceError};
use input::Content;
pub use progress::Progress;
pub use recording::{Recorder, Recording};
pub use selection::{Filter, Selection};

/// Takes what a reader finds. Only a recording can hold more than one process, or a gap.
pub trait Visitor {
    /// The visitor's state for one process, whose identifiers mean nothing in another.
    type Process;

    /// Called first if the trace is a recording, and so has been through a config already.
    fn found_recording(&mut self) {}

    fn start(&mut self) -> Self::Process;

    /// An error stops the reader, which adds the position.
    fn event(
        &mut self,
        process: &mut Self::Process,
        event: Event,
        names: &mut impl Names,
    ) -> Result<(), Problem>;

    /// `lost` events are missing here.
    fn gap(&mut self, _process: &mut Self::Process, _lost: u64) {}

    /// Called for every process that was started, even after an error.
    fn end(&mut self, _process: Self::Process, _names: &mut impl Names) {}

    fn note(&mut self, _note: Note) {}
}

/// Reads a whole trace, whose compression, encoding and format are told from its content.
pub fn read(source: impl Read, visitor: &mut impl Visitor) -> Result<(), TraceError> {
    let (content, bytes) = input::open(source).map_err(|problem| problem.at(Position::Byte(0)))?;
    match content {
        Content::Text => text::read(bytes, visitor),
        Content::RapidBin => rapidbin::read(bytes, visitor),
        Content::Recording => {
            visitor.found_recording();
            recording::read(bytes, visitor)
        }
    }
}

#[cfg(test)]
fn seeded(cases: u32) -> proptest::test_runner::Config {
    use proptest::test_runner::{Config, RngSeed};
    Config {
        cases,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    }
}
