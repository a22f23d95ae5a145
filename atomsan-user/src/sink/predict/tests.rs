use atomsan_engine::oracle::judge;
use atomsan_engine::{Engine, Label, Location, Mode};

use super::*;
use crate::names::{Frame, Object};
use crate::report::{Finding, Site as NamedSite};

/// Gives each location a frame whose line is its number.
struct Numbers;

impl Names for Numbers {
    fn thread(&mut self, thread: ThreadId) -> String {
        thread.0.to_string()
    }

    fn object(&mut self, object: ObjectId, _: Location) -> Object {
        Object {
            name: object.0.to_string(),
            ..Object::default()
        }
    }

    fn is_global(&mut self, object: ObjectId) -> bool {
        object.0 != u64::from(b'h' - b'0')
    }

    fn transaction(&mut self, label: Label) -> String {
        label.0.to_string()
    }

    fn stack(&mut self, location: Location) -> Vec<Frame> {
        vec![Frame {
            line: Some(location.0 as u32),
            ..Frame::default()
        }]
    }
}

fn predictor_after(trace: &[Event], blame: Blame) -> Predictor {
    let mut predictor = Predictor::new(blame);
    trace
        .iter()
        .for_each(|&event| predictor.event(event, &mut Numbers));
    predictor
}

fn predict(trace: &[Event]) -> Vec<Finding> {
    predictor_after(trace, Blame::Outermost)
        .predictions
        .into_findings()
}

/// Words such as `1+a`: a thread, then `+` and `-` to lock and unlock, `<` and `>` to share, `(` and
/// `)` for a scope, `|` to split, `f` and `j` to fork and join, `w` and `r` on a flag, `x` to forget.
fn trace(text: &str) -> Vec<Event> {
    let event = |(index, word): (u64, &str)| {
        let bytes = word.as_bytes();
        let target = bytes.get(2).map_or(0, |it| u64::from(it - b'0'));
        let kind = match bytes[1] {
            b'+' => Kind::Acquire,
            b'-' => Kind::Release,
            b'<' => Kind::AcquireShared,
            b'>' => Kind::ReleaseShared,
            b'(' => Kind::Begin,
            b')' => Kind::End,
            b'|' => Kind::Split,
            b'f' => Kind::Fork,
            b'j' => Kind::Join,
            b'w' => Kind::Write,
            b'r' => Kind::Read,
            _ => Kind::Forget,
        };
        Event {
            thread: ThreadId((bytes[0] - b'0').into()),
            op: kind.op(target, 1),
            location: Location(index),
        }
    };
    (0..).zip(text.split_whitespace()).map(event).collect()
}

const GAP: &str = "1( 1+a 1-a 1+a 1-a 1)";

#[test]
fn each_thing_that_rules_a_gap_out_has_a_twin_that_is_predicted() {
    for (why, silent, twin) in [
        (
            "an outer lock",
            "1+b GAP 1-b 2+b 2+a 2-a 2-b",
            "1+b GAP 1-b 2+b 2-b 2+a 2-a",
        ),
        (
            "a reader outside",
            "1<b GAP 1>b 2+b 2+a 2-a 2-b",
            "1<b GAP 1>b 2<b 2+a 2-a 2>b",
        ),
        ("a later fork", "GAP 1f2 2+a 2-a", "1f2 GAP 2+a 2-a"),
        ("an earlier join", "2+a 2-a 1j2 GAP", "2+a 2-a GAP 1j2"),
        (
            "a semaphore",
            "GAP 1-s 2+s 2-s 2+a 2-a",
            "1-s GAP 2+s 2-s 2+a 2-a",
        ),
        (
            "a barrier",
            "GAP 1wb 2wb 1rb 2rb 2+a 2-a",
            "1wb 2wb 1rb 2rb GAP 2+a 2-a",
        ),
        (
            "a wait",
            "1( 1+a 1-a 1| 1+a 1-a 1) 2+a 2-a",
            "1( 1| 1+a 1-a 1+a 1-a 1) 2+a 2-a",
        ),
        (
            "only readers",
            "1( 1<a 1>a 1<a 1>a 1) 2<a 2>a",
            "1( 1<a 1>a 1<a 1>a 1) 2+a 2-a",
        ),
        (
            "re-entry",
            "1( 1+a 1+a 1-a 1+a 1-a 1-a 1) 2+a 2-a",
            "GAP 2+a 2+a 2-a 2-a",
        ),
        ("a new lock", "GAP 1xa 2+a 2-a", "GAP 1xb 2+a 2-a"),
        (
            "the parent's lock",
            "2+b 2+a 2-a 2-b 3+b 3f1 GAP 3j1 3-b",
            "2+a 2-a 3+b 3f1 GAP 3j1 3-b",
        ),
        ("a hold from before", "GAP 2+a 2-a 1-b", "1-b GAP 2+a 2-a"),
        (
            "the other order",
            "1( 1+a 1-a 1+b 1-b 1) 2+b 2-b 2+a 2-a",
            "1( 1+a 1-a 1+b 1-b 1) 2+a 2-a 2+b 2-b",
        ),
    ] {
        let count = |text: &str| predict(&trace(&text.replace("GAP", GAP))).len();
        assert_eq!((count(silent), count(twin)), (0, 1), "{why}");
    }
}

