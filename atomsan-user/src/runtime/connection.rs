//! One session with one instrumented process.

use std::collections::BTreeSet;
use std::fs::File;
use std::os::fd::OwnedFd;
use std::path::PathBuf;
use std::sync::PoisonError;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::{Context as _, Result};
use atomsan_common::channel::{Message, Words, flag};
use atomsan_common::model::Code;
use atomsan_engine::Kind;
use atomsan_engine::{Event, Location, ThreadId};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::process::{Pid, PidfdFlags, Signal, pidfd_open, pidfd_send_signal};

use super::context::Context;
use super::layout::Layout;
use super::memory::Memory;
use super::names::{Heap, ProcessNames};
use super::provoking::Provoking;
use super::threads::Threads;
use super::totals::Totals;
use super::violations::{Process, Received, Violations};
use super::{libtsan, translate};
use crate::report::{EXIT_VIOLATION, Finding};
use crate::sink::Stream;
use crate::symbols::{AddressSpace, Loaded, Module};
use crate::toolchain::SyncOnly;
use crate::{imports, library};

/// Recorded events and a process's death wake nobody.
const TICK: Duration = Duration::from_millis(5);
/// Messages between two looks at whether to stop.
const BATCH: usize = 1 << 18;

/// What a process is doing when we connect to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Moment {
    /// It has just started or forked, and waits for us.
    Waiting,
    Running,
}

/// Why [`Connection::serve`] returned.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum End {
    Gone,
    /// It waits for [`Connection::answer`].
    Exiting,
    Stopped,
}

pub(super) struct Connection<'a> {
    context: &'a Context,
    pid: u32,
    pidfd: OwnedFd,
    moment: Moment,
    executable: PathBuf,
    memory: Memory,
    space: AddressSpace,
    /// The modules that were loaded while the process waited for us with its one thread.
    before_main: Option<Vec<Loaded>>,
    /// Whether `--halt-on-first` ends the process, and not just the checking.
    may_halt: bool,
    labels: BTreeSet<u32>,
    violations: Violations,
    /// Open from the start of the session until the totals are in.
    stream: Option<Stream>,
    heap: Heap,
    threads: Threads,
    provoking: Provoking,
    counted_events: u64,
    counted_losses: u64,
}

impl<'a> Connection<'a> {
    /// Takes over the channel and applies the config. Nothing is checked until [`Self::start`].
    pub fn open(context: &'a Context, pid: u32, memfd: &File, moment: Moment) -> Result<Self> {
        let id = Pid::from_raw(pid as i32).context("it has no process id in this namespace")?;
        let mut process = Self {
            context,
            pid,
            pidfd: pidfd_open(id, PidfdFlags::empty())?,
            moment,
            executable: std::fs::read_link(format!("/proc/{pid}/exe")).unwrap_or_default(),
            memory: Memory::claim(memfd)?,
            space: AddressSpace::default(),
            before_main: (moment == Moment::Running).then(Vec::new),
            may_halt: false,
            labels: BTreeSet::new(),
            violations: Violations::default(),
            stream: None,
            heap: Heap::default(),
            threads: Threads::of(pid),
            provoking: Provoking::default(),
            counted_events: 0,
            counted_losses: 0,
        };
        process.forget_earlier_sessions();
        process.load_modules()?;
        libtsan::check_link_order(&process.space, &process.executable, &context.reporter);
        context.warn_of_unused_keys();
        Ok(process)
    }

    fn forget_earlier_sessions(&self) {
        let header = &self.memory.header;
        self.memory.ring.discard();
        if let Some(last) = header.next_label.load(Relaxed).checked_sub(1) {
            self.context.state().labels.base = last;
            let counters = [&header.events, &header.lost, &header.pauses];
            counters
                .into_iter()
                .chain(&self.memory.repeats)
                .for_each(|counter| counter.store(0, Relaxed));
        }
    }

    pub fn executable(&self) -> &std::path::Path {
        &self.executable
    }

    pub fn can_fork(&self) -> bool {
        let mut modules = self.space.mapped().iter();
        modules.any(|loaded| self.context.plan(&loaded.module).forks)
    }

    fn is_linked_sync_only(&self) -> bool {
        let mut modules = self.space.mapped().iter();
        modules.any(|loaded| self.context.plan(&loaded.module).sync_only == SyncOnly::Program)
    }

    /// Fails if the config matches nothing, and no code can turn up later that it would match.
    pub fn verify_config(&self) -> Result<()> {
        let Err(error) = self.context.resolver.verify() else {
            return Ok(());
        };
        let any = |can: fn(&Module) -> bool| self.space.mapped().iter().any(|it| can(&it.module));
        // The children of a process that we attached to stay dormant.
        let follows_children = self.moment == Moment::Waiting;
        if any(imports::loads_libraries) || follows_children && any(imports::starts_programs) {
            Ok(())
        } else {
            Err(error.into())
        }
    }

