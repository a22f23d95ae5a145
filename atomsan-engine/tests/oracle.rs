//! The sequential engine against the definitions, on seeded random traces.

use std::collections::BTreeSet;

use atomsan_engine::oracle::{Shape, judge, random_trace, verify};
use atomsan_engine::{Engine, Event, Label, Location, Mode, ObjectId, Op, ThreadId, Violation};

const SEEDS: u64 = 6000;

fn traces() -> impl Iterator<Item = (u64, Vec<Event>)> {
    (0..SEEDS).map(|seed| (seed, random_trace(seed, Shape::varied(seed, seed % 2 == 0))))
}

fn verified_violations(seed: u64, trace: &[Event], mode: Mode) -> Vec<Violation> {
    let mut engine = Engine::new(mode);
    let violations: Vec<_> = trace
        .iter()
        .filter_map(|event| engine.process(*event))
        .collect();
    for violation in &violations {
        assert_eq!(verify(trace, violation), Ok(()), "seed {seed}");
    }
    violations
}

#[test]
fn the_first_violation_is_exact_and_every_cycle_is_real() {
    let (mut clean, mut unblamed) = (0, 0);
    for (seed, trace) in traces() {
        let violations = verified_violations(seed, &trace, Mode::Serializability);
        let first = violations.first();
        assert_eq!(
            first.and_then(|v| v.closing().event),
            judge(&trace).first_violation,
            "seed {seed}"
        );
        let Some(first) = first else {
            clean += 1;
            continue;
        };
        let prefix = &trace[..first.closing().event.unwrap() as usize];
        assert_eq!(
            first.blamed,
            !judge(prefix).blamed.is_empty(),
            "seed {seed}"
        );
        unblamed += u64::from(!first.blamed);
    }
    assert!(
        clean > SEEDS / 10 && clean < SEEDS * 9 / 10 && unblamed > SEEDS / 100,
        "{clean} {unblamed}"
    );
}

#[test]
fn blame_mode_finds_every_blamed_transaction() {
    for (seed, trace) in traces() {
        let violations = verified_violations(seed, &trace, Mode::Blame);
        assert!(violations.iter().all(|violation| violation.blamed));
        let blamed: BTreeSet<_> = violations
            .iter()
            .map(|v| v.closing().transaction.unwrap().begin)
            .collect();
        assert_eq!(blamed, judge(&trace).blamed, "seed {seed}");
    }
}

#[test]
fn clocks_wider_than_one_word_stay_exact() {
    for seed in 0..20 {
        let begin = |thread| Event {
            thread: ThreadId(thread),
            op: Op::Begin(Label(0)),
            location: Location(0),
        };
        let shape = Shape {
            events: 200,
            threads: 140,
            variables: 20,
            locks: 4,
            extended: true,
        };
        let trace: Vec<_> = (0..140)
            .map(begin)
            .chain(random_trace(seed, shape))
            .collect();
        let violations = verified_violations(seed, &trace, Mode::Serializability);
        assert_eq!(
            violations.first().and_then(|v| v.closing().event),
            judge(&trace).first_violation
        );
    }
}

/// Between the events of a trace, unrelated threads make enough slots, objects and edges to set
/// off every sweep. That must change nothing.
#[test]
fn sweeps_keep_all_that_is_live() {
    let shape = |seed| Shape {
        events: 60,
        ..Shape::varied(seed, true)
    };
    for seed in 0..12 {
        let trace = random_trace(seed, shape(seed));
        let expected: Vec<_> = verified_violations(seed, &trace, Mode::Serializability)
            .iter()
            .map(outline)
            .collect();
        let mut engine = Engine::new(Mode::Serializability);
        let mut fresh = 1 << 24;
        let mut found = Vec::new();
        for event in &trace {
            found.extend(engine.process(*event).as_ref().map(outline));
            for _ in 0..1200 {
                fresh += 2;
                let object = ObjectId(u64::from(fresh));
                let noise = [
                    (0, Op::Begin(Label(0))),
                    (0, Op::Write(object)),
                    (1, Op::Read(object)),
                    (0, Op::End),
                ];
                for (thread, op) in noise {
                    let event = Event {
                        thread: ThreadId(fresh + thread),
                        op,
                        location: Location(0),
                    };
                    assert_eq!(engine.process(event), None);
                }
            }
        }
        assert_eq!(found, expected, "seed {seed}");
        assert!(
            engine.live_threads() <= 512,
            "{} slots for 144,000 threads",
            engine.live_threads()
        );
    }
}

fn outline(violation: &Violation) -> Vec<(ThreadId, Location, ThreadId, Location)> {
    violation
        .cycle
        .iter()
        .map(|e| (e.from.thread, e.from.location, e.to.thread, e.to.location))
        .collect()
}
