//! The violations of one instrumented process, from their messages to the reporter.
//!
//! The runtime sends a violation as soon as its cycle closes, and the conflicts that show its harm
//! until its transaction ends. A new violation is held back for those.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use atomsan_common::channel::{Channel, LocationTable, ReportedEdge};
use atomsan_engine::{Edge, Kind, Label, Site, Violation};

use super::context::Context;
use super::names::{CLOSING, ProcessNames};
use super::threads::Threads;
use super::translate;
use crate::evidence::{Behaviour, Code, Conflict, Interruption, Judgement};
use crate::names::Frame;
use crate::report::{Evidence, Finding, Handle, harm};
use crate::symbols::AddressSpace;

/// A transaction may block or run for long, and its violation must not wait for that.
const PATIENCE: Duration = Duration::from_millis(250);
/// For each thread. A runtime sends more only from a transaction that goes on and on.
const MAX_CONFLICTS: usize = 256;

/// A [`atomsan_common::channel::Message::Conflict`].
pub(super) struct Received {
    pub edge: ReportedEdge,
    pub violation: Option<u32>,
    pub stack: Vec<u64>,
    pub scopes: Vec<[u64; 2]>,
}

struct Known {
    violation: Violation,
    finding: Finding,
    /// `None` while it is held back.
    handle: Option<Handle>,
}

/// What is needed to name things in the process.
#[derive(Clone, Copy)]
pub(super) struct Process<'a> {
    pub context: &'a Context,
    pub space: &'a AddressSpace,
    pub channel: &'a Channel,
    pub threads: &'a Threads,
}

/// A violation by its id, or a function that no violation has blamed.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
enum Subject {
    Violation(u32),
    Function(u32),
}

#[derive(Default)]
pub(super) struct Violations {
    known: HashMap<u32, Known>,
    /// The id of each transaction's first violation, by its label.
    first_of: HashMap<u32, u32>,
    /// The ids that are held back, oldest first, each with its thread.
    held: Vec<(u32, u32, Instant)>,
    /// By the thread whose open transaction they belong to.
    conflicts: BTreeMap<u32, Vec<Received>>,
    /// The evidence that has been reported. Naming a cycle costs far more than judging it.
    reported: BTreeSet<(Subject, Evidence, u8)>,
    code: Code,
    /// When the reporter got the oldest finding that it may not have printed.
    deferred_since: Option<Instant>,
}

impl Violations {
    /// Takes a new violation. `stack` is that of its closing event.
    pub fn add(
        &mut self,
        process: Process,
        id: u32,
        violation: Violation,
        mut finding: Finding,
        stack: &[u64],
    ) {
        // Past the runtime's limit on ids, all violations have the same one.
        if self.known.contains_key(&id) {
            self.release_all(process);
            self.reported
                .retain(|(subject, ..)| *subject != Subject::Violation(id));
        }
        let stacks = [&process.stack(violation.opening()), stack];
        finding.is_in_loop = self.is_in_loop(process, finding.name(), stacks);
        self.add_library_calls(process, &mut finding, &violation.cycle);
        self.held
            .push((id, violation.closing().thread.0, Instant::now()));
        if let Some(transaction) = violation.closing().transaction {
            let first = self.first_of.entry(transaction.label.0).or_insert(id);
            *first = id.min(*first);
        }
        self.known.insert(
            id,
            Known {
                violation,
                finding,
                handle: None,
            },
        );
        if process.context.reporter.halts_on_any() {
            self.release_all(process);
        }
    }

    pub fn add_conflict(&mut self, process: Process, conflict: Received) {
        let edge = conflict.edge;
        let thread = if conflict.violation.is_some() {
            edge.to.thread
        } else {
            edge.from.thread
        };
        let conflicts = self.conflicts.entry(thread).or_default();
        conflicts.push(conflict);
        if conflicts.len() == MAX_CONFLICTS {
            self.settle(process, thread);
        }
    }

    /// The thread's transaction has ended.
    pub fn settle(&mut self, process: Process, thread: u32) {
        self.release(process, thread, true);
        self.conflicts.remove(&thread);
    }

    /// Reports the violations that have been held back for too long.
    pub fn release_overdue(&mut self, process: Process) {
        while let Some(&(_, thread, _)) = self.held.first().filter(|it| it.2.elapsed() > PATIENCE) {
            self.release(process, thread, false);
        }
        if self
            .deferred_since
            .take_if(|since| since.elapsed() > PATIENCE)
            .is_some()
        {
            process.context.reporter.print_deferred();
        }
    }

    fn release_all(&mut self, process: Process) {
        while let Some(&(_, thread, _)) = self.held.first() {
            self.release(process, thread, false);
        }
    }

