//! The tracer as `atomsan run` uses it. An instrumented program does not need it, and a script
//! that starts only instrumented programs can do without the privileges to load it.

use anyhow::{Error, Result};

use super::{Refinement, Tracer, kernel};
use crate::config::Resolver;
use crate::imports::starts_programs;
use crate::options::Options;
use crate::process::Observer;
use crate::sink::Sink;
use crate::symbols::Module;

pub enum OptionalTracer {
    /// The program is instrumented, so its runtime checks it.
    NotNeeded,
    Tracing(Box<Tracer>),
    /// The tracer could not start. That is an error only if nothing instrumented runs.
    Unavailable(Error),
}

impl OptionalTracer {
    /// `program` is `None` for a script.
    pub fn new(
        program: Option<&Module>,
        resolver: &Resolver,
        options: &Options,
        sink: &Sink,
        refinement: Option<Refinement>,
    ) -> Result<Self> {
        if program.is_some_and(Module::is_instrumented) {
            return Ok(Self::NotNeeded);
        }
        kernel::ring_bytes(options.buffer_size)?;
        match Tracer::start(resolver.clone(), options, sink.clone(), refinement) {
            Ok(tracer) => Ok(Self::Tracing(tracer.into())),
            Err(error) if program.is_none_or(starts_programs) => Ok(Self::Unavailable(error)),
            Err(error) => Err(error),
        }
    }

    pub fn observer(&self) -> Option<Box<dyn Observer>> {
        match self {
            Self::Tracing(tracer) => Some(tracer.observer()),
            _ => None,
        }
    }

    /// Call this often. Returns `false` once [`Self::finish`] is sure to fail.
    pub fn poll(&mut self) -> bool {
        match self {
            Self::Tracing(tracer) => tracer.poll(),
            _ => true,
        }
    }

    /// `served` is how many processes the runtime checked. Returns how many were checked in all.
    pub fn finish(self, served: usize) -> Result<usize> {
        match self {
            Self::Tracing(tracer) => Ok(tracer.finish(served)?.probed + served),
            Self::Unavailable(error) if served == 0 => Err(error),
            _ => Ok(served),
        }
    }
}
