//! The analysis that runs the engine and reports its violations.

use atomsan_engine::{Action, Engine, Event, Label, Location, Site, Violation};
use hashbrown::HashMap;

use crate::names::Names;
use crate::report::{Handle, Reporter};

/// Locations may never repeat, so the cache of known cycles starts over at this size.
const MAX_KNOWN_CYCLES: usize = 1 << 14;

/// What the repeats of a violation have in common.
type Shape = (bool, Vec<(Action, Location, Option<Label>)>);

/// Checks one process.
pub struct Checker {
    engine: Engine,
    reporter: Reporter,
    /// Cycles that were reported already. Looking up a cycle's names costs far more than finding it.
    known: HashMap<Shape, Handle>,
    published_events: u64,
}

impl Checker {
    pub fn new(reporter: Reporter) -> Self {
        Self {
            engine: Engine::new(reporter.mode()),
            reporter,
            known: HashMap::new(),
            published_events: 0,
        }
    }

    /// Returns the violation that the event closes, for [`Self::report`].
    #[inline(always)]
    pub fn event(&mut self, event: Event) -> Option<Violation> {
        self.engine.process(event)
    }

    pub fn gap(&mut self) {
        self.engine.abandon();
    }

    pub fn engine(&self) -> &Engine {
        &self.engine
    }

    /// Brings the reporter's count of events up to date.
    pub fn publish(&mut self) {
        self.reporter
            .add_events(self.engine.events() - self.published_events);
        self.published_events = self.engine.events();
    }

    /// Hands the reporter this process's totals.
    pub fn finish(mut self, names: &mut dyn Names) {
        self.publish();
        for (label, coverage) in (0..).map(Label).zip(self.engine.coverage()) {
            if coverage.runs > 0 {
                let name = names.transaction(label);
                self.reporter
                    .add_coverage(&name, coverage.runs, coverage.overlapped);
            }
        }
    }

    /// Calls `before_report` unless the violation has been reported before.
    #[cold]
    #[inline(never)]
    pub fn report(
        &mut self,
        violation: Violation,
        names: &mut dyn Names,
        before_report: impl FnOnce(),
    ) {
        let shape = shape(&violation);
        if let Some(&handle) = self.known.get(&shape) {
            return self.reporter.repeat(handle, 1);
        }
        if self.known.len() == MAX_KNOWN_CYCLES {
            self.known.clear();
        }
        before_report();
        self.known
            .insert(shape, self.reporter.violation(&violation, names));
    }
}

fn shape(violation: &Violation) -> Shape {
    let sites = violation.cycle.iter().flat_map(|edge| [edge.from, edge.to]);
    let key = |site: Site| {
        (
            site.action,
            site.location,
            site.transaction.map(|it| it.label),
        )
    };
    (violation.blamed, sites.map(key).collect())
}
