//! The traces in the figures of "Fast Atomicity Monitoring" (Tunç, Dong and Pavlogiannis, CC BY),
//! and the cases that the paper leaves to the implementation.

use atomsan_engine::oracle::{judge, verify};
use atomsan_engine::{
    Coverage, Engine, Event, Label, Location, Mode, ObjectId, Op, ThreadId, Violation,
};

/// Each word is a thread's digit and an operation: `[` begin, `]` end, `|` split, or a letter
/// (read, write, acquire, unlock, fork, join) and its operand.
fn parse(text: &str) -> Vec<Event> {
    let event = |word: &str| {
        let bytes = word.as_bytes();
        let object = || ObjectId(u64::from(bytes[2]));
        let thread = |at: usize| ThreadId(u32::from(bytes[at] - b'0'));
        let op = match bytes[1] {
            b'[' => Op::Begin(Label(0)),
            b']' => Op::End,
            b'|' => Op::Split,
            b'r' => Op::Read(object()),
            b'w' => Op::Write(object()),
            b'a' => Op::Acquire(object()),
            b'u' => Op::Release(object()),
            b'f' => Op::Fork(thread(2)),
            b'j' => Op::Join(thread(2)),
            _ => panic!("bad word {word}"),
        };
        Event {
            thread: thread(0),
            op,
            location: Location(0),
        }
    };
    text.split_whitespace().map(event).collect()
}

fn violations(text: &str, mode: Mode) -> Vec<Violation> {
    let trace = parse(text);
    let mut engine = Engine::new(mode);
    let found: Vec<_> = trace
        .iter()
        .filter_map(|event| engine.process(*event))
        .collect();
    found
        .iter()
        .for_each(|violation| verify(&trace, violation).unwrap());
    found
}

/// The closing event of each violation, and whether it is blamed.
fn closings(text: &str) -> Vec<(u64, bool)> {
    let outline = |violation: &Violation| (violation.closing().event.unwrap(), violation.blamed);
    let found: Vec<_> = violations(text, Mode::Serializability)
        .iter()
        .map(outline)
        .collect();
    assert_eq!(
        found.first().map(|(event, _)| *event),
        judge(&parse(text)).first_violation
    );
    found
}

#[test]
fn the_serializable_figures_are_clean() {
    for trace in [
        "1[ 2[ 2wz 2] 2[ 1wx 3[ 3wx 1rz 3wy 3] 2wy 2] 1]",
        "1[ 1wx 3[ 3rx 3] 2[ 2wy 2wx 2] 2[ 2wz 3[ 3ry 3] 3[ 3rz",
        "2[ 2wx 2] 3[ 3wz 3rx 3] 2[ 2wy 3[ 3ry 1[ 1rz",
        "1[ 1wx 2[ 2wy 2rx 3[ 2wz 3wa 4[ 4wb 4rz 3ry",
    ] {
        assert_eq!(closings(trace), []);
        assert_eq!(violations(trace, Mode::Blame), []);
    }
}

#[test]
fn trace_3_has_a_cycle_but_nobody_to_blame() {
    let trace = "1[ 1wx 2[ 2wy 2rx 2] 3[ 3ry 3wz 3] 1rz 1]";
    assert_eq!(closings(trace), [(11, false)]);
    assert_eq!(violations(trace, Mode::Blame), []);
}

#[test]
fn the_increasing_figures_blame_the_first_transaction() {
    for (trace, event) in [
        ("1[ 1wx 2[ 2rx 2wy 2] 3[ 3ry 3wz 3] 1rz 1]", 11),
        ("1[ 1wv 2[ 2wx 3[ 3rx 2rv 2wy 3ry 3wz 1rz", 11),
        ("1[ 1wx 2[ 2rx 2] 3[ 2[ 2wy 3ry 3wz 3] 1rz 1] 2]", 12),
    ] {
        assert_eq!(closings(trace), [(event, true)]);
        let found = violations(trace, Mode::Blame);
        assert_eq!((found.len(), found[0].cycle.len()), (1, 3));
        assert_eq!(found[0].closing().transaction.unwrap().begin, 1);
    }
}

#[test]
fn the_trace_that_optimised_aerodrome_missed() {
    assert_eq!(
        closings("1[ 1wx 2[ 2wy 1wy 1] 3[ 3wz 2wz 2] 3wx 3]"),
        [(11, false)]
    );
}

#[test]
fn only_the_outermost_scope_ends_a_transaction() {
    assert_eq!(closings("1[ 1[ 1rx 1] 2wx 1[ 1rx 1] 1]"), [(7, true)]);
    assert_eq!(closings("1[ 1rx 1] 2wx 1[ 1rx 1]"), []);
    assert_eq!(closings("1[ 1rx 1| 2wx 1rx 1]"), []);
}

#[test]
fn a_reentrant_lock_is_one_critical_section() {
    assert_eq!(closings("1[ 1aL 1aL 1uL 1aL 1uL 1uL 2aL 2uL 1]"), []);
}

#[test]
fn a_transaction_cannot_both_fork_and_join_a_thread() {
    assert_eq!(closings("1[ 1f2 2wx 1j2 1]"), [(4, true)]);
    assert_eq!(closings("1f2 1[ 2wx 1j2 1]"), []);
}

#[test]
fn one_interruption_is_one_report_and_checking_goes_on() {
    let withdraw = "1[ 1aL 1rb 1uL 2aL 2wb 2uL 1aL 1rb 1wb 1uL 1] ";
    assert_eq!(closings(&withdraw.repeat(2)), [(8, true), (20, true)]);
    assert_eq!(
        closings("1[ 1rx 2wx 1rx 1wx 1ry 2wy 1ry 1]"),
        [(4, true), (8, true)]
    );
}

#[test]
fn threads_that_only_pass_the_lock_on_are_left_out() {
    let found = violations(
        "1[ 1aL 1uL 2aL 2uL 3aL 3uL 4aL 4uL 1aL",
        Mode::Serializability,
    );
    assert_eq!(found[0].cycle.len(), 2);
}

#[test]
fn a_gap_abandons_open_transactions() {
    let mut engine = Engine::new(Mode::Serializability);
    parse("1[ 1rx 2wx")
        .into_iter()
        .for_each(|event| assert_eq!(engine.process(event), None));
    engine.abandon();
    parse("1[ 1rx 1] 1]")
        .into_iter()
        .for_each(|event| assert_eq!(engine.process(event), None));
    assert_eq!(engine.open_transactions(), 0);
    assert_eq!(
        engine.coverage(),
        [Coverage {
            runs: 2,
            overlapped: 1
        }]
    );
}
