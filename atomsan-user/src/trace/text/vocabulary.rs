//! The names of one text trace: from lines to events, and from identifiers back to names.

use atomsan_engine::{Event, Label, Location, ObjectId, Op, ThreadId};
use hashbrown::HashMap;

use super::line::{Line, Verb, Word};
use super::symbols::{Symbols, readable, slot_of};
use crate::names::{Frame, Names, Object};
use crate::trace::labels::Labels;
use crate::trace::{Problem, Visitor};

/// The low bit of an object, because a lock and a variable of one name are different things.
const IS_LOCK: u64 = 1;

const RECENT_THREADS: usize = 1 << 11;

#[derive(Default)]
pub struct Vocabulary {
    symbols: Symbols,
    labels: Labels,
    thread_ids: HashMap<u64, ThreadId>,
    recent_threads: RecentThreads,
    /// The symbol of each thread.
    threads: Vec<u64>,
}

/// A direct-mapped cache of `thread_ids`, since every line names a thread.
struct RecentThreads([(u64, ThreadId); RECENT_THREADS]);

impl Default for RecentThreads {
    fn default() -> Self {
        // No name has this symbol.
        Self([(u64::MAX, ThreadId(0)); _])
    }
}

impl Vocabulary {
    /// [`Self::event`] for a read or a write.
    #[inline(always)]
    pub fn access(&mut self, line: &Line) -> Result<Event, Problem> {
        let thread = self.thread_id(line.thread)?;
        let location = Location(self.symbols.number(line.location)?);
        let variable = ObjectId(self.symbols.number(line.operand)? << 1);
        let op = if line.verb == Verb::Read {
            Op::Read(variable)
        } else {
            Op::Write(variable)
        };
        Ok(Event {
            thread,
            op,
            location,
        })
    }

    #[inline(always)]
    pub fn event(&mut self, line: &Line, visitor: &mut impl Visitor) -> Result<Event, Problem> {
        let thread = self.thread_id(line.thread)?;
        let location = Location(self.symbols.number(line.location)?);
        let operand = self.symbols.number(line.operand)?;
        let lock = ObjectId(operand << 1 | IS_LOCK);
        let op = match line.verb {
            Verb::Read | Verb::Write => return self.access(line),
            Verb::Acquire => Op::Acquire(lock),
            Verb::Release => Op::Release(lock),
            Verb::Fork => Op::Fork(self.child_id(line.thread.text, line.operand.text)?),
            Verb::Join => Op::Join(self.child_id(line.thread.text, line.operand.text)?),
            Verb::Begin => {
                let name = line.operand.text;
                Op::Begin(self.labels.label(operand, move || readable(name), visitor))
            }
            Verb::End => Op::End,
            Verb::Other => Op::Other,
        };
        Ok(Event {
            thread,
            op,
            location,
        })
    }

    #[inline(always)]
    fn thread_id(&mut self, name: Word) -> Result<ThreadId, Problem> {
        let symbol = self.symbols.number(name)?;
        let slot = slot_of(symbol, RECENT_THREADS);
        if self.recent_threads.0[slot].0 != symbol {
            self.recent_threads.0[slot] = (symbol, self.find_or_add_thread(symbol));
        }
        Ok(self.recent_threads.0[slot].1)
    }

    #[cold]
    #[inline(never)]
    fn find_or_add_thread(&mut self, symbol: u64) -> ThreadId {
        *self.thread_ids.entry(symbol).or_insert_with(|| {
            self.threads.push(symbol);
            ThreadId(self.threads.len() as u32 - 1)
        })
    }

    /// Some recorders write `T6|fork(9)` for the thread that they go on to call `T9`.
    #[cold]
    fn child_id(&mut self, parent: &[u8], child: &[u8]) -> Result<ThreadId, Problem> {
        let is_number = |text: &[u8]| !text.is_empty() && text.iter().all(u8::is_ascii_digit);
        let is_known = self
            .thread_ids
            .contains_key(&self.symbols.number(Word::new(child))?);
        if !is_known && is_number(child) && parent.strip_prefix(b"T").is_some_and(is_number) {
            return self.thread_id(Word::new(&[b"T", child].concat()));
        }
        self.thread_id(Word::new(child))
    }
}

impl Names for Vocabulary {
    fn thread(&mut self, thread: ThreadId) -> String {
        self.symbols.name(self.threads[thread.0 as usize])
    }

    fn object(&mut self, object: ObjectId, _: Location) -> Object {
        Object {
            name: self.symbols.name(object.0 >> 1),
            stable: true,
            allocated_at: Vec::new(),
        }
    }

    fn transaction(&mut self, label: Label) -> String {
        self.labels.name(label).to_owned()
    }

    fn stack(&mut self, location: Location) -> Vec<Frame> {
        let text = self.symbols.name(location.0);
        if text.is_empty() {
            return Vec::new();
        }
        vec![match file_and_line(&text) {
            Some((file, line)) => Frame {
                file: Some(file.to_owned()),
                line: Some(line),
                ..Frame::default()
            },
            None => Frame {
                address: Some(text),
                ..Frame::default()
            },
        }]
    }
}

/// Reads `bank.c:31` and `Bank.java:31:7`.
fn file_and_line(location: &str) -> Option<(&str, u32)> {
    fn split_number(text: &str) -> Option<(&str, u32)> {
        let (before, number) = text.rsplit_once(':')?;
        Some((before, number.parse().ok()?)).filter(|_| !before.is_empty())
    }
    let (before, last) = split_number(location)?;
    split_number(before).or(Some((before, last)))
}
