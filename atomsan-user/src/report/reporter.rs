//! Collects a command's violations, warnings and totals, and prints them.

use std::process::{ExitCode, ExitStatus};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};

use anyhow::Result;
use atomsan_engine::Mode;
use indicatif::ProgressBar;

use super::console::{CAUTION, Console, Stream, printable_lines};
use super::output::Outputs;
use super::results::{Handle, Results};
use super::text::Text;
use super::{Evidence, Finding, Note, Report, ranking, summary};

use crate::options::{FailOn, Options};

/// More would bury the first ones, which matter most.
const MAX_PRINTED: usize = 100;
const NO_RACES: &str = "plain loads and stores were not checked (--sync-only), so the verdict is \
    exact only if the run had no data race";
const LITTLE_DATA: &str = "under --sync-only only atomics give `data` evidence, so --fail-on data \
    lets a bug over locked variables pass; use --fail-on locks";

/// Collects one command's results. Clones share them, across threads too.
#[derive(Clone)]
pub struct Reporter(Arc<Shared>);

type Subscriber = Box<dyn Fn(Note) + Send + Sync>;

struct Shared {
    /// Where violations and the summary go. `None` keeps them to [`Reporter::report`].
    stream: Option<Stream>,
    mode: Mode,
    halt_on_first: bool,
    fail_on: FailOn,
    halt: AtomicBool,
    outputs: Mutex<Outputs>,
    subscriber: OnceLock<Subscriber>,
    results: Mutex<Results>,
    console: Mutex<Console>,
}

