//! The one way in for events. The tracer, the runtime's host and the trace readers each open a
//! [`Stream`] for a process, and every analysis reads that stream.

mod checker;
mod predict;
mod recent;

use std::process::{ExitCode, ExitStatus};

use anyhow::Result;
use atomsan_engine::{Engine, Event};

use self::checker::Checker;
pub use self::predict::Blame;
use self::predict::Predictor;
use crate::names::Names;
use crate::options::Options;
use crate::report::Reporter;
use crate::trace::{Recorder, Recording};

/// Reads the events of one process, in order. Dropping it ends the process.
trait Analysis: Send {
    fn event(&mut self, event: Event, names: &mut dyn Names);

    /// `lost` events are missing here.
    fn gap(&mut self, lost: u64);

    /// A violation is about to be shown. What led to it must survive, even if a kill comes next.
    fn flush(&mut self) {}
}

impl Analysis for Recorder {
    fn event(&mut self, event: Event, names: &mut dyn Names) {
        self.event(event, names);
    }

    fn gap(&mut self, lost: u64) {
        self.gap(lost);
    }

    fn flush(&mut self) {
        self.flush();
    }
}

/// The analyses that one command's options ask for. Clones feed the same report.
#[derive(Clone)]
pub struct Sink {
    reporter: Reporter,
    recording: Option<Recording>,
    prediction: Option<Blame>,
}

impl Sink {
    pub fn new(reporter: Reporter, options: &Options) -> Result<Self> {
        let recording = options
            .record
            .as_deref()
            .map(Recording::create)
            .transpose()?;
        if let Some(recording) = recording.clone() {
            reporter.subscribe(move |note| recording.note(note));
        }
        if options.sync_only {
            reporter.assume_no_races();
        }
        Ok(Self {
            reporter,
            recording,
            prediction: options.predict.then_some(Blame::Outermost),
        })
    }

    /// A sink for scopes that are only guesses, with the same recording. It predicts, and it blames
    /// the innermost scope around each gap. Its findings go to `reporter`, to be ranked.
    pub fn for_guesses(&self, reporter: Reporter) -> Self {
        Self {
            reporter,
            recording: self.recording.clone(),
            prediction: Some(Blame::Innermost),
        }
    }

    pub fn reporter(&self) -> &Reporter {
        &self.reporter
    }

    /// Whether a process that checks itself must send its events too.
    pub fn wants_events(&self) -> bool {
        self.wants_accesses() || self.prediction.is_some()
    }

    /// Whether those events must include its plain loads and stores.
    pub fn wants_accesses(&self) -> bool {
        self.recording.is_some()
    }

    /// Starts a process whose events are to be checked here.
    pub fn open(&self) -> Stream {
        Stream {
            checker: Some(Checker::new(self.reporter.clone())),
            ..self.open_checked()
        }
    }

    /// Starts a process that finds and reports its own violations.
    pub fn open_checked(&self) -> Stream {
        let recorder = self.recording.iter().map(Recording::recorder);
        Stream {
            reporter: self.reporter.clone(),
            checker: None,
            predictor: self.prediction.map(Predictor::new),
            analyses: recorder
                .map(|it| Box::new(it) as Box<dyn Analysis>)
                .collect(),
        }
    }

    /// [`Reporter::conclude`], and then ends the recording if the run got a verdict.
    pub fn conclude(&self, work: Result<Option<ExitStatus>>) -> Result<ExitCode> {
        let has_verdict = work.is_ok() || self.reporter.has_findings();
        let status = self.reporter.conclude(work);
        if has_verdict {
            self.recording.iter().try_for_each(Recording::finish)?;
        }
        status
    }
}

/// The events of one process. Their identifiers mean nothing in another stream.
pub struct Stream {
    reporter: Reporter,
    /// Kept apart from the other analyses, so that it is inlined into the loop of each source.
    checker: Option<Checker>,
    predictor: Option<Predictor>,
    analyses: Vec<Box<dyn Analysis>>,
}

impl Stream {
    #[inline(always)]
    pub fn event(&mut self, event: Event, names: &mut impl Names) {
        for analysis in &mut self.analyses {
            analysis.event(event, names);
        }
        if let Some(predictor) = &mut self.predictor {
            predictor.event(event, names);
        }
        if let Some(checker) = &mut self.checker
            && let Some(mut violation) = checker.event(event, names)
        {
            if let Some(predictor) = &self.predictor {
                predictor.assign_blame(&mut violation);
            }
            checker.report(violation, names, || flush(&mut self.analyses));
        }
    }

    /// Says when the next events happened, for a source that has a clock.
    #[inline]
    pub fn set_time(&mut self, nanoseconds: u64) {
        if let Some(predictor) = &mut self.predictor {
            predictor.time = nanoseconds;
        }
    }

    /// A violation that the process found itself is about to be shown.
    pub fn flush(&mut self) {
        flush(&mut self.analyses);
    }

    /// `lost` events are missing here, so every open transaction is dropped.
    pub fn gap(&mut self, lost: u64) {
        self.reporter.add_lost(lost);
        self.checker.iter_mut().for_each(Checker::gap);
        self.predictor.iter_mut().for_each(Predictor::gap);
        self.analyses.iter_mut().for_each(|it| it.gap(lost));
    }

    #[inline]
    pub fn engine(&self) -> Option<&Engine> {
        self.checker.as_ref().map(Checker::engine)
    }

    /// Brings the reporter's count of events up to date.
    pub fn publish(&mut self) {
        self.checker.iter_mut().for_each(Checker::publish);
    }

    /// Hands the reporter this process's totals and predictions.
    pub fn finish(mut self, names: &mut dyn Names) {
        if let Some(checker) = self.checker.take() {
            checker.finish(names);
        }
        self.finish_checked();
    }

    /// [`Self::finish`] for a process that has totals of its own.
    pub fn finish_checked(self) {
        if let Some(predictor) = self.predictor {
            predictor.finish(&self.reporter);
        }
    }
}

fn flush(analyses: &mut [Box<dyn Analysis>]) {
    analyses.iter_mut().for_each(|analysis| analysis.flush());
}
