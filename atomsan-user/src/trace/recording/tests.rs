//! What goes into a recording comes out again, from the file itself and from its STD export.

use std::fs;

use atomsan_engine::oracle::{Shape, judge, random_trace};
use atomsan_engine::{Event, Label, Location, ObjectId, Op, ThreadId};

use super::Recording;
use super::record::object_of;
use crate::names::{Frame, Names, Object};
use crate::report::Note;
use crate::trace::{self, Problem, TraceError, Visitor};

/// Gives names that are awkward for STD, and the same name to different things.
struct Awkward;

impl Names for Awkward {
    fn thread(&mut self, thread: ThreadId) -> String {
        format!("# pool|{}", thread.0 / 2)
    }

    fn object(&mut self, object: ObjectId, _: Location) -> Object {
        let stable = object.0.is_multiple_of(2);
        let allocated_at = if stable {
            Vec::new()
        } else {
            self.stack(Location(object.0))
        };
        Object {
            name: format!("f(a)| é\n{}", object.0 / 2),
            stable,
            allocated_at,
        }
    }

    fn transaction(&mut self, label: Label) -> String {
        format!("operator| ({})", label.0)
    }

    fn stack(&mut self, Location(location): Location) -> Vec<Frame> {
        let line = Some(location as u32);
        let known = Frame {
            function: Some("f".into()),
            file: Some("f.c".into()),
            line,
            address: None,
        };
        vec![
            known,
            Frame {
                address: Some("libc.so.6+0x10".into()),
                ..Frame::default()
            },
        ]
    }
}

/// An event with names in place of the numbers that a recording may change.
fn describe(event: Event, names: &mut impl Names) -> String {
    let op = match event.op {
        Op::Begin(label) => format!("begin {}", names.transaction(label)),
        Op::Fork(child) => format!("fork {}", names.thread(child)),
        Op::Join(child) => format!("join {}", names.thread(child)),
        op @ Op::Forget { .. } => format!("{op:?}"),
        mut op => {
            let object = object_of(&mut op).map(|object| names.object(*object, event.location));
            format!("{op:?} {object:?}")
        }
    };
    format!(
        "{} {op} {:?}",
        names.thread(event.thread),
        names.stack(event.location)
    )
}

#[derive(Default)]
struct Replay {
    /// For each process.
    described: Vec<Vec<String>>,
    events: Vec<Event>,
    notes: Vec<Note>,
}

impl Replay {
    fn of(file: &[u8]) -> Result<Self, TraceError> {
        let mut replay = Self::default();
        trace::read(file, &mut replay).map(|()| replay)
    }

    fn is_incomplete(&self) -> bool {
        self.notes
            .iter()
            .any(|note| matches!(note, Note::Incomplete(_)))
    }
}

impl Visitor for Replay {
    type Process = usize;

    fn start(&mut self) -> usize {
        self.described.push(Vec::new());
        self.described.len() - 1
    }

    fn event(
        &mut self,
        process: &mut usize,
        event: Event,
        names: &mut impl Names,
    ) -> Result<(), Problem> {
        self.described[*process].push(describe(event, names));
        self.events.push(event);
        Ok(())
    }

    fn gap(&mut self, process: &mut usize, lost: u64) {
        self.described[*process].push(format!("gap {lost}"));
    }

    fn note(&mut self, note: Note) {
        self.notes.push(note);
    }
}

fn record(name: &str, write: impl FnOnce(&Recording)) -> Vec<u8> {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join(name);
    let recording = Recording::create(&path).unwrap();
    write(&recording);
    recording.finish().unwrap();
    fs::read(path).unwrap()
}

/// With a block for every 50 events.
fn record_events(name: &str, events: &[Event]) -> Vec<u8> {
    record(name, |recording| {
        let mut recorder = recording.recorder();
        for block in events.chunks(50) {
            block
                .iter()
                .for_each(|&event| recorder.event(event, &mut Awkward));
            recorder.flush();
        }
    })
}

fn long_trace(seed: u64) -> Vec<Event> {
    random_trace(
        seed,
        Shape {
            events: 120,
            ..Shape::varied(seed, true)
        },
    )
}

fn described(events: &[Event]) -> Vec<String> {
    events
        .iter()
        .map(|&event| describe(event, &mut Awkward))
        .collect()
}

fn event(thread: u32, op: Op) -> Event {
    Event {
        thread: ThreadId(thread),
        op,
        location: Location(0),
    }
}

