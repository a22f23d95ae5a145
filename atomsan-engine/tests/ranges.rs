//! Ranges against the definitions, mixed with single objects and with `Forget`.

use std::collections::BTreeSet;
use std::ops::Range;

use atomsan_engine::oracle::{Shape, judge, random_trace, verify};
use atomsan_engine::{Engine, Event, Label, Location, Mode, ObjectId, Op, ThreadId, Violation};

const SEEDS: u64 = 4000;
const MODES: [Mode; 2] = [Mode::Serializability, Mode::Blame];

/// Most accesses are to ranges of up to 24 objects. Locks lie among the variables, as in memory.
fn trace(seed: u64) -> Vec<Event> {
    let shape = Shape {
        variables: 8 + seed % 90,
        ..Shape::varied(seed, true)
    };
    let mut random = fastrand::Rng::with_seed(seed);
    let mut trace = random_trace(seed, shape);
    for event in &mut trace {
        let (len, is_range) = (random.u32(0..25), random.u8(..3) > 0);
        event.op = match event.op {
            Op::Read(first) if is_range => Op::ReadRange { first, len },
            Op::Write(first) if is_range => Op::WriteRange { first, len },
            Op::Acquire(lock) => Op::Acquire(ObjectId(lock.0 % 8)),
            Op::Release(lock) => Op::Release(ObjectId(lock.0 % 8)),
            Op::Forget { first, .. } => Op::Forget {
                first,
                len: len.into(),
            },
            op => op,
        };
    }
    trace
}

/// The objects that `op` accesses, and whether it conflicts with reads of them.
fn footprint(op: Op) -> (Range<u64>, bool) {
    match op {
        Op::Read(id) | Op::AcquireShared(id) | Op::ReleaseShared(id) => (id.0..id.0 + 1, false),
        Op::Write(id) | Op::Acquire(id) | Op::Release(id) => (id.0..id.0 + 1, true),
        Op::ReadRange { first, len } => (first.0..first.0 + u64::from(len), false),
        Op::WriteRange { first, len } => (first.0..first.0 + u64::from(len), true),
        _ => (0..0, false),
    }
}

fn violations(trace: &[Event], mode: Mode) -> Vec<Violation> {
    let mut engine = Engine::new(mode);
    trace.iter().filter_map(|it| engine.process(*it)).collect()
}

#[test]
fn verdicts_and_blame_are_exact() {
    let mut clean = 0;
    for seed in 0..SEEDS {
        let trace = trace(seed);
        let (verdict, [all, blamed]) = (judge(&trace), MODES.map(|it| violations(&trace, it)));
        for violation in all.iter().chain(&blamed) {
            assert_eq!(verify(&trace, violation), Ok(()), "seed {seed}");
        }
        let first = all.first().and_then(|it| it.closing().event);
        assert_eq!(first, verdict.first_violation, "seed {seed}");
        let begin = |it: &Violation| it.closing().transaction.unwrap().begin;
        let blamed: BTreeSet<_> = blamed.iter().map(begin).collect();
        assert_eq!(blamed, verdict.blamed, "seed {seed}");
        clean += u64::from(first.is_none());
    }
    assert!((SEEDS / 10..SEEDS * 9 / 10).contains(&clean), "{clean}");
}

/// An edge names an object that both events accessed, and that nothing wrote or destroyed between
/// them. It is the lowest such, unless the source's thread has since read a lower one again.
#[test]
fn an_edge_names_the_lowest_object_that_passed_between_its_events() {
    let mut named = 0;
    for seed in 0..SEEDS {
        let trace = trace(seed);
        for edge in violations(&trace, Mode::Serializability)
            .iter()
            .flat_map(|it| &it.cycle)
        {
            let [from, to] = [edge.from, edge.to].map(|site| site.event.unwrap() as usize - 1);
            let ((ours, _), (theirs, _)) = (footprint(trace[from].op), footprint(trace[to].op));
            let is_between_threads = trace[from].op == Op::Fork(edge.to.thread)
                || trace[to].op == Op::Join(edge.from.thread);
            let is_lock_chain = matches!(trace[from].op, Op::Release(_));
            if is_between_threads || is_lock_chain {
                continue;
            }
            let is_disturbed = |object: u64, by_reads: bool| {
                trace[from + 1..to].iter().any(|event| match event.op {
                    Op::Forget { first, len } => (first.0..first.0 + len).contains(&object),
                    op => {
                        let (objects, writes) = footprint(op);
                        let rereads = by_reads && event.thread == edge.from.thread;
                        objects.contains(&object) && (writes || rereads)
                    }
                })
            };
            let shared = ours.start.max(theirs.start)..ours.end.min(theirs.end);
            let object = edge.to.action.object().unwrap().0;
            assert_eq!(edge.from.action.object(), Some(ObjectId(object)));
            assert!(shared.contains(&object), "seed {seed}");
            // A thread's own write leaves its earlier read in place.
            let is_read = !footprint(trace[from].op).1;
            assert!(is_read || !is_disturbed(object, false), "seed {seed}");
            assert!(
                (shared.start..object).all(|it| is_disturbed(it, true)),
                "seed {seed}"
            );
            named += u64::from(object > shared.start);
        }
    }
    assert!(named > 50, "{named}");
}

