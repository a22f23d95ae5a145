//! Writes a recording as STD with the same conflicts, though STD has only plain variables and locks.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write as _;
use std::fs::File;
use std::io::{self, BufWriter, Seek, Write};
use std::rc::Rc;

use atomsan_engine::{Event, Label, Location, ObjectId, Op, ThreadId};
use hashbrown::HashMap;

use super::cells::{Cells, Survey, accessed, span};
use crate::names::{Names, UNNAMED};
use crate::report::Note;
use crate::trace::text::{ASSUMPTION_MARK, INCOMPLETE_MARK};
use crate::trace::{Problem, Visitor};

pub fn write_std(mut recording: &File, out: &File) -> anyhow::Result<()> {
    let mut survey = Survey::default();
    super::read(recording, &mut survey)?;
    recording.rewind()?;
    let mut export = Export {
        out: BufWriter::new(out),
        text: String::new(),
        cells: survey.0.into_iter(),
        threads: Unique::default(),
        objects: Unique::default(),
        locations: 0,
        lost: 0,
        comments: BTreeSet::new(),
    };
    super::read(recording, &mut export)?;
    Ok(export.finish()?)
}

struct Export<'a> {
    out: BufWriter<&'a File>,
    /// Lines that have yet to go to `out`.
    text: String,
    /// For each process that has yet to start.
    cells: std::vec::IntoIter<Cells>,
    threads: Unique,
    objects: Unique,
    locations: usize,
    lost: u64,
    /// The lines that qualify the verdict, for the end of the file.
    comments: BTreeSet<String>,
}

#[derive(Default)]
struct Process {
    cells: Cells,
    threads: BTreeMap<ThreadId, Thread>,
    objects: BTreeMap<u64, Rc<str>>,
    labels: HashMap<Label, Rc<str>>,
    locations: HashMap<Location, usize>,
}

struct Thread {
    name: Rc<str>,
    /// The labels of its open scopes, outermost first.
    scopes: Vec<Rc<str>>,
}

/// What every line of one event shares. Locations are numbers, as other tools require.
struct Lines<'a> {
    text: &'a mut String,
    thread: Rc<str>,
    location: usize,
}

impl Lines<'_> {
    /// An empty `operand` is left out with its parentheses.
    fn add(&mut self, op: &str, operand: &str) {
        let Self {
            text,
            thread,
            location,
        } = self;
        let (open, close) = if operand.is_empty() {
            ("", "")
        } else {
            ("(", ")")
        };
        // Writing to a string cannot fail.
        let _ = writeln!(text, "{thread}|{op}{open}{operand}{close}|{location}");
    }

    fn repeat(&mut self, op: &str, operands: &[Rc<str>]) {
        operands.iter().for_each(|operand| self.add(op, operand));
    }

    /// An event that conflicts with nothing still links its thread's fork to its join.
    fn nothing(&mut self) {
        self.add("branch", "0");
    }

    fn access(&mut self, op: &str, cells: &[Rc<str>], in_transaction: bool) {
        match cells {
            [] => self.nothing(),
            [cell] => self.add(op, cell),
            // One event is indivisible, so its lines need a transaction. They visit the cells in
            // both directions, which lets a cycle enter at any cell and leave at any other.
            [earlier @ .., _] => {
                let wrapper = if in_transaction {
                    vec![]
                } else {
                    vec![Rc::from("")]
                };
                self.repeat("begin", &wrapper);
                cells
                    .iter()
                    .chain(earlier.iter().rev())
                    .for_each(|cell| self.add(op, cell));
                self.repeat("end", &wrapper);
            }
        }
    }

    fn scope(&mut self, op: Op, scopes: &mut Vec<Rc<str>>) {
        let kept = if op == Op::End { scopes.len() - 1 } else { 0 };
        scopes[kept..]
            .iter()
            .rev()
            .for_each(|label| self.add("end", label));
        if op == Op::Split {
            self.repeat("begin", scopes);
        } else {
            scopes.truncate(kept);
        }
    }
}

impl Visitor for Export<'_> {
    type Process = Process;

    fn start(&mut self) -> Process {
        Process {
            cells: self.cells.next().unwrap_or_default(),
            ..Process::default()
        }
    }

    fn event(
        &mut self,
        process: &mut Process,
        event: Event,
        names: &mut impl Names,
    ) -> Result<(), Problem> {
        self.translate(process, event, names);
        self.out
            .write_all(self.text.as_bytes())
            .map_err(Problem::Io)?;
        self.text.clear();
        Ok(())
    }

    /// Open transactions end here, as they do in the engine.
    fn gap(&mut self, process: &mut Process, lost: u64) {
        self.lost = self.lost.saturating_add(lost);
        for Thread { name, scopes } in process.threads.values_mut() {
            Lines {
                text: &mut self.text,
                thread: name.clone(),
                location: 0,
            }
            .scope(Op::Exit, scopes);
        }
    }

    /// An empty STD file is `incomplete`, so a process that did nothing still gets a line.
    fn end(&mut self, process: Process, _: &mut impl Names) {
        if process.threads.is_empty() {
            Lines {
                text: &mut self.text,
                thread: self.threads.claim("idle"),
                location: 0,
            }
            .nothing();
        }
    }

    fn note(&mut self, note: Note) {
        let (mark, text) = match note {
            Note::Incomplete(reason) => (INCOMPLETE_MARK, reason),
            Note::Assumption(assumption) => (ASSUMPTION_MARK, assumption),
            Note::Warning(_) | Note::Declared(_) => return,
        };
        self.comments
            .insert(format!("{mark}{}", text.replace(char::is_control, " ")));
    }
}