/// A thread that panicked must not take the violations found so far with it.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Reporter {
    /// Reports on standard error. Fails now if a file named in `options` would fail later.
    pub fn new(options: &Options) -> Result<Self> {
        Self::create(options, Some(Stream::Stderr))
    }

    /// Reports on standard output, for a command with no program to share it with.
    pub fn on_stdout(options: &Options) -> Result<Self> {
        Self::create(options, Some(Stream::Stdout))
    }

    /// Prints nothing, for a run whose results go into another reporter.
    pub fn quiet(options: &Options) -> Result<Self> {
        Self::create(options, None)
    }

    fn create(options: &Options, stream: Option<Stream>) -> Result<Self> {
        Ok(Self(Arc::new(Shared {
            stream,
            mode: options.mode,
            halt_on_first: options.halt_on_first,
            fail_on: options.fail_on,
            halt: AtomicBool::new(false),
            outputs: Mutex::new(Outputs::check(options)?),
            results: Mutex::new(Results::new(options)?),
            console: Mutex::default(),
            subscriber: OnceLock::new(),
        })))
    }

    pub fn mode(&self) -> Mode {
        self.0.mode
    }

    /// Passes every later [`Note`] to `subscriber` too. There is room for one.
    pub fn subscribe(&self, subscriber: impl Fn(Note) + Send + Sync + 'static) {
        self.0.subscriber.get_or_init(|| Box::new(subscriber));
    }

    fn publish(&self, note: impl FnOnce() -> Note) {
        if let Some(subscriber) = self.0.subscriber.get() {
            subscriber(note());
        }
    }

    /// Counts a violation as often as it says, and prints it if it is new or its evidence is graver.
    pub fn add(&self, finding: Finding) -> Handle {
        self.add_printing(finding, false)
    }

    /// [`Self::add`], but evidence below `data` is printed only by [`Self::print_deferred`], since
    /// a repeat may soon bring better.
    pub fn add_deferring(&self, finding: Finding) -> Handle {
        self.add_printing(finding, true)
    }

    /// Gives a violation the `data` evidence that `on_data` shows, and leaves it its own cycle.
    pub fn add_data(&self, handle: Handle, on_data: &Finding) {
        let finding = lock(&self.0.results).with_data(handle, on_data);
        finding
            .into_iter()
            .for_each(|finding| _ = self.add(finding));
    }

    /// Prints what [`Self::add_deferring`] has held back.
    pub fn print_deferred(&self) {
        let mut results = lock(&self.0.results);
        for at in std::mem::take(&mut results.unprinted) {
            self.announce(&results.violations[at]);
        }
    }

    fn add_printing(&self, finding: Finding, may_defer: bool) -> Handle {
        let mut results = lock(&self.0.results);
        let (handle, changed) = results.add(finding);
        if let Some(at) = changed {
            let (finding, mut outputs) = (&results.violations[at], lock(&self.0.outputs));
            if outputs.save_is_due(results.violations.len()) {
                outputs.save(|| results.report());
            }

            if self.0.halt_on_first && finding.evidence.reaches(self.0.fail_on) {
                self.0.halt.store(true, Relaxed);
            }
            if may_defer && finding.evidence < Evidence::Data && !self.should_halt() {
                results.unprinted.insert(at);
            } else if !results.is_ranked {
                self.announce(finding);
                results.unprinted.remove(&at);
            }
        }
        handle
    }

    /// Adds all of the command's violations, likeliest bug first. They are printed at the end.
    pub fn add_ranked(&self, findings: Vec<Finding>) {
        let mut results = lock(&self.0.results);
        // Any that came before these have been printed, and the summary must list them.
        results.is_ranked |= results.violations.is_empty();
        drop(results);
        findings
            .into_iter()
            .for_each(|finding| _ = self.add(finding));
    }

    /// Takes a violation that did not happen but could have. These are printed at the end.
    pub fn add_possible(&self, finding: Finding) {
        lock(&self.0.results).add_possible(finding);
    }

    /// Whether the next violation ends the checking, whatever its evidence.
    pub fn halts_on_any(&self) -> bool {
        self.0.halt_on_first && self.0.fail_on == FailOn::Any
    }

    fn announce(&self, finding: &Finding) {
        let number = finding.number;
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
        lock(&self.0.results).repeat(handle, times);
    }

    /// Whether `--halt-on-first` has its violation. One relaxed load.
    pub fn should_halt(&self) -> bool {
        self.0.halt.load(Relaxed)
    }

    /// The number of distinct violations whose evidence fails the command.
    pub fn violations(&self) -> usize {
        let results = lock(&self.0.results);
        results
            .violations
            .iter()
            .filter(|it| it.evidence.reaches(self.0.fail_on))
            .count()
    }

    /// Whether there is a violation to report, whatever its evidence.
    pub fn has_findings(&self) -> bool {
        !lock(&self.0.results).violations.is_empty()
    }

    /// Prints a warning the first time, and keeps it for the report files.
    pub fn warn(&self, text: impl Into<String>) {
        let text = text.into();
        self.publish(|| Note::Warning(text.clone()));
        self.warn_unpublished(text);
    }

    fn warn_unpublished(&self, text: String) {
        let line = format!("{CAUTION}warning:{CAUTION:#} {}\n", printable_lines(&text));
        if push_new(&mut lock(&self.0.results).warnings, text) && self.0.stream.is_some() {
            lock(&self.0.console).print(Stream::Stderr, &line);
        }
    }

    /// Prints a line on standard error as it is, such as `attached ...`.
    pub fn note(&self, text: impl AsRef<str>) {
        lock(&self.0.console).print(Stream::Stderr, &(printable_lines(text.as_ref()) + "\n"));
    }

    pub fn add_events(&self, events: u64) {
        let mut results = lock(&self.0.results);
        results.events = results.events.saturating_add(events);
    }

    /// Any lost event rules out the verdict `serializable`.
    pub fn add_lost(&self, events: u64) {
        let mut results = lock(&self.0.results);
        results.lost_events = results.lost_events.saturating_add(events);
    }

    /// Rules out the verdict `serializable`. The summary gives the reason.
    pub fn incomplete(&self, reason: impl Into<String>) {
        let reason = reason.into();
        self.publish(|| Note::Incomplete(reason.clone()));
        push_new(&mut lock(&self.0.results).incomplete, reason);
    }

    /// Says what the verdict takes for granted. The summary repeats it.
    pub fn assume(&self, assumption: impl Into<String>) {
        let assumption = assumption.into();
        self.publish(|| Note::Assumption(assumption.clone()));
        push_new(&mut lock(&self.0.results).assumptions, assumption);
    }

    /// Says that plain accesses go unchecked, and what follows from that.
    pub fn assume_no_races(&self) {
        self.assume(NO_RACES);
        if self.0.fail_on == FailOn::Data {
            self.warn(LITTLE_DATA);
        }
    }

    pub fn assumes_no_races(&self) -> bool {
        lock(&self.0.results)
            .assumptions
            .iter()
            .any(|it| it == NO_RACES)
    }

    /// Says that the attached process died. That rules out `serializable`, and leads the summary.
    pub fn target_died(&self, how: String) {
        self.incomplete(&how);
        lock(&self.0.results).death = Some(how);
    }

    /// Adds to a transaction's totals. One that ends with no runs is named in the summary.
    pub fn add_coverage(&self, name: &str, runs: u64, overlapped: u64) {
        self.publish(|| Note::Declared(name.to_owned()));
        let mut results = lock(&self.0.results);
        let covered = results.coverage.entry(name.to_owned()).or_default();
        covered.transaction = name.to_owned();
        covered.runs += runs;
        covered.overlapped += overlapped;
    }

    /// Takes over all of another reporter's results but its findings and what never ran.
    pub fn absorb(&self, report: &Report) {
        self.add_events(report.events);
        self.add_lost(report.lost_events);
        report.warnings.iter().for_each(|text| self.warn(text));
        report.assumptions.iter().for_each(|text| self.assume(text));
        lock(&self.0.results).add_hidden(report);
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

    pub fn clear_status(&self) {
        lock(&self.0.console).set_bar(None);
    }

    /// Keeps reports from being drawn over by `bar`, and clears it at the end.
    pub fn set_progress_bar(&self, bar: ProgressBar) {
        lock(&self.0.console).set_bar(Some(bar));
    }

    /// The results so far.
    pub fn report(&self) -> Report {
        lock(&self.0.results).report()
    }

    /// Prints the summary, writes every `--output` and gives atomsan's exit status.
    ///
    /// `program` is how the program ended, if atomsan started it and did not stop it.
    fn finish(&self, program: Option<ExitStatus>) -> Result<ExitCode> {
        self.clear_status();
        self.print_deferred();
        // A replay draws this conclusion for itself.
        if let Some(warning) = summary::unchecked(&self.report()) {
            self.warn_unpublished(warning);
        }
        let report = self.report();
        // A program that was halted did not fail by itself.
        let program = program.filter(|_| !self.should_halt());
        self.print(&ranking::render(&report));
        self.print(&summary::render(&report, program));
        lock(&self.0.outputs).finish(&report)?;
        Ok(report.exit_status(program).into())
    }

    /// [`Self::finish`] for work that may have failed. What was found before an error still gets
    /// its summary and its files.
    pub fn conclude(&self, work: Result<Option<ExitStatus>>) -> Result<ExitCode> {
        match work {
            Ok(program) => self.finish(program),
            Err(error) if self.has_findings() => {
                self.incomplete("checking ended with an error");
                self.finish(None).and(Err(error))
            }
            Err(error) => {
                self.clear_status();
                self.print(&summary::death(&self.report()));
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
