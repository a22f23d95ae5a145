//! The one path from ordered events to the engine, the recording and the report.

use atomsan_engine::{Action, Engine, Event, Label, Location, Site, Violation};
use hashbrown::HashMap;

use crate::names::Names;
use crate::report::{Handle, Session};
use crate::trace::Recorder;

/// Locations may never repeat, so the cache of known cycles starts over at this size.
const MAX_KNOWN_CYCLES: usize = 1 << 14;

/// What the repeats of a violation have in common.
type Shape = (bool, Vec<(Action, Location, Option<Label>)>);

/// Checks one process.
pub struct Checker {
    engine: Engine,
    session: Session,
    recorder: Option<Recorder>,
    /// Spares naming a repeat, which costs far more than finding it.
    known: HashMap<Shape, Handle>,
    published_events: u64,
}

impl Checker {
    pub fn new(session: Session) -> Self {
        Self {
            engine: Engine::new(session.mode()),
            recorder: session.recorder(),
            session,
            known: HashMap::new(),
            published_events: 0,
        }
    }

    #[inline(always)]
    pub fn event(&mut self, event: Event, names: &mut impl Names) {
        if let Some(recorder) = &mut self.recorder {
            recorder.event(event, names);
        }
        if let Some(violation) = self.engine.process(event) {
            self.report(violation, names);
        }
    }

    /// `lost` events are missing here, so every open transaction is dropped.
    pub fn gap(&mut self, lost: u64) {
        self.engine.abandon();
        self.session.add_lost(lost);
        if let Some(recorder) = &mut self.recorder {
            recorder.gap(lost);
        }
    }

    /// Whether `--halt-on-first` has its violation, from this process or another.
    #[inline]
    pub fn halted(&self) -> bool {
        self.session.should_halt()
    }

    pub fn engine(&self) -> &Engine {
        &self.engine
    }

    /// Brings the session's count of events up to date.
    pub fn publish(&mut self) {
        self.session
            .add_events(self.engine.events() - self.published_events);
        self.published_events = self.engine.events();
    }

    /// Hands the session this process's totals.
    pub fn finish(mut self, names: &mut impl Names) {
        self.publish();
        for (label, coverage) in (0..).map(Label).zip(self.engine.coverage()) {
            if coverage.runs > 0 {
                let name = names.transaction(label);
                self.session
                    .add_coverage(&name, coverage.runs, coverage.overlapped);
            }
        }
    }

    #[cold]
    #[inline(never)]
    fn report(&mut self, violation: Violation, names: &mut dyn Names) {
        let shape = shape(&violation);
        if let Some(&handle) = self.known.get(&shape) {
            return self.session.repeat(handle, 1);
        }
        if self.known.len() == MAX_KNOWN_CYCLES {
            self.known.clear();
        }
        // What the user has seen must be in the recording, even if a kill comes next.
        if let Some(recorder) = &mut self.recorder {
            recorder.flush();
        }
        self.known
            .insert(shape, self.session.violation(&violation, names));
    }
}

fn shape(violation: &Violation) -> Shape {
    let sites = violation.cycle.iter().flat_map(|edge| [edge.from, edge.to]);
    let essence = |site: Site| {
        (
            site.action,
            site.location,
            site.transaction.map(|it| it.label),
        )
    };
    (violation.blamed, sites.map(essence).collect())
}
