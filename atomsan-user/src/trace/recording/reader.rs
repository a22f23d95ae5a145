//! Replays a recording.

use std::collections::BTreeMap;
use std::io::Read;

use atomsan_engine::{Event, Label, Location, ObjectId, Op, ThreadId};

use super::blocks::Blocks;
use super::record::{Decoder, ObjectName, Record, object_of};
use crate::names::{Frame, Names, Object};
use crate::report::Note;
use crate::symbols::ObjectNames;
use crate::trace::{Position, Problem, TraceError, Visitor};

pub fn read<S: Visitor>(source: impl Read, visitor: &mut S) -> Result<(), TraceError> {
    let blocks = Blocks::open(source).map_err(|problem| problem.at(Position::Byte(0)))?;
    let mut reader = Reader {
        visitor,
        current: None,
        waiting: BTreeMap::new(),
        finished: false,
    };
    let result = reader.read_blocks(blocks);
    let Reader {
        visitor,
        current,
        mut waiting,
        ..
    } = reader;
    waiting.extend(current);
    for mut process in waiting.into_values() {
        visitor.end(process.state, &mut process.tables);
    }
    result
}

struct Reader<'a, S: Visitor> {
    visitor: &'a mut S,
    current: Option<(u64, Box<Process<S>>)>,
    waiting: BTreeMap<u64, Box<Process<S>>>,
    finished: bool,
}

struct Process<S: Visitor> {
    state: S::Process,
    tables: Tables,
}

fn invalid_record() -> Problem {
    Problem::Damaged("a block of the recording holds an invalid record".into())
}

impl<S: Visitor> Reader<'_, S> {
    fn read_blocks(&mut self, mut blocks: Blocks<impl Read>) -> Result<(), TraceError> {
        while !self.finished {
            let start = Position::Byte(blocks.offset);
            let block = blocks.next().map_err(|problem| problem.at(start))?;
            if let Some(block) = &block {
                self.read_records(&block.records, block.is_cut)
                    .map_err(|it| it.at(start))?;
            }
            if block.is_none_or(|block| block.is_cut) {
                let reason = format!("the recording is cut off at byte {}", blocks.offset);
                self.visitor.note(Note::Incomplete(reason));
                return Ok(());
            }
        }
        let end = blocks.offset;
        if blocks.next().is_err() || blocks.offset > end {
            let problem = Problem::Damaged("more follows the end of the recording".into());
            return Err(problem.at(Position::Byte(end)));
        }
        Ok(())
    }

    fn read_records(&mut self, records: &[u8], is_cut: bool) -> Result<(), Problem> {
        let mut decoder = Decoder(records);
        while !decoder.0.is_empty() {
            match decoder.record() {
                Some(record) => self.record(record)?,
                None if is_cut => break,
                None => return Err(invalid_record()),
            }
        }
        Ok(())
    }

    #[inline]
    fn record(&mut self, record: Record) -> Result<(), Problem> {
        match (
            record,
            self.current.as_mut().map(|(_, process)| &mut **process),
        ) {
            (Record::Event(event), Some(Process { state, tables })) => {
                let event = tables.resolve(event).ok_or_else(invalid_record)?;
                self.visitor.event(state, event, tables)?;
            }
            (Record::Gap(lost), Some(process)) => self.visitor.gap(&mut process.state, lost),
            (Record::Process(number), _) => self.switch_to(number),
            (Record::ProcessEnd, _) => {
                let (_, mut process) = self.current.take().ok_or_else(invalid_record)?;
                self.visitor.end(process.state, &mut process.tables);
            }
            (Record::Note(note), _) => self.visitor.note(note),
            (Record::Finished, _) => self.finished = true,
            (name, Some(process)) => process.tables.define(name).ok_or_else(invalid_record)?,
            (_, None) => return Err(invalid_record()),
        }
        Ok(())
    }

    fn switch_to(&mut self, number: u64) {
        self.waiting.extend(self.current.take());
        let start = || {
            Box::new(Process {
                state: self.visitor.start(),
                tables: Tables::default(),
            })
        };
        self.current = Some((number, self.waiting.remove(&number).unwrap_or_else(start)));
    }
}

/// The symbols of one process.
#[derive(Default)]
struct Tables {
    threads: Vec<String>,
    labels: Vec<String>,
    stacks: Vec<Vec<Frame>>,
    /// For each stack, the object last touched there.
    last_objects: Vec<u64>,
    objects: BTreeMap<ObjectId, ObjectName>,
    unstable: ObjectNames,
}

impl Tables {
    fn define(&mut self, record: Record) -> Option<()> {
        match record {
            Record::Thread(name) => self.threads.push(name),
            Record::Label(name) => self.labels.push(name),
            Record::Stack(frames) => {
                self.stacks.push(frames);
                self.last_objects.push(0);
            }
            Record::Object(id, name) if (name.allocated_at as usize) < self.stacks.len() => {
                self.unstable.forget(id.0..id.0.saturating_add(1));
                self.objects.insert(id, name);
            }
            _ => return None,
        }
        Some(())
    }

    /// Makes the event's object absolute. `None` if it uses anything that has no name yet.
    #[inline]
    fn resolve(&mut self, mut event: Event) -> Option<Event> {
        let last = self
            .last_objects
            .get_mut(usize::try_from(event.location.0).ok()?)?;
        if let Some(object) = object_of(&mut event.op) {
            *last = last.wrapping_add(object.0);
            object.0 = *last;
        }
        let is_named = |thread: ThreadId| (thread.0 as usize) < self.threads.len();
        let is_valid = match event.op {
            Op::Begin(label) => (label.0 as usize) < self.labels.len(),
            Op::Fork(child) | Op::Join(child) => is_named(child),
            Op::ReadRange { first, len } | Op::WriteRange { first, len } => {
                first.0.checked_add(len.into()).is_some()
            }
            _ => true,
        };
        (is_valid && is_named(event.thread)).then_some(event)
    }
}

impl Names for Tables {
    fn thread(&mut self, thread: ThreadId) -> String {
        self.threads[thread.0 as usize].clone()
    }

    /// Of a range only the first byte has a name, and the others are told by their offset.
    fn object(&mut self, object: ObjectId, _: Location) -> Object {
        let Some((first, known)) = self.objects.range(..=object).next_back() else {
            return Object {
                name: format!("{:#x}", object.0),
                ..Object::default()
            };
        };
        let name = match object.0 - first.0 {
            0 => known.name.clone(),
            offset => format!("{}+{offset:#x}", known.name),
        };
        let name = match known.stable {
            true => name,
            false => self.unstable.name(object.0, || name),
        };
        let allocated_at = self.stacks[known.allocated_at as usize].clone();
        Object {
            name,
            stable: known.stable,
            allocated_at,
        }
    }

    fn transaction(&mut self, label: Label) -> String {
        self.labels[label.0 as usize].clone()
    }

    fn stack(&mut self, location: Location) -> Vec<Frame> {
        self.stacks[location.0 as usize].clone()
    }
}
