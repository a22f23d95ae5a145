//! The records inside a block, and their bytes. Changing either needs a new format version.

use atomsan_engine::{Event, Label, Location, ObjectId, Op, ThreadId};

use crate::names::Frame;
use crate::report::Note;

/// With these limits the longest record, a stack, is far below the limit on a block.
const MAX_TEXT_BYTES: usize = 8 << 10;
const MAX_FRAMES: usize = 256;

/// Threads, labels and stacks are numbered from zero in each process, in the order of their
/// records. An event's location is the number of a stack.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Record {
    /// Its object is given as the distance from the last one touched at the same location.
    Event(Event),
    Thread(String),
    Label(String),
    Stack(Vec<Frame>),
    /// Names an object, until another record names it again.
    Object(ObjectId, ObjectName),
    Gap(u64),
    /// The records that follow belong to this process, which starts if it is new.
    Process(u64),
    ProcessEnd,
    Note(Note),
    /// The last record, without which the recording was cut off.
    Finished,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ObjectName {
    pub name: String,
    pub stable: bool,
    /// The number of a stack.
    pub allocated_at: u32,
}

/// The object that `op` touches, or the first of its range.
pub fn object_of(op: &mut Op) -> Option<&mut ObjectId> {
    match op {
        Op::Read(object)
        | Op::Write(object)
        | Op::Acquire(object)
        | Op::Release(object)
        | Op::AcquireShared(object)
        | Op::ReleaseShared(object)
        | Op::ReadRange { first: object, .. }
        | Op::WriteRange { first: object, .. }
        | Op::Forget { first: object, .. } => Some(object),
        _ => None,
    }
}

/// Appends to a block.
pub struct Encoder<'a>(pub &'a mut Vec<u8>);

impl Encoder<'_> {
    pub fn record(&mut self, record: &Record) -> &mut Self {
        match record {
            Record::Event(event) => self
                .op(event.op)
                .number(event.thread.0)
                .number(event.location.0),
            Record::Thread(name) => self.tag(32).text(name),
            Record::Label(name) => self.tag(33).text(name),
            Record::Stack(frames) => self.tag(34).frames(frames),
            Record::Object(id, object) => {
                self.tag(35).number(id.0).text(&object.name);
                self.number(object.stable).number(object.allocated_at)
            }
            Record::Gap(lost) => self.tag(36).number(*lost),
            Record::Process(process) => self.tag(37).number(*process),
            Record::ProcessEnd => self.tag(38),
            Record::Note(Note::Warning(text)) => self.tag(39).text(text),
            Record::Note(Note::Incomplete(text)) => self.tag(40).text(text),
            Record::Note(Note::Declared(text)) => self.tag(41).text(text),
            Record::Finished => self.tag(42),
            Record::Note(Note::Assumption(text)) => self.tag(43).text(text),
        }
    }

    fn op(&mut self, op: Op) -> &mut Self {
        match op {
            Op::Begin(label) => self.tag(0).number(label.0),
            Op::End => self.tag(1),
            Op::Split => self.tag(2),
            Op::Read(object) => self.tag(3).distance(object),
            Op::Write(object) => self.tag(4).distance(object),
            Op::ReadRange { first, len } => self.tag(5).distance(first).number(len),
            Op::WriteRange { first, len } => self.tag(6).distance(first).number(len),
            Op::Acquire(lock) => self.tag(7).distance(lock),
            Op::Release(lock) => self.tag(8).distance(lock),
            Op::AcquireShared(lock) => self.tag(9).distance(lock),
            Op::ReleaseShared(lock) => self.tag(10).distance(lock),
            Op::Fork(child) => self.tag(11).number(child.0),
            Op::Join(child) => self.tag(12).number(child.0),
            Op::Exit => self.tag(13),
            Op::Forget { first, len } => self.tag(14).distance(first).number(len),
            Op::Other => self.tag(15),
        }
    }

    fn frames(&mut self, frames: &[Frame]) -> &mut Self {
        let frames = &frames[..frames.len().min(MAX_FRAMES)];
        self.number(frames.len() as u64);
        for frame in frames {
            for text in [&frame.function, &frame.file, &frame.address] {
                self.text(text.as_deref().unwrap_or_default());
            }
            self.number(frame.line.map_or(0, |line| u64::from(line) + 1));
        }
        self
    }

    fn tag(&mut self, tag: u8) -> &mut Self {
        self.0.push(tag);
        self
    }

    /// Unsigned LEB128.
    fn number(&mut self, number: impl Into<u64>) -> &mut Self {
        let mut rest = number.into();
        while rest >= 0x80 {
            self.0.push(rest as u8 | 0x80);
            rest >>= 7;
        }
        self.tag(rest as u8)
    }

    /// Zigzag, so that a small step back is a small number too.
    fn distance(&mut self, ObjectId(distance): ObjectId) -> &mut Self {
        self.number(distance << 1 ^ (distance.cast_signed() >> 63).cast_unsigned())
    }

    fn text(&mut self, text: &str) -> &mut Self {
        let text = &text[..text.floor_char_boundary(MAX_TEXT_BYTES)];
        self.number(text.len() as u64)
            .0
            .extend_from_slice(text.as_bytes());
        self
    }
}