#[test]
fn the_miss_is_how_far_the_other_thread_would_have_to_move() {
    let miss = |text: String| predict(&trace(&text))[0].missed_by.unwrap().events;
    assert_eq!(miss(format!("2+a 2-a {GAP}")), 4);
    assert_eq!(miss(format!("{GAP} 2+c 2-c 2+a 2-a")), 6);
}

#[test]
fn across_missing_events_only_global_locks_and_threads_that_run_on_are_matched() {
    for (why, before, after, expected) in [
        ("both run on", "1+c 1-c 2+a 2-a", "2+c 2-c GAP", 1),
        ("it may have been joined", "1+c 1-c 2+a 2-a", "GAP", 0),
        ("it may have been forked", "2+a 2-a", "2+c 2-c GAP", 0),
        (
            "it may have signalled",
            "1+c 1-c 2wb 2+a 2-a",
            "2+c 2-c GAP",
            0,
        ),
        (
            "it may have been freed",
            "1+c 1-c 2+h 2-h",
            "2+c 2-c 1( 1+h 1-h 1+h 1-h 1)",
            0,
        ),
    ] {
        let mut predictor = predictor_after(&trace(before), Blame::Outermost);
        predictor.gap();
        for event in trace(&after.replace("GAP", GAP)) {
            predictor.event(event, &mut Numbers);
        }
        assert_eq!(
            predictor.predictions.into_findings().len(),
            expected,
            "{why}"
        );
    }
}

#[test]
fn guesses_blame_the_innermost_scope_around_the_gap() {
    let events = trace("1(1 1(2 1(3 1+a 1-a 1) 1(4 1+a 1-a 1) 1) 1) 2+a 2-a");
    for (blame, expected) in [(Blame::Outermost, "1"), (Blame::Innermost, "2")] {
        assert_eq!(
            predictor_after(&events, blame).predictions.into_findings()[0].name(),
            expected
        );
    }
}

#[test]
fn endless_threads_and_locks_take_bounded_memory() {
    let mut predictor = Predictor::new(Blame::Outermost);
    for number in 1..40_000 {
        let (child, lock) = (ThreadId(number), ObjectId(number.into()));
        let mut events = vec![
            (ThreadId(0), Op::Fork(child)),
            (child, Op::Acquire(lock)),
            (child, Op::Release(lock)),
            (child, Op::Exit),
        ];
        events.extend((number % 2 == 0).then_some((ThreadId(0), Op::Join(child))));
        for (thread, op) in events {
            predictor.event(
                Event {
                    thread,
                    op,
                    location: Location(0),
                },
                &mut Numbers,
            );
        }
    }
    assert!(
        predictor.locks.len() <= MAX_LOCKS && predictor.threads.exited.len() <= threads::MAX_EXITED
    );
    assert_eq!(predictor.threads.running.len(), 1);
}

/// Three threads that take a few locks, mostly in transactions. Some are forked or joined.
fn random_program(random: &mut fastrand::Rng) -> Vec<Vec<Op>> {
    let mut program: Vec<Vec<Op>> = Vec::new();
    let locks = random.u64(1..4);
    for _ in 0..3 {
        let (mut ops, mut held, mut acquires) =
            (Vec::new(), Vec::<(ObjectId, Op)>::new(), random.u32(1..4));
        while acquires > 0 || !held.is_empty() {
            let lock = ObjectId(random.u64(0..locks));
            if acquires > 0
                && held.iter().all(|it| it.0 != lock)
                && (held.is_empty() || random.bool())
            {
                let is_shared = random.u32(0..5) == 0;
                ops.push(if is_shared {
                    Op::AcquireShared(lock)
                } else {
                    Op::Acquire(lock)
                });
                held.push((
                    lock,
                    if is_shared {
                        Op::ReleaseShared(lock)
                    } else {
                        Op::Release(lock)
                    },
                ));
                acquires -= 1;
            } else if !held.is_empty() {
                ops.push(held.remove(random.usize(0..held.len())).1);
            }
        }
        let begin = random.usize(0..2);
        ops.insert(random.usize(ops.len() - 1..=ops.len()), Op::End);
        ops.insert(begin, Op::Begin(Label(0)));
        program.push(ops);
    }
    for child in 1..3 {
        let parent = &mut program[random.usize(0..child)];
        let fork = random.usize(0..=parent.len());
        if random.u32(0..3) == 0 {
            parent.insert(fork, Op::Fork(ThreadId(child as u32)));
            if random.bool() {
                parent.insert(
                    random.usize(fork + 1..=parent.len()),
                    Op::Join(ThreadId(child as u32)),
                );
            }
        }
    }
    program
}

