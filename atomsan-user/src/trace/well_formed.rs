//! Notices what no real execution can do, and warns once for each kind.
//!
//! It changes no event: the definition of a violation covers ill-formed traces too.

use atomsan_engine::{Event, Location, ObjectId, Op, ThreadId};
use hashbrown::HashMap;

use super::{Position, Visitor};
use crate::names::Names;
use crate::report::Note;

/// A thread that seems to hold more than this never releases, and tracking it would only leak.
const MAX_HELD_LOCKS: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flaw {
    UnbalancedEnd,
    LeftOpen,
    ReleaseWithoutHolding,
    TwoHolders,
    RunsBeforeFork,
    RunsAfterJoin,
}

/// Places are line or record numbers, from 1.
#[derive(Default)]
struct Thread {
    depth: u64,
    /// Where its outermost open transaction began.
    opened_at: u64,
    first_ran_at: Option<u64>,
    forked: bool,
    joined: bool,
    /// False before its first event and after a join.
    is_running: bool,
    held: Vec<ObjectId>,
}

pub struct WellFormed {
    /// Indexed by [`ThreadId`], which readers number densely.
    threads: Vec<Thread>,
    /// The holder of each lock that is held, until a lock has had two.
    holders: HashMap<ObjectId, ThreadId>,
    /// A bit for each [`Flaw`].
    muted: u8,
    position: fn(u64) -> Position,
}

impl WellFormed {
    pub fn new(position: fn(u64) -> Position) -> Self {
        Self {
            threads: Vec::new(),
            holders: HashMap::new(),
            muted: 0,
            position,
        }
    }

    pub fn mute(&mut self, flaw: Flaw) {
        self.muted |= 1 << flaw as u8;
    }

    fn is_muted(&self, flaw: Flaw) -> bool {
        self.muted & 1 << flaw as u8 != 0
    }

    #[inline(always)]
    fn thread(&mut self, id: ThreadId) -> &mut Thread {
        if id.0 as usize >= self.threads.len() {
            self.add_threads_up_to(id);
        }
        &mut self.threads[id.0 as usize]
    }

    #[cold]
    fn add_threads_up_to(&mut self, id: ThreadId) {
        self.threads.resize_with(id.0 as usize + 1, Thread::default);
    }

    #[inline(always)]
    pub fn check(
        &mut self,
        event: Event,
        at: u64,
        names: &mut impl Names,
        visitor: &mut impl Visitor,
    ) {
        let thread = self.thread(event.thread);
        if !thread.is_running {
            self.start_running(event, at, names, visitor);
        }
        if let Some(flaw) = self.advance(event, at) {
            self.warn(flaw, event, at, names, visitor);
        }
    }

    #[cold]
    fn start_running(
        &mut self,
        event: Event,
        at: u64,
        names: &mut impl Names,
        visitor: &mut impl Visitor,
    ) {
        let thread = self.thread(event.thread);
        thread.is_running = true;
        thread.first_ran_at.get_or_insert(at);
        if thread.joined {
            self.warn(Flaw::RunsAfterJoin, event, at, names, visitor);
        }
    }

    #[inline(always)]
    fn advance(&mut self, event: Event, at: u64) -> Option<Flaw> {
        let tracks_locks = !self.is_muted(Flaw::ReleaseWithoutHolding);
        let tracks_holders = !self.is_muted(Flaw::TwoHolders);
        let thread = self.thread(event.thread);
        match event.op {
            Op::Begin(_) => {
                if thread.depth == 0 {
                    thread.opened_at = at;
                }
                thread.depth += 1;
            }
            Op::End if thread.depth == 0 => return Some(Flaw::UnbalancedEnd),
            Op::End => thread.depth -= 1,
            Op::Acquire(lock) if tracks_locks => {
                thread.held.push(lock);
                if thread.held.len() > MAX_HELD_LOCKS {
                    self.mute(Flaw::ReleaseWithoutHolding);
                }
                if tracks_holders
                    && *self.holders.entry(lock).or_insert(event.thread) != event.thread
                {
                    return Some(Flaw::TwoHolders);
                }
            }
            Op::Release(lock) if tracks_locks => {
                let Some(index) = thread.held.iter().rposition(|&held| held == lock) else {
                    return Some(Flaw::ReleaseWithoutHolding);
                };
                thread.held.swap_remove(index);
                if tracks_holders && !thread.held.contains(&lock) {
                    self.holders.remove(&lock);
                }
            }
            Op::Fork(child) => {
                let child = self.thread(child);
                let forked_before = std::mem::replace(&mut child.forked, true);
                if !forked_before && child.first_ran_at.is_some() {
                    return Some(Flaw::RunsBeforeFork);
                }
            }
            Op::Join(child) => {
                let child = self.thread(child);
                (child.joined, child.is_running) = (true, false);
            }
            _ => {}
        }
        None
    }

    /// Warns of what only the end of the trace shows.
    pub fn finish(&mut self, names: &mut impl Names, visitor: &mut impl Visitor) {
        let open = (0..)
            .zip(&self.threads)
            .filter(|(_, thread)| thread.depth > 0);
        if let Some((at, id)) = open.map(|(id, thread)| (thread.opened_at, id)).min() {
            let event = Event {
                thread: ThreadId(id),
                op: Op::Other,
                location: Location(0),
            };
            self.warn(Flaw::LeftOpen, event, at, names, visitor);
        }
    }

    #[cold]
    #[inline(never)]
    fn warn(
        &mut self,
        flaw: Flaw,
        event: Event,
        at: u64,
        names: &mut impl Names,
        visitor: &mut impl Visitor,
    ) {
        if !self.is_muted(flaw) {
            self.mute(flaw);
            visitor.note(Note::Warning(self.describe(flaw, event, at, names)));
        }
    }

    fn describe(&mut self, flaw: Flaw, event: Event, at: u64, names: &mut impl Names) -> String {
        let (position, thread) = ((self.position)(at), names.thread(event.thread));
        match (flaw, event.op) {
            (Flaw::ReleaseWithoutHolding, Op::Release(lock)) => format!(
                "{position}: {thread} releases the lock {}, which it does not hold; \
                 such a release still conflicts with other uses of the lock",
                names.object(lock, event.location).name
            ),
            (Flaw::TwoHolders, Op::Acquire(lock)) => format!(
                "{position}: {thread} acquires the lock {}, which {} holds; \
                 the events are checked in the order given",
                names.object(lock, event.location).name,
                names.thread(self.holders[&lock])
            ),
            (Flaw::RunsBeforeFork, Op::Fork(child)) => format!(
                "{}: {} runs before its fork at {position}; a fork orders only what follows it",
                (self.position)(self.thread(child).first_ran_at.unwrap_or(at)),
                names.thread(child)
            ),
            (Flaw::RunsAfterJoin, _) => format!(
                "{position}: {thread} runs after it was joined; a join orders only what precedes it"
            ),
            (Flaw::LeftOpen, _) => format!(
                "{position}: {thread} begins a transaction that is left open; \
                 such a transaction lasts to the end of the trace"
            ),
            _ => format!(
                "{position}: {thread} has an unbalanced end, with no transaction open; \
                 such an end does nothing"
            ),
        }
    }
}