    /// Reports all that is left, and counts the repeats.
    pub fn finish(&mut self, process: Process) {
        while let Some(&(_, thread, _)) = self.held.first() {
            self.settle(process, thread);
        }
        while let Some(&thread) = self.conflicts.keys().next() {
            self.settle(process, thread);
        }
        process.context.reporter.print_deferred();
        self.first_of.clear();
        for (id, known) in self.known.drain() {
            let repeats = process.channel.repeats.get(id as usize);
            if let (Some(handle), Some(repeats)) = (known.handle, repeats) {
                process
                    .context
                    .reporter
                    .repeat(handle, repeats.load(Relaxed));
            }
        }
    }

    /// Reports what the conflicts of the thread's transaction show so far.
    fn release(&mut self, process: Process, thread: u32, is_over: bool) {
        let received = self.conflicts.remove(&thread).unwrap_or_default();
        let on_data: Vec<_> = received.iter().filter(|it| it.is_on_data()).collect();
        let conflicts: Vec<_> = on_data
            .iter()
            .map(|it| self.describe(process, it))
            .collect();

        let held = self.held.extract_if(.., |it| it.1 == thread).map(|it| it.0);
        let ids = held.chain(received.iter().filter_map(|it| it.violation));
        let mut subjects: BTreeSet<_> = ids.map(Subject::Violation).collect();
        for back in on_data.iter().filter(|it| it.violation.is_some()) {
            let outgoing = on_data.iter().filter(|it| it.violation.is_none());
            subjects.extend(outgoing.filter_map(|out| self.subject(out, back)));
        }
        for subject in subjects {
            self.report(process, subject, &on_data, &conflicts, is_over);
        }
        self.conflicts.insert(thread, received);
    }

    /// What a pair of conflicts is evidence of. Refining blames the innermost function that spans it.
    fn subject(&self, out: &Received, back: &Received) -> Option<Subject> {
        let id = back.violation?;
        if back.scopes.is_empty() {
            // A cycle that only the other transaction has closed still belongs with this function's.
            let (label, _) = back.edge.to.transaction?;
            let own = || self.first_of.get(&label).copied();
            let id = Some(id).filter(|id| *id != u32::MAX).or_else(own);
            return Some(id.map_or(Subject::Function(label), Subject::Violation));
        }
        let (_, epoch) = out.edge.from.transaction?;
        let label = back.scopes.iter().find(|[first, _]| *first <= epoch)?[1] as u32;
        let blamed = self
            .known
            .get(&id)
            .and_then(|it| it.violation.closing().transaction);
        Some(match blamed.is_some_and(|it| it.label.0 == label) {
            true => Subject::Violation(id),
            false => Subject::Function(label),
        })
    }

    fn describe(&mut self, process: Process, received: &Received) -> Conflict {
        let edge = translate::edge(&received.edge);
        let is_incoming = received.violation.is_some();
        let mut behaviour = |site: &Site, whole: &[u64], allocated_at: Option<u32>| -> Behaviour {
            let (kind, short) = (site.action.parts().0, process.stack(site));
            let stack = if whole.is_empty() { &short } else { whole };
            let mut behaviour = self.code.behaviour(process.space, kind, stack);
            let is_store = kind == Kind::Write && behaviour.step.is_none() && !behaviour.is_update;
            if let Some(location) = allocated_at.filter(|_| is_store) {
                let allocation: Vec<_> = process.channel.locations.frames(location).collect();
                let block = self.code.new_block(process.space, &short, &allocation);
                (behaviour.is_in_new_block, behaviour.is_initialisation) =
                    (block.is_own, block.is_private);
            }
            behaviour
        };
        let from = behaviour(&edge.from, &[], Some(received.edge.from.allocated_at));
        // A write that closes a cycle counts, whoever allocated its memory.
        let allocated_at = (!is_incoming).then_some(received.edge.to.allocated_at);
        let to = behaviour(&edge.to, &received.stack, allocated_at);
        let (ours, theirs) = if is_incoming { (to, from) } else { (from, to) };
        Conflict {
            edge,
            is_incoming,
            ours,
            theirs,
        }
    }