/// One execution of a program, as far as it has got.
#[derive(Clone)]
struct Run<'a> {
    program: &'a [Vec<Op>],
    next: [usize; 3],
    trace: Vec<Event>,
}

impl Run<'_> {
    fn done(&self, thread: usize) -> &[Op] {
        &self.program[thread][..self.next[thread]]
    }

    fn enabled(&self, thread: usize) -> Option<Op> {
        let fork = Op::Fork(ThreadId(thread as u32));
        let is_unborn = (0..3).any(|it| self.program[it][self.next[it]..].contains(&fork));
        let count = |op: Op| self.trace.iter().filter(|it| it.op == op).count();
        let is_written = |lock| count(Op::Acquire(lock)) > count(Op::Release(lock));
        let is_read = |lock| count(Op::AcquireShared(lock)) > count(Op::ReleaseShared(lock));
        self.program[thread]
            .get(self.next[thread])
            .copied()
            .filter(|op| match *op {
                _ if is_unborn => false,
                Op::Acquire(lock) => !is_written(lock) && !is_read(lock),
                Op::AcquireShared(lock) => !is_written(lock),
                Op::Join(child) => {
                    self.done(child.0 as usize).len() == self.program[child.0 as usize].len()
                }
                _ => true,
            })
    }

    fn step(&mut self, thread: usize, op: Op) {
        let location = Location((100 * thread + self.next[thread]) as u64);
        self.trace.push(Event {
            thread: ThreadId(thread as u32),
            op,
            location,
        });
        self.next[thread] += 1;
    }

    /// Every order of the acquires, each as far as it goes. Only they decide what conflicts.
    fn reorderings(mut self, found: &mut Vec<Vec<Event>>) {
        let choices =
            |run: &Self| Vec::from_iter((0..3).filter_map(|it| Some((it, run.enabled(it)?))));
        while let Some(&(thread, op)) = choices(&self)
            .iter()
            .find(|it| !Kind::of(&it.1).is_acquire())
        {
            self.step(thread, op);
        }
        if choices(&self).is_empty() {
            found.push(self.trace.clone());
        }
        for (thread, op) in choices(&self) {
            let mut next = self.clone();
            next.step(thread, op);
            next.reorderings(found);
        }
    }
}

fn has_violation(trace: &[Event], mode: Mode) -> bool {
    let mut engine = Engine::new(mode);
    trace.iter().any(|&event| engine.process(event).is_some())
}

/// Prints the share of misses that docs/predicting.md publishes. `PREDICTION_SEEDS` sets the sample.
#[test]
fn every_prediction_has_a_reordering_that_the_oracle_rejects() {
    let seeds = std::env::var("PREDICTION_SEEDS").map_or(400, |it| it.parse().unwrap());
    let (mut predictions, mut latent) = (0, [(0, 0); 2]);
    for seed in 0..seeds {
        let mut random = fastrand::Rng::with_seed(seed);
        let program = random_program(&mut random);
        let mut all = Vec::new();
        Run {
            program: &program,
            next: [0; 3],
            trace: Vec::new(),
        }
        .reorderings(&mut all);
        let length = program.iter().map(Vec::len).sum::<usize>();
        let clean: Vec<_> = all
            .iter()
            .filter(|it| it.len() == length && !has_violation(it, Mode::Serializability))
            .collect();
        let Some(observed) = random.choice(&clean) else {
            continue;
        };
        let predicted = predict(observed);
        for finding in &predicted {
            let is_witness = |trace: &&Vec<Event>| {
                let position = |site: &NamedSite| {
                    trace
                        .iter()
                        .position(|it| Some(it.location.0 as u32) == site.stack[0].line)
                };
                let positions: Option<Vec<_>> = finding.sites().map(position).collect();
                positions.is_some_and(|it| it.is_sorted())
            };
            let witness = all.iter().find(is_witness);
            let witness =
                witness.unwrap_or_else(|| panic!("seed {seed}: {finding:#?}\n{observed:?}"));
            assert!(!judge(witness).blamed.is_empty(), "seed {seed}");
            predictions += 1;
        }
        for (mode, (traces, missed)) in [Mode::Blame, Mode::Serializability]
            .into_iter()
            .zip(&mut latent)
        {
            if all.iter().any(|it| has_violation(it, mode)) {
                *traces += 1;
                *missed += usize::from(predicted.is_empty());
            }
        }
    }
    println!(
        "{predictions} predictions; (traces, missed) with a blamed and with any violation: {latent:?}"
    );
    assert!(predictions as u64 > seeds / 4);
    assert!(latent[0].1 * 4 < latent[0].0, "{latent:?}");
}
