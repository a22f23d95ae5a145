//! The one place where every source of events sends what it found.

use std::process::{ExitCode, ExitStatus};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use anyhow::Result;
use atomsan_engine::{Mode, Violation};
use indicatif::ProgressBar;

use super::console::{CAUTION, Console, Stream, printable_lines};
use super::ledger::{Handle, Ledger};
use super::output::Outputs;
use super::text::Text;
use super::{Finding, Report, summary};
use crate::cli::Options;
use crate::names::Names;
use crate::trace::{Recorder, Recording};

/// More would bury the first ones, which matter most.
const MAX_PRINTED: usize = 100;

/// Collects one command's results. Clones share them, across threads too.
#[derive(Clone)]
pub struct Session(Arc<Shared>);

struct Shared {
    /// Where violations and the summary go. `None` keeps them to [`Session::report`].
    stream: Option<Stream>,
    mode: Mode,
    halt_on_first: bool,
    halt: AtomicBool,
    outputs: Mutex<Outputs>,
    recording: Option<Recording>,
    ledger: Mutex<Ledger>,
    console: Mutex<Console>,
}

/// A thread that panicked must not take the violations found so far with it.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Session {
    /// Reports on standard error. Fails now if a file named in `options` would fail later.
    pub fn new(options: &Options) -> Result<Self> {
        Self::create(options, Some(Stream::Stderr))
    }

    /// Reports on standard output, for a command with no program to share it with.
    pub fn on_stdout(options: &Options) -> Result<Self> {
        Self::create(options, Some(Stream::Stdout))
    }

    /// Prints nothing, for a run whose results go into another session.
    pub fn quiet(options: &Options) -> Result<Self> {
        Self::create(options, None)
    }

    fn create(options: &Options, stream: Option<Stream>) -> Result<Self> {
        Ok(Self(Arc::new(Shared {
            stream,
            mode: options.mode,
            halt_on_first: options.halt_on_first,
            halt: AtomicBool::new(false),
            outputs: Mutex::new(Outputs::check(&options.output)?),
            ledger: Mutex::new(Ledger::new(options)?),
            console: Mutex::default(),
            recording: options
                .record
                .as_deref()
                .map(Recording::create)
                .transpose()?,
        })))
    }

    pub fn mode(&self) -> Mode {
        self.0.mode
    }

    /// Starts recording one more process, if `--record` was given.
    pub fn recorder(&self) -> Option<Recorder> {
        self.0.recording.as_ref().map(Recording::recorder)
    }

    /// Counts a violation once, and prints it if it is new.
    pub fn violation(&self, violation: &Violation, names: &mut dyn Names) -> Handle {
        self.add(Finding::new(violation, names))
    }

    /// [`Self::violation`] for one that has its names already, and its own count.
    pub fn add(&self, finding: Finding) -> Handle {
        let mut ledger = lock(&self.0.ledger);
        let before = ledger.violations.len();
        let handle = ledger.add(finding);
        if let Some(finding) = ledger.violations.get(before) {
            let (number, mut outputs) = (before + 1, lock(&self.0.outputs));
            if outputs.save_is_due(number) {
                outputs.save(|| ledger.report());
            }
            self.announce(number, finding);
            self.0.halt.store(self.0.halt_on_first, Relaxed);
        }
        handle
    }

    fn announce(&self, number: usize, finding: &Finding) {
        if number <= MAX_PRINTED {
            self.print(&Text { number, finding }.to_string());
        } else if number == MAX_PRINTED + 1 {
            self.print(
                "Further violations are only counted here. --output report.html has them all.\n\n",
            );
        }
    }

    /// Counts `times` more of a violation.
    pub fn repeat(&self, handle: Handle, times: u64) {
        lock(&self.0.ledger).repeat(handle, times);
    }

    /// Whether `--halt-on-first` has its violation. One relaxed load.
    pub fn should_halt(&self) -> bool {
        self.0.halt.load(Relaxed)
    }

    /// The number of distinct violations that count towards the verdict.
    pub fn violations(&self) -> usize {
        lock(&self.0.ledger).violations.len()
    }

    /// Prints a warning the first time, and keeps it for the report files.
    pub fn warn(&self, text: impl Into<String>) {
        let text = text.into();
        self.0.recording.iter().for_each(|it| it.warn(&text));
        self.warn_unrecorded(text);
    }

    fn warn_unrecorded(&self, text: String) {
        let line = format!("{CAUTION}warning:{CAUTION:#} {}\n", printable_lines(&text));
        if push_new(&mut lock(&self.0.ledger).warnings, text) && self.0.stream.is_some() {
            lock(&self.0.console).print(Stream::Stderr, &line);
        }
    }

    /// Prints a line on standard error as it is, such as `attached ...`.
    pub fn note(&self, text: impl AsRef<str>) {
        lock(&self.0.console).print(Stream::Stderr, &(printable_lines(text.as_ref()) + "\n"));
    }

    pub fn add_events(&self, events: u64) {
        let mut ledger = lock(&self.0.ledger);
        ledger.events = ledger.events.saturating_add(events);
    }

    /// Any lost event rules out the verdict `serializable`.
    pub fn add_lost(&self, events: u64) {
        let mut ledger = lock(&self.0.ledger);
        ledger.lost_events = ledger.lost_events.saturating_add(events);
    }

    /// Rules out the verdict `serializable`. The summary gives the reason.
    pub fn incomplete(&self, reason: impl Into<String>) {
        let reason = reason.into();
        self.0
            .recording
            .iter()
            .for_each(|it| it.incomplete(&reason));
        push_new(&mut lock(&self.0.ledger).incomplete, reason);
    }

    /// Adds to a transaction's totals. One that ends with no runs is named in the summary.
    pub fn add_coverage(&self, name: &str, runs: u64, overlapped: u64) {
        self.0.recording.iter().for_each(|it| it.declare(name));
        let mut ledger = lock(&self.0.ledger);
        let covered = ledger.coverage.entry(name.to_owned()).or_default();
        covered.transaction = name.to_owned();
        covered.runs += runs;
        covered.overlapped += overlapped;
    }

    /// Takes over all of another session's results but its violations and what never ran.
    pub fn absorb(&self, report: &Report) {
        self.add_events(report.events);
        self.add_lost(report.lost_events);
        report.warnings.iter().for_each(|text| self.warn(text));
        report
            .incomplete
            .iter()
            .for_each(|reason| self.incomplete(reason));
        for covered in report.coverage.iter().filter(|covered| covered.runs > 0) {
            self.add_coverage(&covered.transaction, covered.runs, covered.overlapped);
        }
    }

    /// Shows or replaces the live status line, on a terminal only.
    pub fn status(&self, line: impl AsRef<str>) {
        lock(&self.0.console).status(line.as_ref());
    }

    /// Keeps reports from being drawn over by `bar`, and clears it at the end.
    pub fn set_progress_bar(&self, bar: ProgressBar) {
        lock(&self.0.console).set_bar(Some(bar));
    }

    /// The results so far.
    pub fn report(&self) -> Report {
        lock(&self.0.ledger).report()
    }

    /// Prints the summary, writes every `--output` and gives atomsan's exit status.
    ///
    /// `program` is how the program ended, if atomsan started it and did not stop it.
    pub fn finish(&self, program: Option<ExitStatus>) -> Result<ExitCode> {
        lock(&self.0.console).set_bar(None);
        // A replay draws this conclusion for itself.
        if let Some(warning) = summary::unchecked(&self.report()) {
            self.warn_unrecorded(warning);
        }
        let report = self.report();
        // A program that was halted did not fail by itself.
        let program = program.filter(|_| !self.should_halt());
        self.print(&summary::render(&report, program));
        let written = lock(&self.0.outputs).finish(&report);
        self.0.recording.iter().try_for_each(Recording::finish)?;
        written.map(|()| report.exit_status(program).into())
    }

    /// [`Self::finish`] for work that may have failed. What was found before an error still gets
    /// its summary and its files.
    pub fn conclude(&self, work: Result<Option<ExitStatus>>) -> Result<ExitCode> {
        match work {
            Ok(program) => self.finish(program),
            Err(error) if self.violations() > 0 => {
                self.incomplete("checking ended with an error");
                self.finish(None).and(Err(error))
            }
            Err(error) => {
                lock(&self.0.console).set_bar(None);
                Err(error)
            }
        }
    }

    fn print(&self, styled: &str) {
        if let Some(stream) = self.0.stream {
            lock(&self.0.console).print(stream, styled);
        }
    }
}

fn push_new(list: &mut Vec<String>, text: String) -> bool {
    let new = !list.contains(&text);
    if new {
        list.push(text);
    }
    new
}