    fn report(
        &mut self,
        process: Process,
        subject: Subject,
        received: &[&Received],
        conflicts: &[Conflict],
        is_over: bool,
    ) {
        let (id, label) = match subject {
            Subject::Violation(id) => match self.known.get(&id) {
                Some(known) => (
                    Some(id),
                    known
                        .violation
                        .closing()
                        .transaction
                        .map_or(0, |it| it.label.0),
                ),
                None => return,
            },
            Subject::Function(label) => (None, label),
        };
        let function = process.context.state().labels.name(label).to_owned();
        let place = |it: &&Received| {
            self.code
                .place_in(process.space, &function, &it.stack)
                .unwrap_or_default()
        };
        let places: Vec<_> = received.iter().map(place).collect();
        let known = id.and_then(|id| self.known.get(&id));
        let cycle = known.map_or(&[][..], |it| &it.violation.cycle);
        let mut judgement = Interruption {
            conflicts,
            places: &places,
            cycle,
            is_over,
        }
        .judge(|out, back| match out == back {
            true => received[out].violation.is_none_or(|it| Some(it) == id),
            false => self.subject(received[out], received[back]) == Some(subject),
        });

        let is_new = self
            .reported
            .insert((subject, judgement.evidence, harm_of(&judgement)));
        let is_held = known.is_some_and(|it| it.handle.is_none());
        if !is_held && (!is_new || judgement.evidence == Evidence::Locks) {
            return;
        }
        let mut stack = &[][..];
        let mut is_in_loop = known.is_some_and(|it| it.finding.is_in_loop);
        if let Some((cycle, closing)) = &mut judgement.cycle {
            stack = &received[*closing].stack;
            is_in_loop |=
                self.is_in_loop(process, &function, [&process.stack(&cycle[0].from), stack]);
            translate::close_at(cycle, stack);
        }
        let heap = translate::heap(received.iter().map(|it| it.edge));
        let (context, space, locations) =
            (process.context, process.space, &process.channel.locations);
        let mut names = ProcessNames {
            context,
            space,
            locations,
            heap: &heap,
            threads: process.threads,
            closing_stack: stack,
        };
        let finding = match id.and_then(|id| self.known.get(&id)) {
            // An older runtime sends no conflicts, and its cycle has to speak for itself.
            Some(known) if conflicts.is_empty() => Some(known.finding.clone()),
            Some(known) => Some(judgement.apply(&known.finding, &known.violation, &mut names)),
            None => judgement.finding(Label(label), &mut names),
        };
        if let Some(mut finding) = finding {
            if let Some((cycle, _)) = &judgement.cycle {
                self.add_library_calls(process, &mut finding, cycle);
            }
            let count = u64::from(is_held);
            self.deferred_since.get_or_insert_with(Instant::now);
            let handle = context.reporter.add_deferring(Finding {
                count,
                is_in_loop,
                ..finding
            });
            if let Some(known) = id.and_then(|id| self.known.get_mut(&id)) {
                known.handle.get_or_insert(handle);
            }
        }
    }

    /// A plain access inside a library has its own frame and that of the user's call, and none of
    /// those between. This adds the function that the user called, which reports speak of.
    fn add_library_calls(&mut self, process: Process, finding: &mut Finding, cycle: &[Edge]) {
        let named = finding
            .cycle
            .iter_mut()
            .flat_map(|edge| [&mut edge.from, &mut edge.to]);
        for (named, site) in named.zip(cycle.iter().flat_map(|edge| [&edge.from, &edge.to])) {
            let is_plain = site.location.0 < LocationTable::FIRST_STACK.into();
            if let (true, &[access, call]) = (is_plain, &process.stack(site)[..]) {
                let inner = process.space.call_frames(access);
                let callee = self.code.callee_frame(process.space, call);
                let is_missing = |it: &Frame| {
                    inner
                        .last()
                        .is_some_and(|last| last.function != it.function)
                };
                if let Some(frame) = callee.filter(is_missing) {
                    named
                        .stack
                        .insert(inner.len().min(named.stack.len()), frame.into());
                }
            }
        }
    }

    fn is_in_loop(&mut self, process: Process, function: &str, stacks: [&[u64]; 2]) -> bool {
        stacks
            .iter()
            .any(|stack| self.code.is_in_loop(process.space, function, stack))
    }
}

impl Received {
    fn is_on_data(&self) -> bool {
        self.edge.from.operation.is_access() && self.edge.to.operation.is_access()
    }
}

impl Process<'_> {
    /// Return addresses, innermost first.
    fn stack(&self, site: &Site) -> Vec<u64> {
        match site.location {
            CLOSING => Vec::new(),
            location => self.channel.locations.frames(location.0 as u32).collect(),
        }
    }
}

fn harm_of(judgement: &Judgement) -> u8 {
    let of_cycle = |cycle: &[Edge]| {
        let (opening, closing) = (cycle[0].from.action, cycle[cycle.len() - 1].to.action);
        harm(
            opening.parts().0,
            closing.parts().0,
            opening.object() == closing.object(),
        )
    };
    judgement
        .cycle
        .as_ref()
        .map_or(0, |(cycle, _)| of_cycle(cycle))
}
