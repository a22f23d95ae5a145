//! `atomsan check`: checks a trace file.

use std::fs::File;
use std::io::{self, IsTerminal};
use std::os::fd::AsFd;
use std::path::Path;
use std::process::ExitCode;

use anyhow::{Context, Result, ensure};
use atomsan_engine::Event;

use crate::cli::CheckArgs;
use crate::config::Config;
use crate::files::Files;
use crate::names::Names;
use crate::process::signals;
use crate::report::{Note, Reporter};
use crate::sink::{Sink, Stream};
use crate::trace::{self, Filter, Problem, Progress, Selection, Visitor};

/// The engine's memory grows with the product of live threads and open transactions.
const MAX_LIVE_THREADS: usize = 1 << 16;
const MAX_OPEN_TRANSACTIONS: usize = 1 << 12;

pub fn execute(CheckArgs { trace, options }: CheckArgs) -> Result<ExitCode> {
    let config = Config::for_options(&options)?;
    let (name, file) = open(&trace)?;
    let opened = if trace == Path::new("-") {
        Path::new("/dev/stdin")
    } else {
        &trace
    };
    options.check_files(Files::default().input("the trace being checked", opened))?;
    let reporter = Reporter::on_stdout(&options)?;
    let sink = Sink::new(reporter.clone(), &options)?;
    let source = Progress::new(file);
    reporter.set_progress_bar(source.bar());

    let mut check = Check {
        sink: sink.clone(),
        selection: Selection::new(config),
        is_recording: false,
        is_empty: true,
    };
    signals::catch();
    let outcome = match trace::read(source, &mut check) {
        _ if signals::interrupted() => {
            reporter.incomplete(format!("atomsan was interrupted before the end of {name}"));
            Ok(())
        }
        Ok(()) => check.verify(&name),
        Err(error) if matches!(error.problem, Problem::Stopped) => Ok(()),
        Err(error) => Err(anyhow::Error::new(error).context(name)),
    };
    sink.conclude(outcome.map(|()| None))
}

/// Returns what to call the trace in messages, too.
fn open(path: &Path) -> Result<(String, File)> {
    if path == "-" {
        ensure!(
            !io::stdin().is_terminal(),
            "standard input is a terminal. Pipe a trace into it, or name a file"
        );
        return Ok((
            "standard input".into(),
            io::stdin().as_fd().try_clone_to_owned()?.into(),
        ));
    }
    let name = path.display().to_string();
    let file = File::open(path).with_context(|| format!("cannot open {name}"))?;
    ensure!(
        !file.metadata()?.is_dir(),
        "{name} is a directory. Name one trace file in it"
    );
    Ok((name, file))
}

struct Check {
    sink: Sink,
    selection: Selection,
    is_recording: bool,
    /// Whether there has been nothing to check so far.
    is_empty: bool,
}

impl Check {
    /// Says what a clean result would not have covered.
    fn verify(&self, trace: &str) -> Result<()> {
        if !self.sink.reporter().report().assumptions.is_empty() {
            let cause = format!("{trace} was recorded under --sync-only");
            (self.selection.config()).require_lock_conflicts(&cause, "record it again without")?;
        }
        if self.is_empty {
            self.sink.reporter().incomplete(format!(
                "{trace} holds no events. Check that whatever wrote it ran and did not fail"
            ));
        }
        if self.selection.has_unused_parts() {
            self.sink
                .reporter()
                .warn("watch, [[region]], [[lock]] and [[access]] do nothing to a trace");
        }
        if self.selection.missed_names() {
            self.sink
                .reporter()
                .incomplete("patterns could not see the names of all transactions");
        }
        // A recording that was cut off may end before a pattern's first match.
        match self.selection.verify(trace) {
            Err(error) if self.sink.reporter().report().incomplete.is_empty() => {
                return Err(error.into());
            }
            Err(error) => self.sink.reporter().warn(error.to_string()),
            Ok(()) => {}
        }
        Ok(())
    }
}

impl Visitor for Check {
    type Process = (Stream, Option<Filter>);

    fn found_recording(&mut self) {
        self.is_recording = true;
        self.selection.apply_to_recording();
    }

    fn start(&mut self) -> Self::Process {
        (self.sink.open(), self.selection.filter())
    }

    #[inline(always)]
    fn event(
        &mut self,
        (stream, filter): &mut Self::Process,
        mut event: Event,
        names: &mut impl Names,
    ) -> Result<(), Problem> {
        if let Some(filter) = filter {
            event.op = self.selection.apply(filter, event, names);
        }
        stream.event(event, names);
        if self.sink.reporter().should_halt() {
            return Err(Problem::Stopped);
        }
        if stream.engine().is_some_and(|engine| {
            engine.live_threads() > MAX_LIVE_THREADS
                || engine.open_transactions() > MAX_OPEN_TRANSACTIONS
        }) {
            return Err(too_many_threads());
        }
        Ok(())
    }

    fn gap(&mut self, (stream, filter): &mut Self::Process, lost: u64) {
        stream.gap(lost);
        filter.iter_mut().for_each(Filter::abandon);
    }

    fn end(&mut self, (stream, _): Self::Process, names: &mut impl Names) {
        // A process that was recorded and did nothing keeps the verdict of its run.
        self.is_empty &= !self.is_recording && stream.engine().is_some_and(|it| it.events() == 0);
        stream.finish(names);
    }

    fn note(&mut self, note: Note) {
        match note {
            Note::Warning(text) => self.sink.reporter().warn(text),
            Note::Incomplete(reason) => self.sink.reporter().incomplete(reason),
            Note::Assumption(text) => self.sink.reporter().assume(text),
            Note::Declared(name) if self.selection.selects(&name) => {
                self.sink.reporter().add_coverage(&name, 0, 0)
            }
            Note::Declared(_) => {}
        }
    }
}

#[cold]
fn too_many_threads() -> Problem {
    Problem::OverLimit(format!(
        "too many live threads: the limit is {MAX_LIVE_THREADS}, with {MAX_OPEN_TRANSACTIONS} \
         inside a transaction at once. Check that the first field names the thread, and that \
         finished threads end their transactions and are joined"
    ))
}
