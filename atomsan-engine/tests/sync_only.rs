//! In a trace with no data race, plain accesses never change the verdict. `--sync-only` rests on that.

use atomsan_engine::oracle::judge;
use atomsan_engine::{Engine, Event, Label, Location, Mode, ObjectId, Op, ThreadId};
use fastrand::Rng;

const SEEDS: u64 = 3000;
const THREADS: usize = 4;
/// Of each kind of object. Plain variables have the lowest ids.
const OBJECTS: usize = 3;
const FIRST_ATOMIC: u64 = 10;
const FIRST_LOCK: u64 = 20;

/// For each thread, the number of its latest event that is known.
type Clock = [usize; THREADS];

fn join(clock: &mut Clock, other: Clock) {
    *clock = std::array::from_fn(|thread| clock[thread].max(other[thread]));
}

/// A race detector with vector clocks, which shares nothing with the engine.
#[derive(Default)]
struct Execution {
    events: Vec<Event>,
    threads: [Clock; THREADS],
    has_ended: [bool; THREADS],
    depths: [u32; THREADS],
    holders: [Option<usize>; OBJECTS],
    locks: [Clock; OBJECTS],
    atomics: [Clock; OBJECTS],
    reads: [Clock; OBJECTS],
    writes: [Clock; OBJECTS],
}

impl Execution {
    /// Adds a random event, if it is possible now and, unless `may_race`, makes no race.
    fn step(&mut self, random: &mut Rng, may_race: bool) -> Option<()> {
        let (thread, other) = (random.usize(..THREADS), random.usize(1..THREADS));
        let (object, number) = (random.usize(..OBJECTS), self.events.len() + 1);
        let has_started = |thread: usize| thread == 0 || self.threads[thread] != Clock::default();
        if !has_started(thread) || self.has_ended[thread] {
            return None;
        }
        let mut clock = self.threads[thread];
        clock[thread] = number;
        let follows = |past: Clock| may_race || past.iter().zip(clock).all(|(it, now)| *it <= now);
        let id = |first: u64| ObjectId(first + object as u64);
        let op = match random.u8(..30) {
            0..2 => {
                self.depths[thread] += 1;
                Op::Begin(Label(number as u32))
            }
            2..7 if self.depths[thread] > 0 => {
                self.depths[thread] -= 1;
                Op::End
            }
            7..12 if follows(self.writes[object]) => {
                self.reads[object][thread] = number;
                Op::Read(id(0))
            }
            12..17 if follows(self.writes[object]) && follows(self.reads[object]) => {
                self.writes[object][thread] = number;
                Op::Write(id(0))
            }
            17..20 if self.holders[object].is_none() => {
                self.holders[object] = Some(thread);
                join(&mut clock, self.locks[object]);
                Op::Acquire(id(FIRST_LOCK))
            }
            17..26 if self.holders[object] == Some(thread) => {
                (self.holders[object], self.locks[object]) = (None, clock);
                Op::Release(id(FIRST_LOCK))
            }
            26 => {
                join(&mut clock, self.atomics[object]);
                Op::Read(id(FIRST_ATOMIC))
            }
            27 => {
                self.atomics[object] = clock;
                Op::Write(id(FIRST_ATOMIC))
            }
            28 | 29 if !has_started(other) => {
                self.threads[other] = clock;
                Op::Fork(ThreadId(other as u32))
            }
            28 if thread != 0 && random.u8(..8) == 0 => {
                self.has_ended[thread] = true;
                Op::Exit
            }
            // The exit is the event that a join follows, even if all the thread's others were plain.
            29 if self.has_ended[other] => {
                join(&mut clock, self.threads[other]);
                Op::Join(ThreadId(other as u32))
            }
            _ => return None,
        };
        self.threads[thread] = clock;
        self.events.push(Event {
            thread: ThreadId(thread as u32),
            op,
            location: Location(number as u64),
        });
        Some(())
    }
}

fn random_execution(seed: u64, may_race: bool) -> Vec<Event> {
    let (mut random, mut execution) = (Rng::with_seed(seed), Execution::default());
    for _ in 0..random.usize(60..260) {
        execution.step(&mut random, may_race);
    }
    execution.events
}

fn without_plain_accesses(trace: &[Event]) -> Vec<Event> {
    let is_plain = |op| matches!(op, Op::Read(it) | Op::Write(it) if it.0 < FIRST_ATOMIC);
    let kept = trace.iter().filter(|event| !is_plain(event.op));
    kept.copied().collect()
}

/// Events are named by their locations, which leaving others out does not change.
#[derive(Debug, PartialEq)]
struct Verdict {
    /// By the definitions: the first violating event, and the begin of each blamed transaction.
    first: Option<Location>,
    blamed: Vec<Location>,
    /// By the engine in each mode: the first violating event, and whether it blames.
    reported: [Option<(Location, bool)>; 2],
}

fn verdict(trace: &[Event]) -> Verdict {
    let (defined, location) = (judge(trace), |event: u64| {
        trace[event as usize - 1].location
    });
    Verdict {
        first: defined.first_violation.map(location),
        blamed: defined.blamed.into_iter().map(location).collect(),
        reported: [Mode::Serializability, Mode::Blame].map(|mode| {
            let mut engine = Engine::new(mode);
            let first = trace.iter().find_map(|event| engine.process(*event))?;
            Some((first.closing().location, first.blamed))
        }),
    }
}

#[test]
fn without_a_race_plain_accesses_change_nothing() {
    let mut violating = 0;
    for seed in 0..SEEDS {
        let trace = random_execution(seed, false);
        let full = verdict(&trace);
        assert_eq!(
            verdict(&without_plain_accesses(&trace)),
            full,
            "seed {seed}"
        );
        violating += u64::from(full.first.is_some());
    }
    assert!((SEEDS / 20..SEEDS / 2).contains(&violating), "{violating}");
}

#[test]
fn with_a_race_they_can() {
    let is_missed = |trace: &Vec<Event>| {
        judge(trace).first_violation.is_some()
            && judge(&without_plain_accesses(trace))
                .first_violation
                .is_none()
    };
    let traces = (0..200).map(|seed| random_execution(seed, true));
    assert!(traces.filter(is_missed).count() > 10);
}