/// With every object made 100 million wide, no engine that visits each could finish.
/// The ids also wrap around.
#[test]
fn the_length_of_ranges_changes_nothing() {
    const WIDTH: u32 = 100_000_000;
    let stretch = |id: ObjectId| ObjectId(id.0.wrapping_sub(5).wrapping_mul(WIDTH.into()));
    let only_ranges = |event: Event| {
        let op = match footprint(event.op) {
            (objects, _) if objects.is_empty() => event.op,
            (objects, writes) => {
                let (first, len) = (ObjectId(objects.start), objects.count() as u32);
                if writes {
                    Op::WriteRange { first, len }
                } else {
                    Op::ReadRange { first, len }
                }
            }
        };
        Event { op, ..event }
    };
    let stretched = |event: &Event| {
        let op = match event.op {
            Op::ReadRange { first, len } => Op::ReadRange {
                first: stretch(first),
                len: len * WIDTH,
            },
            Op::WriteRange { first, len } => Op::WriteRange {
                first: stretch(first),
                len: len * WIDTH,
            },
            Op::Forget { first, len } => Op::Forget {
                first: stretch(first),
                len: len * u64::from(WIDTH),
            },
            op => op,
        };
        Event { op, ..*event }
    };
    for seed in 0..SEEDS / 4 {
        let narrow: Vec<_> = trace(seed).into_iter().map(only_ranges).collect();
        let wide: Vec<_> = narrow.iter().map(stretched).collect();
        let outline = |trace: &[Event], mode, place: &dyn Fn(ObjectId) -> ObjectId| {
            let edges = violations(trace, mode).into_iter().flat_map(|it| it.cycle);
            let object = |edge: atomsan_engine::Edge| edge.to.action.object().map(place);
            edges
                .map(|it| (it.from.event, it.to.event, object(it)))
                .collect::<Vec<_>>()
        };
        for mode in MODES {
            assert_eq!(
                outline(&wide, mode, &|id| id),
                outline(&narrow, mode, &stretch),
                "seed {seed}"
            );
        }
    }
}

/// Between the events of a trace, another thread makes enough segments to set off sweeps.
#[test]
fn sweeps_keep_all_live_segments() {
    for seed in 0..40 {
        let trace = trace(seed);
        let closing = |it: Violation| (it.opening().location, it.closing().location);
        let expected: Vec<_> = violations(&trace, Mode::Blame)
            .into_iter()
            .map(closing)
            .collect();
        let noisy = |(index, event): (u64, &Event)| {
            let writes = (0..600).map(move |it| Op::WriteRange {
                first: ObjectId((1 << 30) + (index * 600 + it) * 8),
                len: 4,
            });
            let noise = [Op::Begin(Label(0))]
                .into_iter()
                .chain(writes)
                .chain([Op::End]);
            let (thread, location) = (ThreadId(99), Location(0));
            noise
                .map(move |op| Event {
                    thread,
                    op,
                    location,
                })
                .chain([*event])
        };
        let noisy: Vec<_> = (0..).zip(&trace).flat_map(noisy).collect();
        let found: Vec<_> = violations(&noisy, Mode::Blame)
            .into_iter()
            .map(closing)
            .collect();
        assert_eq!(found, expected, "seed {seed}");
    }
}
