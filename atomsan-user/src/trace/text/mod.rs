//! The two text formats, STD and RoadRunner, which differ only in how a line is spelled.

mod line;
mod lines;
mod roadrunner;
mod standard;
mod symbols;
mod tidy;
mod vocabulary;

use std::io::Read;

use atomsan_engine::Event;

use super::well_formed::{Flaw, WellFormed};
use super::{Position, Problem, TraceError, Visitor};
use crate::report::Note;
use line::{Line, Verb};
use lines::Lines;
pub use standard::{ASSUMPTION_MARK, INCOMPLETE_MARK};
use vocabulary::Vocabulary;

/// How much text with no sign of RoadRunner may come before its first event.
const MAX_PREAMBLE_LINES: u64 = 100_000;

pub fn read<S: Visitor>(source: impl Read, visitor: &mut S) -> Result<(), TraceError> {
    let mut reader = Reader {
        process: visitor.start(),
        visitor,
        vocabulary: Vocabulary::default(),
        well_formed: WellFormed::new(Position::Line),
        format: Format::Unknown,
        unexplained: None,
        line: 1,
    };
    let result = reader.read_lines(Lines::new(source));
    let Reader {
        visitor,
        process,
        mut vocabulary,
        mut well_formed,
        unexplained,
        line,
        ..
    } = reader;
    let result = match unexplained {
        Some(error) => Err(error),
        None => result.map_err(|problem| problem.at(Position::Line(line))),
    };
    if result.is_ok() {
        well_formed.finish(&mut vocabulary, visitor);
    }
    visitor.end(process, &mut vocabulary);
    result
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Format {
    Unknown,
    Standard,
    RoadRunner,
}

struct Reader<'a, S: Visitor> {
    visitor: &'a mut S,
    process: S::Process,
    vocabulary: Vocabulary,
    well_formed: WellFormed,
    format: Format,
    /// The first line of neither format: an error, unless RoadRunner's lines follow.
    unexplained: Option<TraceError>,
    /// The number of the line being read.
    line: u64,
}

impl<S: Visitor> Reader<'_, S> {
    fn read_lines(&mut self, mut lines: Lines<impl Read>) -> Result<(), Problem> {
        while let Some(mut rest) = lines.next_batch()? {
            while !rest.is_empty() {
                if self.format == Format::Standard {
                    rest = self.read_tidy_lines::<true>(rest)?;
                    rest = self.read_tidy_lines::<false>(rest)?;
                }
                if let Some(text) = lines::take_line(&mut rest) {
                    self.read_line(line::trim(text))?;
                    self.line += 1;
                }
            }
        }
        Ok(())
    }

    /// Where nearly all the time goes. Returns what is left from the first line that needs care.
    #[inline(never)]
    fn read_tidy_lines<'t, const SHORT: bool>(
        &mut self,
        mut text: &'t [u8],
    ) -> Result<&'t [u8], Problem> {
        while let Some((line, rest)) = if SHORT {
            tidy::parse_short(text)
        } else {
            tidy::parse_long(text)
        } {
            // Most lines are accesses. In their own copy of `pass_on`, the matches on the op fold away.
            if matches!(line.verb, Verb::Read | Verb::Write) {
                let event = self.vocabulary.access(&line)?;
                self.pass_on(event)?;
            } else {
                self.event(&line)?;
            }
            self.line += 1;
            text = rest;
        }
        Ok(text)
    }

    fn read_line(&mut self, text: &[u8]) -> Result<(), Problem> {
        if self.format == Format::Unknown {
            self.detect_format(text)?;
        }
        let after = |mark: &str| {
            let rest = text.strip_prefix(mark.as_bytes())?;
            Some(String::from_utf8_lossy(rest).into_owned())
        };
        let incomplete = after(INCOMPLETE_MARK).map(Note::Incomplete);
        if let Some(note) = incomplete.or_else(|| after(ASSUMPTION_MARK).map(Note::Assumption)) {
            self.visitor.note(note);
        }
        let line = match self.format {
            Format::Unknown => None,
            Format::Standard => standard::parse(text)?,
            Format::RoadRunner => roadrunner::parse(text)?,
        };
        line.map_or(Ok(()), |line| self.event(&line))
    }

    fn detect_format(&mut self, text: &[u8]) -> Result<(), Problem> {
        if roadrunner::wrote(text) {
            self.format = Format::RoadRunner;
            self.unexplained = None;
            // It logs a join twice, the first time before the thread has finished.
            self.well_formed.mute(Flaw::RunsAfterJoin);
            return Ok(());
        }
        match standard::parse(text) {
            Ok(None) => {}
            Ok(Some(_)) if self.unexplained.is_some() => return Err(Problem::Stopped),
            Ok(Some(_)) => self.format = Format::Standard,
            Err(problem) => {
                self.unexplained
                    .get_or_insert(problem.at(Position::Line(self.line)));
                if self.line > MAX_PREAMBLE_LINES {
                    return Err(Problem::Stopped);
                }
            }
        }
        Ok(())
    }

    #[inline(always)]
    fn event(&mut self, line: &Line) -> Result<(), Problem> {
        let event = self.vocabulary.event(line, self.visitor)?;
        self.pass_on(event)
    }

    #[inline(always)]
    fn pass_on(&mut self, event: Event) -> Result<(), Problem> {
        self.well_formed
            .check(event, self.line, &mut self.vocabulary, self.visitor);
        self.visitor
            .event(&mut self.process, event, &mut self.vocabulary)
    }
}
