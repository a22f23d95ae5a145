//! AeroDrome (Mathur and Viswanathan, ASPLOS 2020): vector clocks that each end brings up to date.
//!
//! A variable has two read clocks instead of one for each thread, clocks are compared at one
//! component, and an end visits only the objects that its transaction reached. An object is
//! reached by an access *or by another transaction's end*: leaving out the second is the fault
//! that the appendix of "Fast Atomicity Monitoring" shows.

use atomsan_engine::{Event, Op};
use hashbrown::HashSet;

use crate::trace::Trace;

/// Empty stands for all zeros.
#[derive(Clone, Default)]
struct Clock(Vec<u32>);

impl Clock {
    fn at(&self, thread: usize) -> u32 {
        self.0.get(thread).copied().unwrap_or(0)
    }

    /// Returns whether anything changed.
    fn join(&mut self, other: &Self) -> bool {
        self.0.resize(self.0.len().max(other.0.len()), 0);
        let mut changed = false;
        for (ours, &theirs) in self.0.iter_mut().zip(&other.0) {
            changed |= theirs > *ours;
            *ours = theirs.max(*ours);
        }
        changed
    }

    fn join_except(&mut self, other: &Self, thread: usize) {
        let kept = self.at(thread);
        self.join(other);
        self.0[thread] = kept;
    }
}

#[derive(Clone, Default)]
struct Thread {
    clock: Clock,
    depth: u32,
    /// Whether the open transaction has learnt anything since it began.
    has_news: bool,
    /// The objects whose clocks hold the open transaction.
    reached: HashSet<u32>,
}

#[derive(Clone, Default)]
struct Object {
    /// Of the last write of a variable, or the last release of a lock.
    last: Clock,
    last_thread: usize,
    reads: Clock,
    /// Each read's clock without its own thread's component.
    foreign_reads: Clock,
}

struct State {
    threads: Vec<Thread>,
    objects: Vec<Object>,
    /// For each thread, the time of its open transaction, or `u32::MAX`.
    open: Vec<u32>,
}

pub fn check(trace: &Trace) -> Option<u64> {
    let thread = Thread {
        clock: Clock(vec![0; trace.threads]),
        ..Thread::default()
    };
    let mut state = State {
        threads: vec![thread; trace.threads],
        objects: vec![Object::default(); trace.objects],
        open: vec![u32::MAX; trace.threads],
    };
    super::first(trace, |event| state.violates(event))
}

impl State {
    fn violates(&mut self, event: Event) -> bool {
        let me = event.thread.0 as usize;
        match event.op {
            Op::Begin(_) => self.begin(me),
            Op::End => return self.end(me),
            Op::Acquire(id) => return self.follow_last(me, id.0 as usize),
            Op::Release(id) => self.set_last(me, id.0 as usize),
            Op::Read(id) => return self.read(me, id.0 as usize),
            Op::Write(id) => return self.write(me, id.0 as usize),
            Op::Fork(child) => return self.order(me, child.0 as usize),
            Op::Join(child) => return self.order(child.0 as usize, me),
            _ => {}
        }
        false
    }

    fn begin(&mut self, me: usize) {
        let thread = &mut self.threads[me];
        thread.depth += 1;
        if thread.depth == 1 {
            thread.clock.0[me] += 1;
            thread.has_news = false;
            self.open[me] = thread.clock.0[me];
        }
    }

    fn read(&mut self, me: usize, id: usize) -> bool {
        let violation = self.follow_last(me, id);
        let (object, clock) = (&mut self.objects[id], &self.threads[me].clock);
        object.foreign_reads.join_except(clock, me);
        if object.reads.join(clock) {
            self.mark_reached(me, id);
        }
        violation
    }

    fn write(&mut self, me: usize, id: usize) -> bool {
        let violation =
            self.follow_last(me, id) | (self.objects[id].foreign_reads.at(me) >= self.open[me]);
        let thread = &mut self.threads[me];
        thread.has_news |= thread.clock.join(&self.objects[id].reads);
        self.set_last(me, id);
        violation
    }

    fn follow_last(&mut self, me: usize, id: usize) -> bool {
        let (object, thread) = (&self.objects[id], &mut self.threads[me]);
        if object.last_thread == me {
            return false;
        }
        thread.has_news |= thread.clock.join(&object.last);
        object.last.at(me) >= self.open[me]
    }

    fn set_last(&mut self, me: usize, id: usize) {
        let (object, clock) = (&mut self.objects[id], &self.threads[me].clock);
        object.last_thread = me;
        if object.last.join(clock) {
            self.mark_reached(me, id);
        }
    }

    /// Puts all that thread `from` has done before what thread `to` does next.
    fn order(&mut self, from: usize, to: usize) -> bool {
        let Ok([source, target]) = self.threads.get_disjoint_mut([from, to]) else {
            return false;
        };
        target.has_news |= target.clock.join(&source.clock);
        source.clock.at(to) >= self.open[to]
    }

    /// Tells each open transaction that reaches thread `me` that it now reaches an object too.
    fn mark_reached(&mut self, me: usize, id: usize) {
        for other in 0..self.threads.len() {
            if self.threads[me].clock.0[other] >= self.open[other] {
                self.threads[other].reached.insert(id as u32);
            }
        }
    }

    fn end(&mut self, me: usize) -> bool {
        self.threads[me].depth -= 1;
        if self.threads[me].depth > 0 {
            return false;
        }
        let began = std::mem::replace(&mut self.open[me], u32::MAX);
        let mut reached = std::mem::take(&mut self.threads[me].reached);
        let mut violation = false;
        if self.threads[me].has_news {
            for other in 0..self.threads.len() {
                violation |= self.threads[other].clock.at(me) >= began && self.order(me, other);
            }
            reached
                .iter()
                .for_each(|&id| self.update_object(me, began, id as usize));
        }
        reached.clear();
        self.threads[me].reached = reached;
        violation
    }

    fn update_object(&mut self, me: usize, began: u32, id: usize) {
        let (object, clock) = (&mut self.objects[id], &self.threads[me].clock);
        let mut changed = object.last.at(me) >= began && object.last.join(clock);
        if object.reads.at(me) >= began {
            object.foreign_reads.join_except(clock, me);
            changed |= object.reads.join(clock);
        }
        if changed {
            self.mark_reached(me, id);
        }
    }
}
