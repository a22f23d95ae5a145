//! Writes events as trace files, and takes a stretch of events from one.

use std::io::{self, Read, Write};

use atomsan::names::Names;
use atomsan::trace::{self, Problem, TraceError, Visitor};
use atomsan_engine::{Event, Op, ThreadId};
use clap::ValueEnum;

#[derive(Clone, Copy, ValueEnum)]
pub enum Format {
    Std,
    RapidBin,
}

/// RapidBin's code, STD's op with the start of its operand, and the operand's number.
fn spelling(op: Op) -> (u64, &'static str, u64) {
    match op {
        Op::Acquire(lock) => (0, "acq(L", lock.0),
        Op::Release(lock) => (1, "rel(L", lock.0),
        Op::Read(variable) => (2, "r(V", variable.0),
        Op::Write(variable) => (3, "w(V", variable.0),
        Op::Fork(child) => (4, "fork(T", child.0.into()),
        Op::Join(child) => (5, "join(T", child.0.into()),
        Op::Begin(_) => (6, "begin", 0),
        Op::End => (7, "end", 0),
        _ => (9, "branch", 0),
    }
}

/// Writes the first `count` of `events`.
pub fn write(
    format: Format,
    events: impl IntoIterator<Item = Event>,
    count: usize,
    out: impl Write,
) -> io::Result<()> {
    let mut out = io::BufWriter::with_capacity(64 << 10, out);
    if let Format::RapidBin = format {
        // The numbers of threads, locks and variables may overstate.
        let counts = [
            &1024i16.to_be_bytes()[..],
            &i32::MAX.to_be_bytes(),
            &i32::MAX.to_be_bytes(),
        ];
        out.write_all(&counts.concat())?;
        out.write_all(&(count as u64).to_be_bytes())?;
    }
    for event in events.into_iter().take(count) {
        let (thread, location) = (u64::from(event.thread.0), event.location.0);
        let (code, op, operand) = spelling(event.op);
        match format {
            Format::Std if op.contains('(') => {
                writeln!(out, "T{thread}|{op}{operand})|{location}")?
            }
            Format::Std => writeln!(out, "T{thread}|{op}|{location}")?,
            Format::RapidBin => {
                let bits = thread | code << 10 | operand << 14 | (location & 0x7fff) << 48;
                out.write_all(&bits.to_be_bytes())?;
            }
        }
    }
    out.flush()
}

/// Up to `count` events from where a second thread first runs, so that a
/// program's start on one thread is left out.
pub fn read(source: impl Read, count: usize) -> Result<Vec<Event>, TraceError> {
    let mut stretch = Stretch {
        first_thread: None,
        events: Vec::new(),
        count,
    };
    match trace::read(source, &mut stretch) {
        Err(error) if !matches!(error.problem, Problem::Stopped) => Err(error),
        _ => Ok(stretch.events),
    }
}

struct Stretch {
    first_thread: Option<ThreadId>,
    events: Vec<Event>,
    count: usize,
}

impl Visitor for Stretch {
    type Process = ();

    fn start(&mut self) {}

    fn event(&mut self, (): &mut (), event: Event, _: &mut impl Names) -> Result<(), Problem> {
        if *self.first_thread.get_or_insert(event.thread) != event.thread || !self.events.is_empty()
        {
            self.events.push(event);
        }
        if self.events.len() < self.count {
            Ok(())
        } else {
            Err(Problem::Stopped)
        }
    }
}