    /// Switches checking on. `patience` is how long the process may be kept waiting for us.
    pub fn start(&mut self, extra_flags: u32, patience: Option<Duration>) {
        self.provoking.start(self.context, &self.memory);
        let built_in = if self.is_linked_sync_only() {
            flag::SYNC_ONLY
        } else {
            0
        };
        let state = self.context.state();
        let settings = &self.memory.settings;
        let flags = state.flags | built_in | extra_flags | flag::SEND_CONFLICTS | flag::CLASSIFIES;
        settings.flags.store(flags, Relaxed);
        settings.seed.store(state.seed, Relaxed);
        settings
            .patience_ms
            .store(patience.map_or(0, |time| time.as_millis() as u32), Relaxed);
        let statistics = state
            .history
            .site_statistics
            .get(&self.executable)
            .into_iter()
            .flatten();
        self.memory
            .site_statistics
            .iter()
            .zip(statistics)
            .for_each(|(cell, word)| cell.store(*word, Relaxed));
        self.may_halt = extra_flags & flag::ASK_ON_VIOLATION != 0;
        self.stream = Some(self.context.sink.open_checked());
        self.memory.header.start();
    }

    fn load_modules(&mut self) -> Result<()> {
        self.space
            .refresh(self.pid)
            .context("cannot read its memory map")?;
        self.context.account_for_sync_only(self.space.mapped())?;
        let mut layout = Layout::new(self.context, self.moment == Moment::Running);
        layout.warn_of_unreadable(&self.space);
        let before_main = self
            .before_main
            .get_or_insert_with(|| self.space.mapped().to_vec());
        for loaded in self.space.mapped() {
            layout.add(loaded, self.space.mapped(), before_main.contains(loaded))?;
        }
        self.labels.extend(layout.labels());
        layout.publish(&self.memory)
    }

    /// Handles messages until the process ends or `stop` says so.
    pub fn serve(&mut self, stop: impl Fn() -> bool) -> End {
        let mut words = Vec::new();
        loop {
            // Asked before reading, so that the last messages of a process that died are read too.
            let end = if self.is_gone() {
                Some(End::Gone)
            } else {
                stop().then_some(End::Stopped)
            };
            for _ in 0..BATCH {
                words.clear();
                if !self.memory.ring.pop(&mut words) {
                    break;
                }
                match Message::decode(&words) {
                    Some(Message::Exiting) => return End::Exiting,
                    Some(message) => self.handle(message),
                    None => self.damaged(),
                }
            }
            self.count_events();
            let (violations, process) = self.violations();
            violations.release_overdue(process);
            match end {
                Some(end) => return end,
                None => self.memory.wait(TICK),
            }
        }
    }

    fn is_gone(&self) -> bool {
        poll(
            &mut [PollFd::new(&self.pidfd, PollFlags::IN)],
            Some(&Timespec::default()),
        ) == Ok(1)
    }

    pub fn answer(&self, exit_status: Option<u8>) {
        self.memory.answer(exit_status);
    }

    /// For a process that we started, and that still waits for its session.
    pub fn kill(&self) {
        let _ = pidfd_send_signal(&self.pidfd, Signal::KILL);
    }

    fn damaged(&self) {
        self.context
            .reporter
            .incomplete("the program overwrote the memory that it shares with atomsan");
    }

    fn handle(&mut self, message: Message) {
        match message {
            Message::ModulesChanged => {
                if let Err(error) = self.load_modules()
                    && !self.is_gone()
                {
                    self.context.reporter.incomplete(format!(
                        "a library of process {} is not checked: {error:#}",
                        self.pid
                    ));
                }
                self.answer(None);
            }
            Message::Violation {
                id,
                blamed,
                cycle,
                stack,
                dropped,
            } => {
                self.report(id, blamed, cycle, stack, dropped.last().copied());
                let mut state = self.context.state();
                for &label in dropped {
                    let name = state.labels.name(label as u32).to_owned();
                    state.history.dropped.insert(name);
                }
                self.answer_violation();
            }
            Message::Conflict {
                edge,
                violation,
                stack,
                scopes,
            } => {
                let (stack, scopes) = (stack.into(), scopes.into());
                let (violations, process) = self.violations();
                violations.add_conflict(
                    process,
                    Received {
                        edge,
                        violation,
                        stack,
                        scopes,
                    },
                );
            }
            Message::Settled { thread } => {
                self.stream.iter_mut().for_each(Stream::flush);
                let (violations, process) = self.violations();
                violations.settle(process, thread);
                self.answer_violation();
            }
            Message::Event {
                thread,
                operation,
                target,
                len,
                location,
            } => {
                match operation {
                    Kind::Forget if location != 0 => {
                        self.heap
                            .allocate(target, target.saturating_add(len), location)
                    }
                    Kind::Forget => self.heap.forget(target, target.saturating_add(len)),
                    _ => {}
                }
                // One event reads or writes less than 4 GiB.
                let step = if operation.is_access() {
                    u32::MAX.into()
                } else {
                    u64::MAX
                };
                for offset in (0..len.clamp(1, 1 << 47)).step_by(step as usize) {
                    self.forward(Event {
                        thread: ThreadId(thread),
                        op: operation.op(target.wrapping_add(offset), len - offset),
                        location: Location(location.into()),
                    });
                }
            }
            Message::Provoking(words) => {
                let mut names = ProcessNames {
                    context: self.context,
                    space: &self.space,
                    locations: &self.memory.locations,
                    heap: &self.heap,
                    threads: &self.threads,
                    closing_stack: &[],
                };
                self.provoking.take(words, &mut names);
            }
            Message::Classify(address) => {
                let code = self.classify(address);
                self.memory.ring.value.store(code.to_bits(), Relaxed);
                self.answer(None);
            }
            Message::Thread {
                number,
                tid,
                name,
                created_at,
                suspended_at,
            } => {
                self.threads
                    .learn(number, tid, &name, created_at, suspended_at);
            }
            Message::Exiting => {}
        }
    }

