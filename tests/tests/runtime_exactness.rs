//! The runtime against the oracle, and against itself under real races.

use std::fmt::Write;

use atomsan_engine::oracle::{Shape, judge, random_trace};
use atomsan_engine::{Event, ObjectId, Op};
use atomsan_tests::{Atomsan, Build, Outcome};

const TRACES: u64 = 800;
const MEMORY: u64 = 64;

/// Keeps what `script.c` can act out, with accesses of all sizes crowded into three words.
fn trace(seed: u64) -> Vec<Event> {
    let adapt = |event: Event| {
        let len = [1, 2, 4, 8, 1, 3, 4, 11][((seed + event.location.0 * 7) % 8) as usize];
        let lock = |lock: ObjectId| ObjectId(MEMORY / 2 + lock.0 % 8 * 4);
        let op = match event.op {
            Op::Read(first) => Op::ReadRange { first, len },
            Op::Write(first) => Op::WriteRange { first, len },
            Op::Acquire(object) => Op::Acquire(lock(object)),
            Op::Release(object) => Op::Release(lock(object)),
            Op::AcquireShared(object) => Op::AcquireShared(lock(object)),
            Op::ReleaseShared(object) => Op::ReleaseShared(lock(object)),
            Op::Fork(_) | Op::Join(_) | Op::Split | Op::Exit | Op::Other => return None,
            other => other,
        };
        Some(Event { op, ..event })
    };
    // Reads outnumber writes in every other trace, which gives a line many readers.
    let thin = |event: &Event| {
        seed.is_multiple_of(2)
            || !matches!(event.op, Op::Write(_))
            || event.location.0.is_multiple_of(4)
    };
    let shape = Shape {
        events: 80,
        ..Shape::varied(seed, true)
    };
    random_trace(seed, shape)
        .into_iter()
        .filter(thin)
        .filter_map(adapt)
        .collect()
}

/// Ends with every scope closed, which leaves nothing live, so that traces can follow each other.
fn write_script(script: &mut String, trace: &[Event]) {
    let mut line = |event: &Event, op: char, target: u64, len: u64| {
        writeln!(script, "{} {op} {target} {len}", event.thread.0).unwrap();
    };
    for event in trace {
        match event.op {
            Op::Begin(_) => line(event, '[', 0, 0),
            Op::End => line(event, ']', 0, 0),
            Op::ReadRange { first, len } => line(event, 'r', first.0, len.into()),
            Op::WriteRange { first, len } => line(event, 'w', first.0, len.into()),
            Op::Acquire(lock) => line(event, 'a', lock.0, 1),
            Op::Release(lock) => line(event, 'u', lock.0, 1),
            Op::AcquireShared(lock) => line(event, 'a', lock.0, 0),
            Op::ReleaseShared(lock) => line(event, 'u', lock.0, 0),
            Op::Forget { first, len } => line(event, 'f', first.0, len),
            other => panic!("{other:?} cannot be acted out"),
        }
    }
    for event in trace
        .iter()
        .filter(|event| matches!(event.op, Op::Begin(_)))
    {
        line(event, ']', 0, 0);
    }
}

fn total(outcome: &Outcome) -> u64 {
    outcome
        .violations()
        .iter()
        .map(|violation| violation["count"].as_u64().unwrap())
        .sum()
}

#[test]
fn the_first_violation_comes_at_the_event_that_the_oracle_names() {
    let program = Build::new("runtime/script.c")
        .flag("-O1")
        .instrumented()
        .compile();
    for mode in ["serializability", "blame"] {
        let is_clean = |trace: &[Event]| {
            let verdict = judge(trace);
            if mode == "blame" {
                verdict.blamed.is_empty()
            } else {
                verdict.first_violation.is_none()
            }
        };
        let (mut just_before, mut just_after, mut violating) = (String::new(), String::new(), 0);
        for trace in (0..TRACES).map(trace) {
            let lengths: Vec<usize> = (1..=trace.len()).collect();
            let clean = lengths.partition_point(|len| is_clean(&trace[..*len]));
            write_script(&mut just_before, &trace[..clean]);
            if clean < trace.len() {
                write_script(&mut just_after, &trace[..=clean]);
                violating += 1;
            }
        }
        assert!(violating > TRACES / 2);
        let act_out = |script: &str| {
            Atomsan::new("run")
                .args(["--mode", mode])
                .program(&program)
                .stdin(script)
                .run()
        };
        act_out(&just_before).assert_clean();
        assert_eq!(total(&act_out(&just_after)), violating, "{mode}");
    }
}

#[test]
fn cycles_closed_at_the_same_instant_are_each_found_once() {
    let program = Build::new("runtime/stress.c")
        .flag("-O1")
        .instrumented()
        .compile();
    for shape in ["x", "read", "bytes", "atomic"] {
        let outcome = Atomsan::new("run")
            .args(["--atomic", "cross", "--atomic", "load_twice"])
            .program(&program)
            .program_args([shape])
            .run();
        assert_eq!(
            total(&outcome).to_string(),
            outcome.stdout,
            "{shape}: {outcome}"
        );
    }
}

#[test]
fn a_write_finds_the_readers_of_a_word_that_many_threads_read() {
    let program = Build::new("runtime/read_shared.c")
        .flag("-O1")
        .instrumented()
        .compile();
    let outcome = Atomsan::new("run")
        .args(["--atomic", "read_*"])
        .program(&program)
        .run();
    assert_eq!(outcome.blamed(), ["read_twice"]);
    assert_eq!(total(&outcome).to_string(), outcome.stdout);
}

#[test]
fn a_long_stretch_with_no_synchronisation_is_exact_to_the_byte() {
    let build = Build::new("runtime/stretches.c").flag("-O1");
    let program = build.instrumented().compile();
    let run = |arguments: &[&str]| {
        let command = Atomsan::new("run").args(["--atomic", "victim_*"]);
        command.program(&program).program_args(arguments).run()
    };
    for case in ["reads", "writes", "locks", "outlives", "races"] {
        run(&[case, "next byte"]).assert_clean();
    }
    for case in ["reads", "writes", "outlives"] {
        run(&[case]).assert_violation(&format!("victim_{case}"));
    }
    run(&["locks"]).assert_says("/* tested */").assert_code(66);
    let rounds = run(&["races"]);
    assert_eq!(total(&rounds).to_string(), rounds.stdout);
}
