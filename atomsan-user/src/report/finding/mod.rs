//! A violation with names in place of identifiers. These types are the JSON format.

mod site;

use atomsan_engine::{Kind, Violation};
use serde::{Deserialize, Serialize};

use self::site::frames;
pub use self::site::{Site, StackFrame};
use super::source::Sources;
use crate::names::{Names, Process};
use crate::options::FailOn;

/// One bug, shown by the first time it was seen.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Finding {
    /// The event that closed the cycle, where events are numbered.
    pub event: Option<u64>,
    pub count: u64,
    /// The transaction at fault, if one alone is.
    pub blamed: Option<String>,
    /// What broke, in one sentence.
    #[serde(default)]
    pub summary: String,
    /// The same for this bug in another run, even when its lines have moved.
    #[serde(default)]
    pub fingerprint: String,
    /// What `infer` or a hunt makes of it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub assessment: Option<String>,
    /// Set for a violation that did not happen but could have.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub missed_by: Option<Miss>,
    /// Whether the baseline has this possible violation too.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub known: bool,
    /// How much speaks for its being a bug.
    #[serde(default)]
    pub evidence: Evidence,
    /// Why the evidence is `benign`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
    /// Set if the evidence is `failure`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub failure: Option<Failure>,
    /// `None` for a trace that does not say.
    #[serde(default)]
    pub process: Option<Process>,
    /// Those threads of the cycle of which more than the number is known.
    #[serde(default, rename = "threads", skip_serializing_if = "Vec::is_empty")]
    pub thread_details: Vec<Thread>,
    /// The await or the switch of fibers at which the other task got in.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub suspended_at: Vec<StackFrame>,
    pub cycle: Vec<Edge>,
    /// The cycle by which it was found, if `cycle` is another that shows the data. This one
    /// identifies it, for folding repeats and for baselines.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub first_cycle: Vec<Edge>,
    /// What happened to the data, where `cycle` has to stay the one that `event` closed.
    #[serde(skip)]
    pub story: Option<String>,
    /// While inferring, whether an end of the cycle is in a loop of the blamed function.
    #[serde(skip)]
    pub is_in_loop: bool,
    /// Whether one end only draws a number from a counter, whose order seldom matters.
    #[serde(skip)]
    pub is_at_counter: bool,
    /// What the text calls it: its place among the violations as they were added, from 1.
    #[serde(skip)]
    pub number: usize,
}

/// Weakest first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Evidence {
    /// A recognised correct idiom.
    Benign,
    /// Only synchronisation was seen to interleave.
    #[default]
    Locks,
    /// The program's own data went stale or was seen half changed.
    Data,
    /// The program fails when this interleaving is forced, and passes without it.
    Failure,
}

/// How harmful a cycle is by its two ends. A lost update is the most.
pub fn harm(opening: Kind, closing: Kind, is_same_object: bool) -> u8 {
    match (opening, closing) {
        (Kind::Read, Kind::Write) if is_same_object => 6,
        (Kind::Read, Kind::Read) if is_same_object => 5,
        (Kind::Read, Kind::Write) => 4,
        (Kind::Read, Kind::Read) => 3,
        (Kind::Write, Kind::Read | Kind::Write) => 1 + u8::from(is_same_object),
        _ => 0,
    }
}

impl Evidence {
    /// As the JSON and `--fail-on` spell it.
    pub fn word(self) -> &'static str {
        match self {
            Self::Benign => "benign",
            Self::Locks => "locks",
            Self::Data => "data",
            Self::Failure => "failure",
        }
    }

    /// What a cycle shows by itself.
    fn of(cycle: &[Edge]) -> Self {
        let ends = [&cycle[0].from, &cycle[cycle.len() - 1].to];
        if ends.iter().all(|end| end.op.is_access()) {
            Self::Data
        } else {
            Self::Locks
        }
    }

    /// Whether it is strong enough to fail the command.
    pub fn reaches(self, threshold: FailOn) -> bool {
        self >= match threshold {
            FailOn::Failure => Self::Failure,
            FailOn::Data => Self::Data,
            FailOn::Locks => Self::Locks,
            FailOn::Any => Self::Benign,
        }
    }
}

