//! Endless serializable traces, from simulated threads under a seeded scheduler.

use std::collections::VecDeque;

use atomsan_engine::{Event, Label, Location, ObjectId, Op, ThreadId};
use clap::ValueEnum;
use fastrand::Rng;

const BEGIN: Op = Op::Begin(Label(0));
const LOCKS: u64 = 64;
const VARIABLES_FOR_EACH_LOCK: u64 = 16;
const FIRST_TABLE_VARIABLE: u64 = LOCKS * VARIABLES_FOR_EACH_LOCK;
const TABLE_VARIABLES: u64 = 1024;
const FIRST_PRIVATE_VARIABLE: u64 = FIRST_TABLE_VARIABLE + TABLE_VARIABLES;
const VARIABLES_FOR_EACH_THREAD: u64 = 32;
const FIRST_FRESH_VARIABLE: u64 = 1 << 20;
const LOCATIONS: u64 = 1000;
/// The sizes of [`Behaviour::Scattered`].
mod scattered {
    pub const LOCKS_FOR_EACH_THREAD: u64 = 4;
    pub const VARIABLES_FOR_EACH_LOCK: u64 = 1000;
    pub const VARIABLES_FOR_EACH_THREAD: u64 = 5000;
    /// Thread numbers times this are where private variables start, so those have long names.
    pub const PRIVATE_STRIDE: u64 = 1_000_000;
}
/// The scheduler lets a thread run for up to this many events.
const LONGEST_TURN: u32 = 8;

/// No transaction conflicts at more than one point in time, so none can be on a cycle.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Behaviour {
    /// Private work and one critical section in each transaction, and private work between them
    Mixed,
    /// Two of eight locks in each transaction, and little else
    LockHeavy,
    /// Reads of a shared table, and of a few variables that are seldom written
    ReadShared,
    /// Half the threads stay in one transaction that reaches the others, which are mixed
    LongOpen,
    /// Mixed, but no location and no private variable is ever used again
    Fresh,
    /// Mixed, but over thousands of variables for each thread and lock, one event in each turn
    Scattered,
}

pub struct Simulation {
    behaviour: Behaviour,
    random: Rng,
    /// What each thread has yet to do of its current round.
    plans: Vec<VecDeque<Op>>,
    has_started: Vec<bool>,
    held: Vec<bool>,
    running: usize,
    turn_left: u32,
    events: u64,
    fresh_variables: u64,
}

impl Simulation {
    pub fn new(behaviour: Behaviour, threads: usize) -> Self {
        Self {
            behaviour,
            random: Rng::with_seed(threads as u64),
            plans: vec![VecDeque::new(); threads],
            has_started: vec![false; threads],
            held: vec![
                false;
                (LOCKS as usize).max(threads * scattered::LOCKS_FOR_EACH_THREAD as usize)
            ],
            running: 0,
            turn_left: 0,
            events: 0,
            fresh_variables: 0,
        }
    }

    fn plan(&mut self) -> Vec<Op> {
        let is_first = !std::mem::replace(&mut self.has_started[self.running], true);
        let flag = ObjectId(FIRST_TABLE_VARIABLE + self.running as u64 / 2);
        match (self.behaviour, self.running % 2) {
            (Behaviour::Mixed | Behaviour::Fresh, _) => self.mixed(),
            (Behaviour::Scattered, _) => self.scattered(),
            (Behaviour::LockHeavy, _) => self.lock_heavy(),
            (Behaviour::ReadShared, _) => self.read_shared(),
            // Both happen in one turn, so no reader of the flag comes before its write.
            (Behaviour::LongOpen, 0) if is_first => {
                self.turn_left = 2;
                vec![BEGIN, Op::Write(flag)]
            }
            (Behaviour::LongOpen, 0) => vec![self.private()],
            (Behaviour::LongOpen, _) if self.has_started[self.running - 1] => {
                [vec![Op::Read(flag)], self.mixed()].concat()
            }
            (Behaviour::LongOpen, _) => vec![self.private()],
        }
    }

    fn mixed(&mut self) -> Vec<Op> {
        let lock = self.random.u64(..LOCKS);
        let mut ops = vec![
            self.private(),
            self.private(),
            BEGIN,
            self.private(),
            self.private(),
        ];
        ops.push(Op::Acquire(ObjectId(lock)));
        ops.extend((0..self.random.u32(1..6)).map(|_| self.guarded(lock)));
        ops.extend([Op::Release(ObjectId(lock)), self.private(), Op::End]);
        ops
    }