impl Export<'_> {
    fn translate(&mut self, process: &mut Process, event: Event, names: &mut impl Names) {
        let location = *process.locations.entry(event.location).or_insert_with(|| {
            self.locations += 1;
            self.locations
        });
        let operands = self.operands(process, event, names);
        let Thread { name, scopes } = process.thread(event.thread, &mut self.threads, names);
        let mut lines = Lines {
            text: &mut self.text,
            thread: name.clone(),
            location,
        };
        match (event.op, operands.as_slice()) {
            (Op::Begin(_), [label]) => {
                lines.add("begin", label);
                scopes.push(label.clone());
            }
            (Op::End | Op::Split | Op::Exit, _) if !scopes.is_empty() => {
                lines.scope(event.op, scopes)
            }
            (Op::Fork(_), child) => lines.repeat("fork", child),
            (Op::Join(_), child) => lines.repeat("join", child),
            (Op::Acquire(_), [lock, as_variable @ ..]) => {
                lines.add("acq", lock);
                lines.repeat("w", as_variable);
            }
            (Op::Release(_), [lock, as_variable @ ..]) => {
                lines.repeat("w", as_variable);
                lines.add("rel", lock);
            }
            (op, cells) => {
                let writes = matches!(op, Op::Write(_) | Op::WriteRange { .. });
                lines.access(if writes { "w" } else { "r" }, cells, !scopes.is_empty());
            }
        }
    }

    /// The names of what `event` acts on. A lock that is also read or written, as a read lock
    /// is, comes twice, because STD keeps locks and variables apart.
    fn operands(
        &mut self,
        process: &mut Process,
        event: Event,
        names: &mut impl Names,
    ) -> Vec<Rc<str>> {
        let Process { cells, objects, .. } = process;
        let name_object = |&first: &u64| {
            let name = || {
                self.objects
                    .claim(&names.object(ObjectId(first), event.location).name)
            };
            objects.entry(first).or_insert_with(name).clone()
        };
        match event.op {
            Op::Begin(label) => {
                let name = || operand_for_label(&names.transaction(label));
                vec![process.labels.entry(label).or_insert_with(name).clone()]
            }
            Op::Fork(child) | Op::Join(child) => {
                vec![process.thread(child, &mut self.threads, names).name.clone()]
            }
            Op::Acquire(lock) | Op::Release(lock) => [lock.0]
                .iter()
                .chain(cells.within(&span(lock, 1)))
                .map(name_object)
                .collect(),
            // What is there later gets new names, and so conflicts with nothing from before.
            Op::Forget { first, len } => {
                objects
                    .extract_if(span(first, len), |_, _| true)
                    .for_each(drop);
                Vec::new()
            }
            op => cells
                .within(&accessed(op).unwrap_or_default())
                .iter()
                .map(name_object)
                .collect(),
        }
    }

    fn finish(mut self) -> io::Result<()> {
        if self.lost > 0 {
            let reason = format!("{} events were lost while recording", self.lost);
            self.note(Note::Incomplete(reason));
        }
        self.out.write_all(self.text.as_bytes())?;
        for comment in self.comments {
            writeln!(self.out, "{comment}")?;
        }
        self.out.flush()
    }
}

impl Process {
    fn thread(&mut self, id: ThreadId, taken: &mut Unique, names: &mut impl Names) -> &mut Thread {
        let new = || Thread {
            name: taken.claim(&names.thread(id)),
            scopes: Vec::new(),
        };
        self.threads.entry(id).or_insert_with(new)
    }
}

fn operand_for_label(name: &str) -> Rc<str> {
    if name == UNNAMED {
        "".into()
    } else {
        one_field(name).into()
    }
}

/// Other tools stop at a space, and a `|` would end the field.
fn one_field(name: &str) -> String {
    name.replace(
        |c: char| c == '|' || c.is_whitespace() || c.is_control(),
        "_",
    )
}

/// Hands out each name once: `lock`, `lock#2`, `lock#3`.
#[derive(Default)]
struct Unique(HashMap<String, u64>);

impl Unique {
    fn claim(&mut self, wanted: &str) -> Rc<str> {
        let mut name = one_field(wanted).replace('#', "_");
        if !name.starts_with(|c: char| c.is_alphanumeric() || c == '_' || c == '@') {
            name.insert(0, '_');
        }
        let uses = self.0.entry_ref(&name).or_default();
        *uses += 1;
        if *uses == 1 {
            name.into()
        } else {
            format!("{name}#{uses}").into()
        }
    }
}