/// How the program failed when the interleaving was forced.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Failure {
    /// Such as `signal: 6 (SIGABRT)`.
    pub status: String,
    /// Innermost frame first. Empty if it is not known.
    pub stack: Vec<StackFrame>,
    /// The shell command that forces the interleaving again.
    pub repeat: String,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Thread {
    /// As in [`Site::thread`].
    pub thread: String,
    pub name: Option<String>,
    pub created_at: Vec<StackFrame>,
}

/// How much earlier or later the other thread would have had to come. Nearer compares as less.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Miss {
    /// Known only under the tracer.
    pub nanoseconds: Option<u64>,
    pub events: u64,
}

/// Two conflicting events; `from` happened first.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Edge {
    pub from: Site,
    pub to: Site,
}

impl Finding {
    /// Names everything on the cycle. The summary and fingerprint are left empty.
    pub fn new(violation: &Violation, names: &mut dyn Names) -> Self {
        let edge = |edge: &atomsan_engine::Edge| Edge {
            from: Site::new(&edge.from, names),
            to: Site::new(&edge.to, names),
        };
        let cycle: Vec<_> = violation.cycle.iter().map(edge).collect();
        let closing = &cycle[cycle.len() - 1].to;
        Self {
            event: closing.event,
            count: 1,
            blamed: closing.transaction.clone().filter(|_| violation.blamed),
            summary: String::new(),
            fingerprint: String::new(),
            assessment: None,
            missed_by: None,
            known: false,
            evidence: Evidence::of(&cycle),
            reason: None,
            failure: None,
            process: names.process(),
            thread_details: Thread::all_of(violation, names),
            suspended_at: frames(names.suspension(violation.closing().thread)),
            cycle,
            first_cycle: Vec::new(),
            story: None,
            is_in_loop: false,
            is_at_counter: false,
            number: 0,
        }
    }

    /// The same bug, shown by the cycle of `other`.
    pub fn showing(&self, other: Self) -> Self {
        let first = self.identifying_cycle();
        let ends = |cycle: &[Edge]| [cycle[0].from.clone(), cycle[cycle.len() - 1].to.clone()];
        Self {
            first_cycle: if ends(first) == ends(&other.cycle) {
                Vec::new()
            } else {
                first.into()
            },
            cycle: other.cycle,
            thread_details: other.thread_details,
            ..self.clone()
        }
    }

    /// Puts the fault on `function`, which was running from one end of the cycle to the other.
    pub fn blame(&mut self, function: &str) {
        let last = self.cycle.len() - 1;
        self.cycle[0].from.transaction = Some(function.into());
        self.cycle[last].to.transaction = Some(function.into());
        self.blamed = Some(function.into());
        self.first_cycle.clear();
    }

    pub(super) fn identifying_cycle(&self) -> &[Edge] {
        if self.first_cycle.is_empty() {
            &self.cycle
        } else {
            &self.first_cycle
        }
    }

    /// The opening and the closing event of the cycle by which it was found.
    pub fn first_ends(&self) -> [&Site; 2] {
        let cycle = self.identifying_cycle();
        [&cycle[0].from, &cycle[cycle.len() - 1].to]
    }

    /// Of two findings for one bug, the one for which this is greater says more. An idiom that was
    /// recognised explains the runs in which only locks were seen.
    pub fn strength(&self) -> (u8, u8) {
        let evidence = match self.evidence {
            Evidence::Locks => 0,
            Evidence::Benign => 1,
            Evidence::Data => 2,
            Evidence::Failure => 3,
        };
        let (opening, closing) = (self.opening(), self.closing());
        (
            evidence,
            harm(opening.op, closing.op, opening.object == closing.object),
        )
    }