    fn answer_violation(&self) {
        if self.may_halt {
            self.answer(
                self.context
                    .reporter
                    .should_halt()
                    .then_some(EXIT_VIOLATION),
            );
        }
    }

    fn violations(&mut self) -> (&mut Violations, Process<'_>) {
        let process = Process {
            context: self.context,
            space: &self.space,
            channel: &self.memory,
            threads: &self.threads,
        };
        (&mut self.violations, process)
    }

    fn classify(&mut self, address: u64) -> Code {
        // A library with no instrumentation does not announce that it has been loaded.
        if self.space.mapped_at(address).is_none() {
            // This fails only if the process is gone, and then nobody waits for the answer.
            _ = self.space.refresh(self.pid);
        }
        // Code that belongs to no module comes from a JIT compiler.
        self.space.module_at(address).map_or(Code::USER, |loaded| {
            let (module, plan) = (&loaded.module, self.context.plan(&loaded.module));
            let is_prebuilt = |vaddr: u64| plan.is_prebuilt(module, vaddr);
            let (config, vaddr) = (self.context.resolver.config(), loaded.vaddr(address));
            let mut known = plan
                .classified
                .lock()
                .unwrap_or_else(PoisonError::into_inner);
            *known
                .entry(vaddr)
                .or_insert_with(|| library::classify(config, module, vaddr, is_prebuilt))
        })
    }

    fn forward(&mut self, event: Event) {
        if let Some(stream) = &mut self.stream {
            let (context, space, locations) = (self.context, &self.space, &self.memory.locations);
            stream.event(
                event,
                &mut ProcessNames {
                    context,
                    space,
                    locations,
                    heap: &self.heap,
                    threads: &self.threads,
                    closing_stack: &[],
                },
            );
        }
    }

    fn report(
        &mut self,
        id: u32,
        blamed: bool,
        cycle: Words,
        closing_stack: &[u64],
        innermost_dropped: Option<u64>,
    ) {
        let Some((mut violation, heap)) = translate::violation(cycle, blamed) else {
            return self.damaged();
        };

        if let Some(label) = innermost_dropped {
            translate::blame(&mut violation, label);
        }
        self.provoking.violation(&violation);
        translate::close_at(&mut violation.cycle, closing_stack);
        let (context, space, locations) = (self.context, &self.space, &self.memory.locations);
        let mut names = ProcessNames {
            context,
            space,
            locations,
            heap: &heap,
            threads: &self.threads,
            closing_stack,
        };
        let finding = Finding::new(&violation, &mut names);
        self.stream.iter_mut().for_each(Stream::flush);
        let (violations, process) = self.violations();
        violations.add(process, id, violation, finding, closing_stack);
    }

    fn count_events(&mut self) {
        let newly =
            |counted: &mut u64, now: u64| now.saturating_sub(std::mem::replace(counted, now));
        let (header, reporter) = (&self.memory.header, &self.context.reporter);
        reporter.add_events(newly(&mut self.counted_events, header.events.load(Relaxed)));
        let lost = newly(&mut self.counted_losses, header.lost.load(Relaxed));
        if let Some(stream) = self.stream.as_mut().filter(|_| lost > 0) {
            stream.gap(lost);
        }
    }

    /// Hands the reporter this process's totals, once.
    pub fn finish(&mut self) {
        self.count_events();
        let (violations, process) = self.violations();
        violations.finish(process);
        if let Some(stream) = self.stream.take() {
            stream.finish_checked();
        }
        let totals = Totals {
            context: self.context,
            channel: &self.memory,
            space: &self.space,
        };
        totals.notes();
        std::mem::take(&mut self.labels)
            .into_iter()
            .for_each(|label| totals.label(label));
        totals.site_statistics(&self.executable);
    }
}
