//! The analysis that runs the engine and reports its violations.

use atomsan_engine::{Action, Engine, Event, Label, Location, Op, Site, Violation};
use hashbrown::HashMap;

use super::recent::{LOOKAHEAD, Recent};
use crate::names::Names;
use crate::report::{Evidence, Finding, Handle, Reporter};

/// Locations may never repeat, so the cache of known cycles starts over at this size.
const MAX_KNOWN_CYCLES: usize = 1 << 14;
/// In how many of a cycle's repeats its data is looked for.
const SEARCHES_PER_CYCLE: u32 = 32;
/// Searches may read this many events, and one more for every few in the stream.
const FREE_SEARCHING: u64 = 1 << 20;
const MAX_SEARCHES: usize = 16;

/// What the repeats of a violation have in common.
type Shape = (bool, Vec<(Action, Location, Option<Label>)>);

/// Checks one process.
pub struct Checker {
    engine: Engine,
    reporter: Reporter,
    /// Cycles that were reported already. Looking up a cycle's names costs far more than finding it.
    /// Each has the number of searches that it may still get.
    known: HashMap<Shape, (Handle, u32)>,
    published_events: u64,
    recent: Recent,
    /// The cycles of locks whose transactions have yet to show whether data went stale.
    searches: Vec<(Violation, Handle)>,
    searched_events: u64,
}

impl Checker {
    pub fn new(reporter: Reporter) -> Self {
        Self {
            engine: Engine::new(reporter.mode()),
            reporter,
            known: HashMap::new(),
            published_events: 0,
            recent: Recent::new(),
            searches: Vec::new(),
            searched_events: 0,
        }
    }

    /// Returns the violation that the event closes, for [`Self::report`].
    #[inline(always)]
    pub fn event(&mut self, event: Event, names: &mut dyn Names) -> Option<Violation> {
        let violation = self.engine.process(event);
        self.recent.keep(self.engine.events(), event);
        if !self.searches.is_empty() {
            self.search(Some(event), names);
        }
        violation
    }

    /// Looks for the data of each cycle whose transaction has ended with `event`, or has gone on for
    /// long. With no event, the stream has ended.
    #[cold]
    #[inline(never)]
    fn search(&mut self, event: Option<Event>, names: &mut dyn Names) {
        let (engine, latest) = (&self.engine, self.engine.events());
        let is_due = |(violation, _): &mut (Violation, Handle)| {
            let closing = violation.closing();
            let ends = |it: Event| {
                it.thread == closing.thread && (it.op == Op::Split || engine.depth(it.thread) == 0)
            };
            event.is_none_or(ends) || closing.event.is_none_or(|it| latest - it >= LOOKAHEAD)
        };
        for (violation, handle) in self.searches.extract_if(.., is_due) {
            self.searched_events += Recent::span(&violation, latest).count() as u64;
            let judgement = self.recent.judge(&violation, latest);
            let function = violation.closing().transaction.map(|it| it.label);
            if let Some(on_data) = function.and_then(|it| judgement.finding(it, names)) {
                self.reporter.add_data(handle, &on_data);
                self.known
                    .entry(shape(&violation))
                    .and_modify(|known| known.1 = 0);
            }
            self.reporter.print_deferred();
        }
    }

    pub fn gap(&mut self) {
        self.engine.abandon();
        self.searches.clear();
        self.reporter.print_deferred();
    }

    pub fn engine(&self) -> &Engine {
        &self.engine
    }

    /// Brings the reporter's count of events up to date.
    pub fn publish(&mut self) {
        self.reporter
            .add_events(self.engine.events() - self.published_events);
        self.published_events = self.engine.events();
        // A live process may never end the transaction that a search waits for.
        self.reporter.print_deferred();
    }

    /// Hands the reporter this process's totals.
    pub fn finish(mut self, names: &mut dyn Names) {
        self.search(None, names);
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
        if self.known.len() == MAX_KNOWN_CYCLES && !self.known.contains_key(&shape) {
            self.known.clear();
        }
        let can_search = self.searches.len() < MAX_SEARCHES
            && self.searched_events < FREE_SEARCHING + self.engine.events() / 8;
        let known = self
            .known
            .entry(shape)
            .and_modify(|(handle, _)| self.reporter.repeat(*handle, 1));
        let (handle, searches) = known.or_insert_with(|| {
            before_report();
            let finding = Finding::new(&violation, names);
            match finding.evidence {
                Evidence::Locks if can_search => {
                    (self.reporter.add_deferring(finding), SEARCHES_PER_CYCLE)
                }
                _ => (self.reporter.add(finding), 0),
            }
        });
        if can_search && *searches > 0 {
            *searches -= 1;
            self.searches.push((violation, *handle));
        }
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
