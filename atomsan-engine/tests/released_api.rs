//! Uses every public item under the name that it was released with. Matches are exhaustive and
//! struct patterns name every field, so that a new variant or field stops this from compiling.

#![allow(deprecated)]

mod common;

use atomsan_engine::concurrent::{Graph, Lane, Ordered, Runner, Source};
use atomsan_engine::oracle::{Shape, Verdict, judge, random_trace, verify};
use atomsan_engine::{
    Action, Coverage, Echoes, Edge, Engine, Event, Kind, Label, Location, Mode, ObjectId, Op, Site,
    ThreadId, Transaction, Violation,
};
use common::Std;

fn kind_and_target(op: Op) -> (Kind, u64) {
    match op {
        Op::Begin(Label(_)) => (Kind::Begin, 0),
        Op::End => (Kind::End, 0),
        Op::Split => (Kind::Split, 0),
        Op::Read(ObjectId(id)) => (Kind::Read, id),
        Op::Write(ObjectId(id)) => (Kind::Write, id),
        Op::ReadRange { first, len: 0u32.. } => (Kind::Read, first.0),
        Op::WriteRange { first, len: 0u32.. } => (Kind::Write, first.0),
        Op::Acquire(lock) => (Kind::Acquire, lock.0),
        Op::Release(lock) => (Kind::Release, lock.0),
        Op::AcquireShared(lock) => (Kind::AcquireShared, lock.0),
        Op::ReleaseShared(lock) => (Kind::ReleaseShared, lock.0),
        Op::Fork(ThreadId(child)) => (Kind::Fork, child.into()),
        Op::Join(ThreadId(child)) => (Kind::Join, child.into()),
        Op::Exit => (Kind::Exit, 0),
        Op::Forget { first, len: 0u64.. } => (Kind::Forget, first.0),
        Op::Other => (Kind::Other, 0),
    }
}

fn number(kind: Kind) -> u8 {
    match kind {
        Kind::Read => 1,
        Kind::Write => 2,
        Kind::Acquire => 3,
        Kind::Release => 4,
        Kind::AcquireShared => 5,
        Kind::ReleaseShared => 6,
        Kind::Fork => 7,
        Kind::Join => 8,
        Kind::Begin => 9,
        Kind::End => 10,
        Kind::Split => 11,
        Kind::Exit => 12,
        Kind::Forget => 13,
        Kind::Other => 14,
    }
}

fn object(action: Action) -> Option<ObjectId> {
    match action {
        Action::Read(id) | Action::Write(id) | Action::Acquire(id) | Action::Release(id) => {
            Some(id)
        }
        Action::AcquireShared(id) | Action::ReleaseShared(id) => Some(id),
        Action::Fork(ThreadId(_)) | Action::Join(ThreadId(_)) => None,
        Action::Begin | Action::End | Action::Exit | Action::Other => None,
    }
}

#[test]
fn kinds_and_actions() {
    let kinds: [Kind; 14] = Kind::ALL;
    for kind in kinds {
        assert_eq!(kind as u8, number(kind));
        assert_eq!(Kind::from_number(number(kind)), Some(kind));
        let action = kind.on(7);
        let has_object = kind.is_access() || kind.is_acquire() || kind.is_release();
        assert_eq!(action.object(), object(action));
        assert_eq!(action.object().is_some(), has_object);
        assert!(!kind.is_exclusive() || action.parts() == (kind, 7));
    }
}

#[test]
fn the_oracle() {
    let shape = Shape {
        events: 200,
        threads: 3,
        variables: 4,
        locks: 1,
        extended: Shape::varied(0, true).extended,
    };
    let trace = random_trace(0, shape);
    for event in &trace {
        assert_eq!(Kind::of(&event.op), kind_and_target(event.op).0);
    }
    let Verdict {
        first_violation,
        blamed,
    } = judge(&trace);
    for mode in [Mode::Serializability, Mode::Blame] {
        let mut engine = Engine::new(mode);
        let found = trace.iter().find_map(|event| engine.process(*event));
        let found = found.unwrap();
        assert_eq!(verify(&trace, &found), Ok(()));
        match mode {
            Mode::Serializability => assert_eq!(found.closing().event, first_violation),
            Mode::Blame => assert!(blamed.contains(&found.opening().transaction.unwrap().begin)),
        }
    }
}

#[test]
fn the_sequential_engine() {
    let mut engine = Engine::new(Mode::default());
    let begin = Event {
        thread: ThreadId(1),
        op: Op::Begin(Label(0)),
        location: Location(0),
    };
    assert_eq!(engine.process(begin), None);
    assert_eq!((engine.events(), engine.live_threads()), (1, 1));
    assert_eq!(engine.depth(ThreadId(1)), 1);
    engine.abandon();
    assert_eq!(engine.open_transactions(), 0);
    let coverage = Coverage {
        runs: 1,
        overlapped: 0,
    };
    assert_eq!(engine.coverage(), [coverage]);
}

#[test]
fn the_filter_of_duplicates() {
    let (mut echoes, lock) = (Echoes::default(), ObjectId(1));
    assert!(echoes.is_news(Action::Acquire(lock)));
    assert!(!echoes.is_news(Action::Read(ObjectId(2))));
    echoes.released(lock);
    assert!(echoes.is_news(Action::Read(ObjectId(2))));
}

#[test]
fn the_concurrent_graph() {
    let site = Site {
        event: None,
        thread: ThreadId(0),
        action: Action::Other,
        transaction: Some(Transaction {
            label: Label(0),
            begin: 1,
        }),
        location: Location(0),
    };
    let edge = Edge {
        from: site,
        to: site,
    };
    let graph = Graph::<Std>::new(Mode::Serializability);
    let [mut a, mut b]: [Runner<Std>; 2] = [graph.add_thread(), graph.add_thread()];
    let [of_a, of_b]: [Lane<Std>; 2] = [a.lane().clone(), b.lane().clone()];
    let source = |lane, stamp| Source { lane, stamp };

    a.begin(1);
    assert!(graph.order(&mut b, &source(&of_a, 1), 2, || edge).advanced);
    assert_eq!((a.open_since(), a.is_overlapped()), (Some(1), true));
    assert_eq!((b.floor(), of_b.dead_below(2)), (2, None));
    let Ordered {
        advanced,
        violation,
    } = graph.order(&mut a, &source(&of_b, 2), 2, || edge);
    let expected = Violation {
        cycle: vec![edge; 2],
        blamed: true,
    };
    assert_eq!((advanced, violation), (false, Some(expected)));

    a.end();
    b.refresh();
    assert_eq!(b.floor(), u64::MAX);
    graph.finish_thread(&mut b);
    assert!(graph.reuse_thread(&mut b));
}