/// Takes from the front of a block. Every method gives `None` for bytes that no encoder wrote.
pub struct Decoder<'a>(pub &'a [u8]);

impl Decoder<'_> {
    #[inline]
    pub fn record(&mut self) -> Option<Record> {
        Some(match self.byte()? {
            32 => Record::Thread(self.text()?),
            33 => Record::Label(self.text()?),
            34 => Record::Stack(self.frames()?),
            35 => Record::Object(ObjectId(self.number()?), self.object_name()?),
            36 => Record::Gap(self.number()?),
            37 => Record::Process(self.number()?),
            38 => Record::ProcessEnd,
            39 => Record::Note(Note::Warning(self.text()?)),
            40 => Record::Note(Note::Incomplete(self.text()?)),
            41 => Record::Note(Note::Declared(self.text()?)),
            42 => Record::Finished,
            43 => Record::Note(Note::Assumption(self.text()?)),
            tag => Record::Event(Event {
                op: self.op(tag)?,
                thread: ThreadId(self.small()?),
                location: Location(self.number()?),
            }),
        })
    }

    #[inline]
    fn op(&mut self, tag: u8) -> Option<Op> {
        Some(match tag {
            0 => Op::Begin(Label(self.small()?)),
            1 => Op::End,
            2 => Op::Split,
            3 => Op::Read(self.distance()?),
            4 => Op::Write(self.distance()?),
            5 => Op::ReadRange {
                first: self.distance()?,
                len: self.small()?,
            },
            6 => Op::WriteRange {
                first: self.distance()?,
                len: self.small()?,
            },
            7 => Op::Acquire(self.distance()?),
            8 => Op::Release(self.distance()?),
            9 => Op::AcquireShared(self.distance()?),
            10 => Op::ReleaseShared(self.distance()?),
            11 => Op::Fork(ThreadId(self.small()?)),
            12 => Op::Join(ThreadId(self.small()?)),
            13 => Op::Exit,
            14 => Op::Forget {
                first: self.distance()?,
                len: self.number()?,
            },
            15 => Op::Other,
            _ => return None,
        })
    }

    fn object_name(&mut self) -> Option<ObjectName> {
        let (name, stable) = (self.text()?, self.number()? != 0);
        Some(ObjectName {
            name,
            stable,
            allocated_at: self.small()?,
        })
    }

    fn frames(&mut self) -> Option<Vec<Frame>> {
        (0..self.number()?).map(|_| self.frame()).collect()
    }

    fn frame(&mut self) -> Option<Frame> {
        let texts = [self.text()?, self.text()?, self.text()?];
        let [function, file, address] = texts.map(|text| (!text.is_empty()).then_some(text));
        let line = self
            .number()?
            .checked_sub(1)
            .map(u32::try_from)
            .transpose()
            .ok()?;
        Some(Frame {
            function,
            file,
            line,
            address,
        })
    }

    #[inline]
    fn byte(&mut self) -> Option<u8> {
        self.0.split_off_first().copied()
    }

    #[inline]
    fn number(&mut self) -> Option<u64> {
        let mut number = 0;
        for shift in (0..u64::BITS).step_by(7) {
            let byte = self.byte()?;
            number |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Some(number);
            }
        }
        None
    }

    #[inline]
    fn small(&mut self) -> Option<u32> {
        self.number()?.try_into().ok()
    }

    #[inline]
    fn distance(&mut self) -> Option<ObjectId> {
        self.number()
            .map(|zigzag| ObjectId(zigzag >> 1 ^ (zigzag & 1).wrapping_neg()))
    }

    fn text(&mut self) -> Option<String> {
        let len = self.number()?.try_into().ok()?;
        String::from_utf8(self.0.split_off(..len)?.to_vec()).ok()
    }
}
