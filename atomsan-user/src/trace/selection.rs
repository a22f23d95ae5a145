//! Applies a config to a trace. What it leaves out still counts as an event.

use std::collections::BTreeSet;

use atomsan_engine::{Event, Kind, Label, Location, ObjectId, Op};
use hashbrown::{HashMap, HashSet};

use super::labels::OTHER_NAMES;
use crate::config::{self, Config, Pattern};
use crate::names::Names;
use crate::symbols::Name;

/// Names may never repeat, so the cache of verdicts on objects starts over at this size.
const MAX_CACHED_OBJECTS: usize = 1 << 16;
/// How many objects an error chooses its near matches from.
const MAX_SUGGESTED_OBJECTS: usize = 10_000;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Scope {
    Atomic,
    Plain,
    /// Hides all that happens inside it.
    Ignored,
}

/// The config, and what it has matched in the whole trace.
pub struct Selection {
    config: Config,
    is_recording: bool,
    matched: HashSet<Pattern>,
    transactions: BTreeSet<String>,
    objects: BTreeSet<String>,
}

/// The part that belongs to one process.
#[derive(Default)]
pub struct Filter {
    scopes: HashMap<Label, Scope>,
    ignored_objects: HashMap<ObjectId, bool>,
    /// The open scopes of each thread, which readers number densely.
    threads: Vec<Vec<Scope>>,
}

impl Filter {
    /// Drops every open scope, as the engine does at a gap.
    pub fn abandon(&mut self) {
        self.threads.clear();
    }
}

impl Selection {
    pub fn new(config: Config) -> Self {
        let (transactions, objects) = Default::default();
        Self {
            config,
            is_recording: false,
            matched: HashSet::new(),
            transactions,
            objects,
        }
    }

    /// A recording is written after its run's config was applied, and that config must replay it
    /// unchanged. So only the choice of transactions is made again.
    pub fn apply_to_recording(&mut self) {
        self.is_recording = true;
        self.config.lock_conflicts = true;
        self.config.ignore = config::Ignore::default();
    }

    pub fn config(&self) -> &Config {
        &self.config
    }

    /// `None` if the config would change nothing.
    pub fn filter(&self) -> Option<Filter> {
        (self.patterns().next().is_some() || !self.config.lock_conflicts).then(Filter::default)
    }

    pub fn apply(&mut self, filter: &mut Filter, event: Event, names: &mut impl Names) -> Op {
        let Filter {
            scopes,
            ignored_objects,
            threads,
        } = filter;
        let thread = event.thread.0 as usize;
        threads.resize_with(threads.len().max(thread + 1), Vec::new);
        let open = &mut threads[thread];
        let is_hidden = open.last() == Some(&Scope::Ignored);
        let counts = self.config.policy().counts(Kind::of(&event.op), is_hidden);
        let is_kept = match event.op {
            Op::Read(object) | Op::Write(object) | Op::Acquire(object) | Op::Release(object) => {
                !is_hidden && !self.ignores(ignored_objects, object, names) && counts
            }
            Op::Fork(_) | Op::Join(_) => counts,
            Op::Begin(label) => {
                let classify = || self.classify(&names.transaction(label));
                let scope = *scopes.entry(label).or_insert_with(classify);
                open.push(if is_hidden { Scope::Ignored } else { scope });
                open.last() == Some(&Scope::Atomic)
            }
            Op::End => open.pop() == Some(Scope::Atomic),
            Op::Exit => {
                *open = Vec::new();
                true
            }
            _ => true,
        };
        if is_kept { event.op } else { Op::Other }
    }

    /// Whether the transaction `name` is checked.
    pub fn selects(&mut self, name: &str) -> bool {
        self.classify(name) == Scope::Atomic
    }

    fn classify(&mut self, name: &str) -> Scope {
        // Java's `bank/Account.withdraw(I)V` is `bank.Account.withdraw` to its programmer.
        let method = name
            .split('(')
            .next()
            .filter(|it| !it.is_empty())
            .unwrap_or(name);
        let spellings = [name, method, &method.replace('/', ".")];
        self.transactions.insert(method.to_owned());
        let Self {
            config, matched, ..
        } = self;
        let mut named_by = |patterns: &[Pattern]| note_matches(matched, patterns, &spellings);
        let is_region = config
            .regions
            .iter()
            .any(|region| region.begin.matches_text(name));
        let is_atomic = named_by(&config.atomic) || config.atomic.is_empty() || is_region;
        match (
            named_by(&config.ignore.functions),
            named_by(&config.not_atomic),
        ) {
            (true, _) => Scope::Ignored,
            (false, false) if is_atomic => Scope::Atomic,
            _ => Scope::Plain,
        }
    }

    fn ignores(
        &mut self,
        cache: &mut HashMap<ObjectId, bool>,
        object: ObjectId,
        names: &mut impl Names,
    ) -> bool {
        if self.config.ignore.objects.is_empty() {
            return false;
        }
        if cache.len() == MAX_CACHED_OBJECTS {
            cache.clear();
        }
        *cache.entry(object).or_insert_with(|| {
            let name = names.object(object, Location(0)).name;
            let is_ignored = note_matches(&mut self.matched, &self.config.ignore.objects, &[&name]);
            if self.objects.len() < MAX_SUGGESTED_OBJECTS {
                self.objects.insert(name);
            }
            is_ignored
        })
    }

    /// Whether there were transactions whose names the reader could not keep.
    pub fn missed_names(&self) -> bool {
        self.transactions.contains(OTHER_NAMES)
    }

    /// Whether the config has parts that only a running program can use.
    pub fn has_unused_parts(&self) -> bool {
        let Config {
            watch,
            regions,
            locks,
            accesses,
            ..
        } = &self.config;
        !self.is_recording && watch.len() + regions.len() + locks.len() + accesses.len() > 0
    }

    /// Fails if a pattern has matched nothing in the trace called `trace`.
    pub fn verify(&self, trace: &str) -> Result<(), config::Error> {
        // What its run left out is not in a recording.
        let excused =
            |pattern: &Pattern| self.is_recording && self.config.not_atomic.contains(pattern);
        let unmatched = self
            .patterns()
            .filter(|it| !self.matched.contains(*it) && !excused(it));
        config::refuse_unmatched(&Vec::from_iter(unmatched), |it| self.explain(it, trace))
    }

    fn explain(&self, pattern: &Pattern, trace: &str) -> String {
        let (what, names) = match pattern.kind() {
            config::PatternKind::Function => ("transaction", &self.transactions),
            config::PatternKind::Variable => ("variable or lock", &self.objects),
        };
        let names = names.iter().map(String::as_str);
        config::no_match(pattern, &format!("{what} in {trace}"), names)
            + "\n  correct or remove it: with no patterns, all of a trace is checked"
    }

    fn patterns(&self) -> impl Iterator<Item = &Pattern> {
        let Config {
            atomic,
            not_atomic,
            ignore,
            ..
        } = &self.config;
        [atomic, not_atomic, &ignore.functions, &ignore.objects]
            .into_iter()
            .flatten()
    }
}

/// Whether any of `patterns` matches. Adds all that do to `matched`.
fn note_matches(matched: &mut HashSet<Pattern>, patterns: &[Pattern], spellings: &[&str]) -> bool {
    let names: Vec<Name> = spellings.iter().map(|it| Name::from_source(it)).collect();
    let matches = |pattern: &&Pattern| names.iter().any(|name| pattern.matches(name));
    let found: Vec<Pattern> = patterns.iter().filter(matches).cloned().collect();
    let any = !found.is_empty();
    matched.extend(found);
    any
}
