//! Records one process, naming each thing before the first event that uses it.

use atomsan_engine::{Event, Label, Location, ObjectId, Op, ThreadId};
use hashbrown::HashMap;

use super::Recording;
use super::record::{ObjectName, Record, object_of};
use crate::names::{Frame, Names};
use crate::symbols::ObjectNames;

/// Dropping it ends the process in the recording.
pub struct Recorder {
    recording: Recording,
    process: u64,
    threads: HashMap<ThreadId, ThreadId>,
    labels: HashMap<Label, Label>,
    locations: HashMap<Location, u32>,
    stacks: HashMap<Vec<Frame>, u32>,
    /// For each stack, the object last touched there.
    last_objects: Vec<u64>,
    named: ObjectSet,
}

impl Recorder {
    pub(super) fn new(recording: Recording, process: u64) -> Self {
        Self {
            recording,
            process,
            threads: HashMap::new(),
            labels: HashMap::new(),
            locations: HashMap::new(),
            stacks: HashMap::new(),
            last_objects: Vec::new(),
            named: ObjectSet::default(),
        }
    }

    pub fn event(&mut self, event: Event, names: &mut dyn Names) {
        let thread = self.thread(event.thread, names);
        let stack = self.location(event.location, names);
        let mut op = match event.op {
            Op::Begin(label) => Op::Begin(self.label(label, names)),
            Op::Fork(child) => Op::Fork(self.thread(child, names)),
            Op::Join(child) => Op::Join(self.thread(child, names)),
            op => op,
        };
        if let Some(object) = object_of(&mut op) {
            match event.op {
                Op::Forget { first, len } => self.named.remove_range(first.0, len),
                _ => self.name_object(*object, event.location, names),
            }
            let last = std::mem::replace(&mut self.last_objects[stack as usize], object.0);
            object.0 = object.0.wrapping_sub(last);
        }
        self.append(Record::Event(Event {
            thread,
            op,
            location: Location(stack.into()),
        }));
    }

    /// Notes that `lost` events are missing here.
    pub fn gap(&mut self, lost: u64) {
        self.append(Record::Gap(lost));
    }

    /// Makes sure that all events so far survive a kill.
    pub fn flush(&mut self) {
        self.recording.flush();
    }

    fn append(&self, record: Record) {
        self.recording.append(self.process, &record);
    }

    fn thread(&mut self, thread: ThreadId, names: &mut dyn Names) -> ThreadId {
        let next = ThreadId(self.threads.len() as u32);
        let number = *self.threads.entry(thread).or_insert(next);
        if number == next {
            self.append(Record::Thread(names.thread(thread)));
        }
        number
    }

    fn label(&mut self, label: Label, names: &mut dyn Names) -> Label {
        let next = Label(self.labels.len() as u32);
        let number = *self.labels.entry(label).or_insert(next);
        if number == next {
            self.append(Record::Label(names.transaction(label)));
        }
        number
    }

    fn location(&mut self, location: Location, names: &mut dyn Names) -> u32 {
        if let Some(&stack) = self.locations.get(&location) {
            return stack;
        }
        let stack = self.stack(names.stack(location));
        self.locations.insert(location, stack);
        stack
    }

    fn stack(&mut self, frames: Vec<Frame>) -> u32 {
        if let Some(&number) = self.stacks.get(&frames) {
            return number;
        }
        let number = self.stacks.len() as u32;
        self.stacks.insert(frames.clone(), number);
        self.last_objects.push(0);
        self.append(Record::Stack(frames));
        number
    }

    fn name_object(&mut self, id: ObjectId, location: Location, names: &mut dyn Names) {
        if self.named.insert(id.0) {
            let object = names.object(id, location);
            let allocated_at = self.stack(object.allocated_at);
            let name = ObjectName {
                // Which names collide depends on the report, so the reader numbers them.
                name: match object.stable {
                    true => object.name,
                    false => ObjectNames::without_number(&object.name).into(),
                },
                stable: object.stable,
                allocated_at,
            };
            self.append(Record::Object(id, name));
        }
    }
}

impl Drop for Recorder {
    fn drop(&mut self) {
        self.append(Record::ProcessEnd);
    }
}

/// A bit for each object, in words of 64 neighbours, because addresses come in runs.
#[derive(Default)]
struct ObjectSet(HashMap<u64, u64>);

impl ObjectSet {
    /// Returns whether `object` is new.
    fn insert(&mut self, object: u64) -> bool {
        let (word, bit) = (self.0.entry(object / 64).or_default(), 1 << (object % 64));
        std::mem::replace(word, *word | bit) & bit == 0
    }

    fn remove_range(&mut self, first: u64, len: u64) {
        let Some(last) = len.checked_sub(1).map(|rest| first.saturating_add(rest)) else {
            return;
        };
        let indices = first / 64..=last / 64;
        let clear = |index: u64, word: &mut u64| {
            let (low, high) = (first.max(index * 64) % 64, last.min(index * 64 + 63) % 64);
            *word &= !(u64::MAX << low & u64::MAX >> (63 - high));
            *word != 0
        };
        if len / 64 > self.0.len() as u64 {
            self.0
                .retain(|index, word| !indices.contains(index) || clear(*index, word));
            return;
        }
        for index in indices {
            if self
                .0
                .get_mut(&index)
                .is_some_and(|word| !clear(index, word))
            {
                self.0.remove(&index);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn forgetting_a_range_spares_its_neighbours() {
        for (first, len) in [
            (0, 0),
            (3, 5),
            (60, 8),
            (64, 64),
            (70, 100_000),
            (199, u64::MAX),
        ] {
            let mut set = ObjectSet::default();
            assert!((0..200).all(|object| set.insert(object)));
            set.remove_range(first, len);
            for object in 0..200 {
                assert_eq!(set.insert(object), object >= first && object - first < len);
            }
        }
    }
}