#[test]
fn interleaved_processes_come_back_apart_with_their_names() {
    let traces = [1, 2, 3].map(long_trace);
    let file = record("run.rec", |recording| {
        let mut recorders = traces.each_ref().map(|_| recording.recorder());
        for index in 0..traces[0].len() {
            for (recorder, trace) in recorders.iter_mut().zip(&traces) {
                recorder.event(trace[index], &mut Awkward);
            }
        }
        recorders[1].gap(7);
        recording.note(Note::Warning("twice".into()));
        recording.note(Note::Warning("twice".into()));
        recording.note(Note::Declared("idle".into()));
    });
    let replay = Replay::of(&file).unwrap();
    let mut expected = traces.map(|trace| described(&trace));
    expected[1].push("gap 7".into());
    assert_eq!(replay.described, expected);
    assert_eq!(
        replay.notes,
        [Note::Warning("twice".into()), Note::Declared("idle".into())]
    );
}

#[test]
fn a_cut_anywhere_leaves_a_prefix_that_is_called_incomplete() {
    let trace = long_trace(4);
    let (file, whole) = (record_events("run.rec", &trace), described(&trace));
    let mut lengths = Vec::new();
    for cut in 1..file.len() {
        let replay = Replay::of(&file[..cut]).unwrap();
        assert!(replay.is_incomplete(), "cut at {cut}");
        assert!(
            whole.starts_with(&replay.described.concat()),
            "cut at {cut}"
        );
        lengths.push(replay.events.len());
    }
    assert!(lengths.is_sorted());
    lengths.dedup();
    assert_eq!(
        lengths.len(),
        trace.len() + 1,
        "part of a block must be read too"
    );
}

#[test]
fn no_damaged_byte_goes_unnoticed() {
    let file = record_events("run.rec", &long_trace(5));
    for index in 0..file.len() {
        let mut damaged = file.clone();
        damaged[index] ^= 0x10;
        assert!(
            Replay::of(&damaged)
                .ok()
                .is_none_or(|it| it.is_incomplete()),
            "byte {index}"
        );
    }
    assert!(Replay::of(&[&file[..], &file].concat()).is_err());
}

#[test]
fn a_failed_write_is_an_error() {
    let error = Recording::create("/dev/full".as_ref()).err().unwrap();
    assert!(format!("{error:#}").starts_with("cannot write the recording /dev/full: No space"));
}

#[test]
fn std_has_the_same_verdict_in_both_modes() {
    let mut violating = 0;
    for seed in 0..1500 {
        let mut trace = random_trace(seed, Shape::varied(seed, true));
        // No running program forks a thread that has run, and the export relies on that.
        for index in 0..trace.len() {
            if trace[..=index]
                .iter()
                .any(|earlier| trace[index].op == Op::Fork(earlier.thread))
            {
                trace[index].op = Op::Other;
            }
        }
        let exported = Replay::of(&record_events("run.std", &trace)).unwrap();
        let [before, after] = [&trace, &exported.events].map(|events| judge(events));
        assert_eq!(
            before.first_violation.is_some(),
            after.first_violation.is_some(),
            "seed {seed}"
        );
        assert_eq!(before.blamed.len(), after.blamed.len(), "seed {seed}");
        violating += usize::from(before.first_violation.is_some());
    }
    assert!(
        (300..1200).contains(&violating),
        "{violating} of the traces had a violation"
    );
}

#[test]
fn std_has_as_many_lines_for_a_long_range_as_for_a_short_one() {
    let lines = |len: u32| {
        let (first, middle) = (ObjectId(0), ObjectId(u64::from(len / 2)));
        let trace = [
            event(0, Op::WriteRange { first, len }),
            event(1, Op::Read(middle)),
        ];
        Replay::of(&record_events("run.std", &trace))
            .unwrap()
            .events
            .len()
    };
    assert_eq!(lines(u32::MAX), lines(8));
}

#[test]
fn std_is_empty_only_if_no_process_was_recorded() {
    assert_eq!(record("run.std", |_| {}), b"");
    let idle = record("run.std", |recording| drop(recording.recorder()));
    assert_eq!(idle, b"idle|branch(0)|0\n");
}

#[test]
fn std_has_one_line_for_a_whole_variable_and_ends_transactions_at_a_gap() {
    let whole = Op::WriteRange {
        first: ObjectId(8),
        len: 8,
    };
    let file = record("run.std", |recording| {
        let mut recorder = recording.recorder();
        recorder.event(event(0, Op::Begin(Label(0))), &mut Awkward);
        recorder.event(event(0, whole), &mut Awkward);
        recorder.gap(3);
        recorder.event(event(1, whole), &mut Awkward);
    });
    let expected = "\
        __pool_0|begin(operator__(0))|1\n\
        __pool_0|w(f(a)__é_4)|1\n\
        __pool_0|end(operator__(0))|0\n\
        __pool_0#2|w(f(a)__é_4)|1\n\
        # atomsan: incomplete: 3 events were lost while recording\n";
    assert_eq!(String::from_utf8_lossy(&file), expected);
    assert!(Replay::of(&file).unwrap().is_incomplete());
}