    fn scattered(&mut self) -> Vec<Op> {
        use scattered::{
            LOCKS_FOR_EACH_THREAD, PRIVATE_STRIDE, VARIABLES_FOR_EACH_LOCK,
            VARIABLES_FOR_EACH_THREAD,
        };
        let lock = self
            .random
            .u64(..self.plans.len() as u64 * LOCKS_FOR_EACH_THREAD);
        let own = (self.running as u64 + 1) * PRIVATE_STRIDE;
        let mut accesses = |counts, first: u64, variables: u64| -> Vec<Op> {
            let count: u32 = self.random.u32(counts);
            let access = |_| {
                let variable = first + self.random.u64(..variables);
                self.access(variable)
            };
            (0..count).map(access).collect()
        };
        [
            vec![BEGIN],
            accesses(2..=12, own, VARIABLES_FOR_EACH_THREAD),
            vec![Op::Acquire(ObjectId(lock))],
            accesses(
                1..=6,
                lock * VARIABLES_FOR_EACH_LOCK,
                VARIABLES_FOR_EACH_LOCK,
            ),
            vec![Op::Release(ObjectId(lock)), Op::End],
        ]
        .concat()
    }

    fn lock_heavy(&mut self) -> Vec<Op> {
        let [outer, inner] = [0..4, 4..8].map(|range| ObjectId(self.random.u64(range)));
        let access = self.guarded(inner.0);
        vec![
            BEGIN,
            Op::Acquire(outer),
            Op::Acquire(inner),
            access,
            Op::Release(inner),
            Op::Release(outer),
            Op::End,
        ]
    }

    fn read_shared(&mut self) -> Vec<Op> {
        let setting = ObjectId(self.random.u64(..4));
        let access = if self.random.u32(..100) == 0 {
            Op::Write
        } else {
            Op::Read
        };
        let mut ops = vec![BEGIN, access(setting)];
        let mut entry = || ObjectId(FIRST_TABLE_VARIABLE + self.random.u64(..TABLE_VARIABLES));
        ops.extend((0..8).map(|_| Op::Read(entry())));
        ops.push(Op::End);
        ops
    }

    fn guarded(&mut self, lock: u64) -> Op {
        let offset = self.random.u64(..VARIABLES_FOR_EACH_LOCK);
        self.access(lock * VARIABLES_FOR_EACH_LOCK + offset)
    }

    fn private(&mut self) -> Op {
        self.fresh_variables += 1;
        let own = FIRST_PRIVATE_VARIABLE + self.running as u64 * VARIABLES_FOR_EACH_THREAD;
        let variable = match self.behaviour {
            Behaviour::Fresh => FIRST_FRESH_VARIABLE + self.fresh_variables,
            _ => own + self.random.u64(..VARIABLES_FOR_EACH_THREAD),
        };
        self.access(variable)
    }

    fn access(&mut self, variable: u64) -> Op {
        let access = if self.random.u32(..3) == 0 {
            Op::Write
        } else {
            Op::Read
        };
        access(ObjectId(variable))
    }

    /// `None` if the running thread must wait for a lock.
    fn step(&mut self) -> Option<Op> {
        if self.plans[self.running].is_empty() {
            self.plans[self.running] = self.plan().into();
        }
        match self.plans[self.running][0] {
            Op::Acquire(lock) if std::mem::replace(&mut self.held[lock.0 as usize], true) => {
                return None;
            }
            Op::Release(lock) => self.held[lock.0 as usize] = false,
            _ => {}
        }
        self.plans[self.running].pop_front()
    }
}

impl Iterator for Simulation {
    type Item = Event;

    fn next(&mut self) -> Option<Event> {
        let op = loop {
            if self.turn_left == 0 {
                self.running = self.random.usize(..self.plans.len());
                self.turn_left = match self.behaviour {
                    Behaviour::Scattered => 1,
                    _ => self.random.u32(1..=LONGEST_TURN),
                };
            }
            match self.step() {
                Some(op) => break op,
                None => self.turn_left = 0,
            }
        };
        self.turn_left -= 1;
        self.events += 1;
        let location = match self.behaviour {
            Behaviour::Fresh => self.events,
            _ => self.random.u64(..LOCATIONS),
        };
        Some(Event {
            thread: ThreadId(self.running as u32),
            op,
            location: Location(location),
        })
    }
}
