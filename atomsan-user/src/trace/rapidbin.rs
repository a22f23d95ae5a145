//! RapidBin, the binary format of the RAPID framework: a header, then eight bytes an event.

use std::hint::select_unpredictable;
use std::io::Read;

use atomsan_engine::{Event, Label, Location, ObjectId, Op, ThreadId};

use super::input::read_some;
use super::labels::Labels;
use super::well_formed::WellFormed;
use super::{Position, Problem, TraceError, Visitor};
use crate::names::{Frame, Names, Object};

pub const HEADER_BYTES: usize = 18;
const RECORD_BYTES: usize = 8;
const BUFFER_BYTES: usize = 64 << 10;
const THREAD_BITS: u32 = 10;
/// A header that promises more is some other kind of file.
const MAX_RECORDS: u64 = 1 << 48;

pub fn read<S: Visitor>(mut source: impl Read, visitor: &mut S) -> Result<(), TraceError> {
    let promised = read_header(&mut source).map_err(|problem| problem.at(Position::Byte(0)))?;
    let mut reader = Reader {
        process: visitor.start(),
        visitor,
        names: Numbers::default(),
        well_formed: WellFormed::new(position),
        promised,
        done: 0,
    };
    let result = reader.read_records(source);
    let Reader {
        visitor,
        process,
        mut names,
        mut well_formed,
        done,
        ..
    } = reader;
    if result.is_ok() {
        well_formed.finish(&mut names, visitor);
    }
    visitor.end(process, &mut names);
    result.map_err(|problem| problem.at(position(done + 1)))
}

fn position(number: u64) -> Position {
    Position::Record {
        number,
        byte: HEADER_BYTES as u64 + (number - 1) * RECORD_BYTES as u64,
    }
}

/// Returns the number of records. The other three counts may overstate, so nothing relies on them.
fn read_header(source: &mut impl Read) -> Result<u64, Problem> {
    let mut header = Vec::new();
    source.take(HEADER_BYTES as u64).read_to_end(&mut header)?;
    let (HEADER_BYTES, Some(&count)) = (header.len(), header.last_chunk()) else {
        let found = header.len();
        return Err(Problem::CutOff(format!(
            "a RapidBin header has {HEADER_BYTES} bytes, and there are {found}"
        )));
    };
    let records = u64::from_be_bytes(count);
    let has_negative_count = [0, 2, 6].iter().any(|&start| header[start] >= 0x80);
    if has_negative_count || records > MAX_RECORDS {
        return Err(Problem::Unsupported(
            "binary data, but no RapidBin trace or atomsan recording. Check the file's name",
        ));
    }
    Ok(records)
}

struct Reader<'a, S: Visitor> {
    visitor: &'a mut S,
    process: S::Process,
    names: Numbers,
    well_formed: WellFormed,
    promised: u64,
    done: u64,
}

impl<S: Visitor> Reader<'_, S> {
    fn read_records(&mut self, mut source: impl Read) -> Result<(), Problem> {
        let mut buffer = vec![0; BUFFER_BYTES];
        let mut pending = 0;
        loop {
            let fresh = read_some(&mut source, &mut buffer[pending..])?;
            let filled = pending + fresh;
            let (records, _) = buffer[..filled].as_chunks::<RECORD_BYTES>();
            let wanted = records.len().min((self.promised - self.done) as usize);
            for &record in &records[..wanted] {
                self.record(u64::from_be_bytes(record))?;
            }
            buffer.copy_within(wanted * RECORD_BYTES..filled, 0);
            pending = filled - wanted * RECORD_BYTES;
            let promise = || format!("its RapidBin header promises {} records", self.promised);
            match (self.done == self.promised, pending, fresh) {
                (true, 0, 0) => return Ok(()),
                (true, 1.., _) => return Err(Problem::Damaged(promise() + ", and more follows")),
                (false, _, 0) => return Err(Problem::CutOff(promise())),
                _ => {}
            }
        }
    }

    #[inline(always)]
    fn record(&mut self, bits: u64) -> Result<(), Problem> {
        let field = |start: u32, width: u32| bits >> start & ((1 << width) - 1);
        let operand = field(14, 34);
        let (variable, lock) = (ObjectId(operand << 1), ObjectId(operand << 1 | 1));
        let op = match field(10, 4) {
            0 => Op::Acquire(lock),
            1 => Op::Release(lock),
            code @ (2 | 3) => {
                select_unpredictable(code == 2, Op::Read(variable), Op::Write(variable))
            }
            4 => Op::Fork(other_thread(operand)?),
            5 => Op::Join(other_thread(operand)?),
            6 => Op::Begin(self.label(operand)),
            7 => Op::End,
            8 | 9 => Op::Other,
            code => {
                return Err(Problem::Damaged(format!(
                    "RapidBin has no operation {code}"
                )));
            }
        };
        let thread = ThreadId(field(0, THREAD_BITS) as u32);
        let event = Event {
            thread,
            op,
            location: Location(field(48, 15)),
        };
        self.well_formed
            .check(event, self.done + 1, &mut self.names, self.visitor);
        self.visitor
            .event(&mut self.process, event, &mut self.names)?;
        self.done += 1;
        Ok(())
    }

    /// Writers that do not name transactions leave the operand zero.
    #[inline(always)]
    fn label(&mut self, operand: u64) -> Label {
        self.names
            .labels
            .label(operand, || operand.to_string(), self.visitor)
    }
}

fn other_thread(operand: u64) -> Result<ThreadId, Problem> {
    if operand >> THREAD_BITS != 0 {
        return Err(Problem::Damaged(format!(
            "RapidBin has no thread {operand}"
        )));
    }
    Ok(ThreadId(operand as u32))
}

/// RapidBin has only numbers. These are the names that RAPID prints for them.
#[derive(Default)]
struct Numbers {
    labels: Labels,
}

impl Names for Numbers {
    fn thread(&mut self, thread: ThreadId) -> String {
        format!("T{}", thread.0)
    }

    fn object(&mut self, object: ObjectId, _: Location) -> Object {
        let kind = if object.0 & 1 == 1 { 'L' } else { 'V' };
        Object {
            name: format!("{kind}{}", object.0 >> 1),
            stable: true,
            allocated_at: Vec::new(),
        }
    }

    fn transaction(&mut self, label: Label) -> String {
        self.labels.name(label).to_owned()
    }

    fn stack(&mut self, location: Location) -> Vec<Frame> {
        vec![Frame {
            address: Some(location.0.to_string()),
            ..Frame::default()
        }]
    }
}
