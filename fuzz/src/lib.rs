//! What every target does with its bytes: reads them, checks them and names all that it finds.

use std::io::{self, Read};

use atomsan::names::Names;
use atomsan::trace::{self, Problem, TraceError, Visitor};
use atomsan_engine::{Action, Engine, Event, Mode};

/// A few compressed bytes can rightly stand for minutes of work.
const MAX_EVENTS: u64 = 2000;

/// Any error is fine, but it must not depend on how a pipe cuts the bytes.
pub fn check(bytes: &[u8]) {
    let (whole, whole_result) = read(bytes);
    let (pieces, pieces_result) = read(Trickle(bytes));
    assert_eq!(whole_result.is_ok(), pieces_result.is_ok());
    if whole_result.is_ok() {
        assert_eq!(whole, pieces);
    }
}

fn read(source: impl Read) -> (Vec<Event>, Result<(), TraceError>) {
    let mut visitor = Everything(Vec::new());
    let result = trace::read(source, &mut visitor);
    (visitor.0, result)
}

struct Trickle<'a>(&'a [u8]);

impl Read for Trickle<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = buffer.len().min(1 + self.0.len() % 5);
        self.0.read(&mut buffer[..len])
    }
}

struct Everything(Vec<Event>);

impl Visitor for Everything {
    type Process = Engine;

    fn start(&mut self) -> Engine {
        Engine::new(Mode::Serializability)
    }

    fn event(
        &mut self,
        engine: &mut Engine,
        event: Event,
        names: &mut impl Names,
    ) -> Result<(), Problem> {
        if engine.events() == MAX_EVENTS {
            return Err(Problem::Stopped);
        }
        self.0.push(event);
        names.thread(event.thread);
        names.stack(event.location);
        if let Some(violation) = engine.process(event) {
            for site in violation.cycle.iter().flat_map(|edge| [edge.from, edge.to]) {
                if let Some(transaction) = site.transaction {
                    names.transaction(transaction.label);
                }
                if let Action::Read(it) | Action::Write(it) | Action::Acquire(it) = site.action {
                    names.object(it, site.location);
                }
            }
        }
        Ok(())
    }

    fn gap(&mut self, engine: &mut Engine, _lost: u64) {
        engine.abandon();
    }
}