    pub(super) fn add_source(&mut self, sources: &mut Sources) {
        let sites = self
            .cycle
            .iter_mut()
            .chain(&mut self.first_cycle)
            .flat_map(|edge| [&mut edge.from, &mut edge.to]);
        let frames = sites.flat_map(|site| site.stack.iter_mut().chain(&mut site.allocated_at));
        let failure = self.failure.iter_mut().flat_map(|it| &mut it.stack);
        let threads = self
            .thread_details
            .iter_mut()
            .flat_map(|it| &mut it.created_at);
        for frame in frames
            .chain(&mut self.suspended_at)
            .chain(failure)
            .chain(threads)
        {
            if let (Some(file), Some(line)) = (&frame.file, frame.line) {
                frame.source = sources.line(file, line).map(|text| text.trim().to_owned());
            }
        }
    }

    /// The closing transaction's event that another thread conflicted with.
    pub fn opening(&self) -> &Site {
        &self.cycle[0].from
    }

    /// The event that closed the cycle.
    pub fn closing(&self) -> &Site {
        &self.cycle[self.cycle.len() - 1].to
    }

    /// Whether it lets go of a lock and takes the same one again, the usual shape of check-then-act.
    pub fn retakes_lock(&self) -> bool {
        self.closing().op.is_acquire() && self.opening().object == self.closing().object
    }

    /// The closing transaction, which is the blamed one if any is.
    pub fn name(&self) -> &str {
        let closing = self.closing();
        closing.transaction.as_ref().unwrap_or(&closing.thread)
    }

    /// The user's functions that the closing transaction had called when `site` happened, innermost
    /// first. A stack that stops short of the transaction shows only the innermost.
    pub fn callees<'a>(&self, site: &'a Site) -> Vec<&'a str> {
        site.own_functions()
            .map(|(name, _)| name)
            .take_while(|&name| name != self.name())
            .collect()
    }

    /// Both ends of every edge, in the cycle's order.
    pub fn sites(&self) -> impl Iterator<Item = &Site> {
        self.cycle.iter().flat_map(|edge| [&edge.from, &edge.to])
    }

    /// The cycle's events, each once, in an order in which they can have happened.
    pub fn steps(&self) -> Vec<&Site> {
        let mut steps: Vec<_> = self.sites().collect();
        if steps.iter().all(|site| site.event.is_some()) {
            steps.sort_by_key(|site| site.event);
        } else if self.blamed.is_none() && self.cycle.len() == 2 {
            // Had the other thread entered the cycle before leaving it, there would be blame.
            steps.swap(1, 2);
        }
        steps.dedup();
        steps
    }

    /// The threads on the cycle, the closing one first.
    pub fn threads(&self) -> Vec<&str> {
        let mut threads = Vec::new();
        for site in self.sites() {
            if !threads.contains(&&*site.thread) {
                threads.push(&*site.thread);
            }
        }
        threads
    }

    /// Each edge as a pair of indices into [`Self::steps`].
    pub fn arrows(&self) -> Vec<(usize, usize)> {
        let steps = self.steps();
        let index = |site| steps.iter().position(|&step| step == site).unwrap_or(0);
        self.cycle
            .iter()
            .map(|edge| (index(&edge.from), index(&edge.to)))
            .collect()
    }
}

impl Thread {
    fn all_of(violation: &Violation, names: &mut dyn Names) -> Vec<Self> {
        let mut ids: Vec<_> = violation.cycle.iter().map(|edge| edge.to.thread).collect();
        ids.sort_unstable();
        ids.dedup();
        let described = ids.into_iter().map(|id| {
            let details = names.thread_details(id);
            Self {
                thread: names.thread(id),
                name: details.name,
                created_at: frames(details.created_at),
            }
        });
        described
            .filter(|it| it.name.is_some() || !it.created_at.is_empty())
            .collect()
    }
}
