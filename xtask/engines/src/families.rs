//! The three families of traces in the paper's appendix. Each is a worst case for the paper's
//! algorithm and hard for the one that it is named after.

use atomsan_engine::{Event, Label, Location, ObjectId, Op, ThreadId};

#[derive(Default)]
struct Script {
    events: Vec<Event>,
    variables: u64,
}

impl Script {
    fn fresh(&mut self, count: u32) -> Vec<ObjectId> {
        self.variables += u64::from(count);
        (self.variables - u64::from(count)..self.variables)
            .map(ObjectId)
            .collect()
    }

    fn add(&mut self, thread: u32, op: Op) -> &mut Self {
        self.events.push(Event {
            thread: ThreadId(thread),
            op,
            location: Location(0),
        });
        self
    }

    fn begin(&mut self, thread: u32) -> &mut Self {
        self.add(thread, Op::Begin(Label(0)))
    }

    fn write(&mut self, thread: u32, variables: &[ObjectId]) -> &mut Self {
        variables.iter().fold(self, |script, &variable| {
            script.add(thread, Op::Write(variable))
        })
    }
}

/// One open transaction, with an edge to each of `length` short ones in another thread.
pub fn velodrome(length: u32) -> Vec<Event> {
    let mut script = Script::default();
    script.begin(0);
    for variable in script.fresh(length) {
        script
            .write(0, &[variable])
            .begin(1)
            .write(1, &[variable])
            .add(1, Op::End);
    }
    script.events
}

pub fn aerodrome(size: u32, rounds: u32) -> Vec<Event> {
    cascade(size, rounds, 2 * size - 1, size)
}

pub fn regiontrack(size: u32, rounds: u32) -> Vec<Event> {
    cascade(size, rounds, size - 1, 0)
}

/// `holders` transactions stay open and reach all of `size` other threads. Of those the last
/// collects a write from each one before it, then the last but one does, and so on down.
/// First all threads write the same `warm_up` variables, which fills their vector clocks.
fn cascade(size: u32, rounds: u32, holders: u32, warm_up: u32) -> Vec<Event> {
    let mut script = Script::default();
    let (common, held) = (script.fresh(warm_up), script.fresh(holders));
    for (holder, &variable) in (size..).zip(&held) {
        script
            .write(holder, &common)
            .begin(holder)
            .write(holder, &[variable]);
    }
    for thread in 0..size - 1 {
        script
            .write(thread, &common)
            .begin(thread)
            .write(thread, &held);
    }
    script.begin(size - 1);
    for collector in (0..rounds).flat_map(|_| (1..size).rev()) {
        let messages = script.fresh(collector);
        for (sender, &message) in (0..).zip(&messages) {
            script.write(sender, &[message]);
        }
        script.write(collector, &messages);
        for thread in (0..=collector).rev() {
            script.add(thread, Op::End).begin(thread);
        }
    }
    script.events
}
