//! Seeded random traces. They are ill-formed as often as not, as real recordings are.

use alloc::vec::Vec;

use crate::{Event, Label, Location, ObjectId, Op, ThreadId};

/// Lock ids start here, clear of the variables.
const FIRST_LOCK: u64 = 1 << 20;

#[derive(Clone, Copy, Debug)]
pub struct Shape {
    pub events: usize,
    pub threads: u32,
    pub variables: u64,
    pub locks: u64,
    /// Also use the operations that the paper and the STD format lack.
    pub extended: bool,
}

impl Shape {
    /// A small shape that varies with the seed.
    pub fn varied(seed: u64, extended: bool) -> Self {
        let mut random = fastrand::Rng::with_seed(!seed);
        Self {
            events: random.usize(4..70),
            threads: random.u32(2..7),
            variables: random.u64(1..16),
            locks: random.u64(1..6),
            extended,
        }
    }
}

/// Each begin has its own label and each event its own location: its index.
pub fn random_trace(seed: u64, shape: Shape) -> Vec<Event> {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut thread = ThreadId(0);
    let mut next = |index: usize| {
        if random.u8(..3) > 0 {
            thread = ThreadId(random.u32(..shape.threads));
        }
        Event {
            thread,
            op: random_op(&mut random, shape, index),
            location: Location(index as u64),
        }
    };
    (0..shape.events).map(&mut next).collect()
}

fn random_op(random: &mut fastrand::Rng, shape: Shape, index: usize) -> Op {
    let variable = ObjectId(random.u64(..shape.variables));
    let lock = ObjectId(FIRST_LOCK + random.u64(..shape.locks));
    let other = ThreadId(random.u32(..shape.threads));
    let len = random.u32(1..4);
    match random.u8(..if shape.extended { 40 } else { 32 }) {
        0..5 => Op::Begin(Label(index as u32)),
        5..10 => Op::End,
        10..18 => Op::Read(variable),
        18..25 => Op::Write(variable),
        25..27 => Op::Acquire(lock),
        27..29 => Op::Release(lock),
        29 => Op::Fork(other),
        30 => Op::Join(other),
        31 => Op::Other,
        32 => Op::AcquireShared(lock),
        33 => Op::ReleaseShared(lock),
        34 | 35 => Op::ReadRange {
            first: variable,
            len,
        },
        36 => Op::WriteRange {
            first: variable,
            len,
        },
        37 => Op::Forget {
            first: variable,
            len: u64::from(len),
        },
        38 => Op::Split,
        _ => Op::Exit,
    }
}
