//! The host's side of `--provoke` in one process.

use std::collections::BTreeMap;
use std::process::ExitStatus;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, PoisonError};

use atomsan_common::channel::Channel;
use atomsan_common::channel::provoking::{self, Notice, SiteId, Step};
use atomsan_engine::{Edge, Label, Location, Site, ThreadId, Transaction, Violation};

use super::context::Context;
use super::names::{CLOSING, ProcessNames};
use crate::names::Names;
use crate::report::{Finding, StackFrame};

/// A pause during which another thread conflicted with the paused transaction.
#[derive(Clone, Debug)]
pub struct Pause {
    pub site: SiteId,
    pub is_retouch: bool,
    /// Whether the other thread's step is known. If not, `finding` has only the paused thread's.
    pub has_intruder: bool,
    /// The transaction's earlier step, the other thread's, and the step that was held back.
    pub finding: Finding,
    /// The open functions, innermost first, with the site of the first step of each.
    entries: Vec<(String, SiteId)>,
    process: Arc<Mutex<Aftermath>>,
    /// The thread, and its transaction.
    place: (u32, u64),
}

/// A function that was running during a pause.
pub struct Scope {
    pub function: String,
    /// The sites of its first step, and of its thread's first step after it, if there was one.
    pub bounds: [Option<SiteId>; 2],
}

/// What a process did after its pauses.
#[derive(Debug, Default)]
struct Aftermath {
    /// The transactions that closed a cycle, as in [`Pause::place`].
    closed: Vec<(u32, u64)>,
    /// See `Notice::Returned`.
    returns: Vec<((u32, u64), usize, SiteId)>,
    last_stack: Vec<StackFrame>,
    /// That of the first panic after a pause. Later ones mostly just pass it on to other threads.
    panic_stack: Option<Vec<StackFrame>>,
}

impl Pause {
    pub fn closed_a_cycle(&self) -> bool {
        lock(&self.process).closed.contains(&self.place)
    }

    /// Innermost first. They are known only while refining with one site.
    pub fn scopes(&self) -> Vec<Scope> {
        let returns = &lock(&self.process).returns;
        let scope = |(index, (function, entry)): (usize, &(String, SiteId))| {
            let exit = returns
                .iter()
                .find(|&&(place, count, _)| place == self.place && count > index);
            Scope {
                function: function.clone(),
                bounds: [Some(*entry), exit.map(|it| it.2)],
            }
        };
        self.entries.iter().enumerate().map(scope).collect()
    }

    /// Where the process panicked, crashed or called `exit`. Empty if it did none of these.
    pub fn failure_stack(&self, status: ExitStatus) -> Vec<StackFrame> {
        let process = lock(&self.process);
        // A signal has a stack of its own, and the process may have caught a panic long before it.
        let panic = process
            .panic_stack
            .as_ref()
            .filter(|_| status.code().is_some());
        panic.unwrap_or(&process.last_stack).clone()
    }
}

fn lock(aftermath: &Mutex<Aftermath>) -> std::sync::MutexGuard<'_, Aftermath> {
    aftermath.lock().unwrap_or_else(PoisonError::into_inner)
}

#[derive(Default)]
pub(super) struct Provoking {
    /// Whether anything will look at the pauses, since naming them takes time.
    is_wanted: bool,
    /// The sites that the history has, with whether the other thread's step is known.
    sites: BTreeMap<SiteId, bool>,
    aftermath: Arc<Mutex<Aftermath>>,
}

impl Provoking {
    /// Called before the settings are written and checking is switched on.
    pub fn start(&mut self, context: &Context, channel: &Channel) {
        let state = context.state();
        self.is_wanted = state.keeps_pauses;
        let only_site = state.only_site.map_or(0, SiteId::bits);
        channel.settings.only_site.store(only_site, Relaxed);
    }

    /// Takes the words of a `Message::Provoking`.
    pub fn take(&mut self, words: &[u64], names: &mut ProcessNames) {
        match Notice::decode(words).filter(|_| self.is_wanted) {
            Some(Notice::Paused(pause)) => self.paused(&pause, names),
            Some(Notice::Returned {
                thread,
                transaction,
                count,
                site,
            }) => {
                lock(&self.aftermath)
                    .returns
                    .push(((thread, transaction), count as usize, site));
            }
            Some(Notice::Ending(stack)) => lock(&self.aftermath).last_stack = named(stack, names),
            Some(Notice::Panicking(stack)) if !self.sites.is_empty() => {
                let first = &mut lock(&self.aftermath).panic_stack;
                first.get_or_insert_with(|| named(stack, names));
            }
            _ => {}
        }
    }

    fn paused(&mut self, pause: &provoking::Pause, names: &ProcessNames) {
        let has_intruder = pause.intruder.is_some();
        if self.sites.get(&pause.site) >= Some(&has_intruder) {
            return;
        }
        self.sites.insert(pause.site, has_intruder);
        let closing_stack = pause.stack;
        let finding = Finding::new(
            &interleaving(pause),
            &mut ProcessNames {
                closing_stack,
                ..*names
            },
        );
        let mut state = names.context.state();
        let name = |(label, site)| (state.labels.name(label).to_owned(), site);
        let entries = pause.entries().map(name).collect();
        state.history.pauses.push(Pause {
            entries,
            site: pause.site,
            is_retouch: pause.is_retouch,
            has_intruder,
            finding,
            process: self.aftermath.clone(),
            place: (pause.next.thread, pause.transaction),
        });
    }

    /// Called for each violation as it arrives.
    pub fn violation(&mut self, violation: &Violation) {
        let closing = violation.closing();
        if let Some(transaction) = closing.transaction.filter(|_| self.is_wanted) {
            lock(&self.aftermath)
                .closed
                .push((closing.thread.0, transaction.begin));
        }
    }
}

fn named(closing_stack: &[u64], names: &ProcessNames) -> Vec<StackFrame> {
    let stack = ProcessNames {
        closing_stack,
        ..*names
    }
    .stack(CLOSING);
    stack.into_iter().map(StackFrame::from).collect()
}

fn interleaving(pause: &provoking::Pause) -> Violation {
    let site = |step: Step| Site {
        event: None,
        thread: ThreadId(step.thread),
        action: step.operation.on(step.target),
        transaction: (step.thread == pause.next.thread).then_some(Transaction {
            label: Label(pause.label),
            begin: pause.transaction,
        }),
        location: Location(step.location.into()),
    };
    let (from, between) = (
        site(pause.earlier),
        site(pause.intruder.unwrap_or(pause.earlier)),
    );
    let to = Site {
        location: CLOSING,
        ..site(pause.next)
    };
    Violation {
        cycle: vec![Edge { from, to: between }, Edge { from: between, to }],
        blamed: true,
    }
}
