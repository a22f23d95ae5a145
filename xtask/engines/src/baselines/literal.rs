//! Algorithms 1 to 3 of "Fast Atomicity Monitoring", line by line, with fork and join added.

use atomsan_engine::{Event, Op};

use crate::trace::Trace;

/// Transactions are numbered from 1 in each thread, and 0 is the paper's ⊥.
const NONE: u32 = 0;

#[derive(Clone, Copy, Default)]
struct Node {
    thread: usize,
    transaction: u32,
}

#[derive(Clone, Default)]
struct Thread {
    depth: u32,
    transaction: u32,
    fork: Node,
}

#[derive(Clone, Default)]
struct Object {
    /// The last write of a variable, or the last release of a lock.
    last: Node,
    /// By thread. Empty until the first read.
    reads: Vec<u32>,
    readers: Vec<usize>,
}

/// The paper's X and Y, each a matrix with a row for each thread.
struct Clocks {
    threads: usize,
    x: Vec<u32>,
    y: Vec<u32>,
}

pub fn check(trace: &Trace) -> Option<u64> {
    let cells = trace.threads * trace.threads;
    let mut clocks = Clocks {
        threads: trace.threads,
        x: vec![NONE; cells],
        y: vec![NONE; cells],
    };
    let mut threads = vec![Thread::default(); trace.threads];
    let mut objects = vec![Object::default(); trace.objects];
    super::first(trace, |event| {
        violates(event, &mut clocks, &mut threads, &mut objects)
    })
}

fn violates(
    event: Event,
    clocks: &mut Clocks,
    threads: &mut [Thread],
    objects: &mut [Object],
) -> bool {
    let thread = &mut threads[event.thread.0 as usize];
    thread.transaction += u32::from(thread.depth == 0);
    let now = Node {
        thread: event.thread.0 as usize,
        transaction: thread.transaction,
    };
    let mut violation = clocks.check_and_update(std::mem::take(&mut thread.fork), now);
    match event.op {
        Op::Begin(_) => thread.depth += 1,
        Op::End => thread.depth -= 1,
        Op::Read(id) => violation |= objects[id.0 as usize].read(clocks, now),
        Op::Write(id) => violation |= objects[id.0 as usize].write(clocks, now),
        Op::Acquire(id) => violation |= clocks.check_and_update(objects[id.0 as usize].last, now),
        Op::Release(id) => objects[id.0 as usize].last = now,
        Op::Fork(child) => threads[child.0 as usize].fork = now,
        Op::Join(child) => {
            let thread = child.0 as usize;
            let last = Node {
                thread,
                transaction: threads[thread].transaction,
            };
            violation |= clocks.check_and_update(last, now);
        }
        _ => {}
    }
    violation
}

impl Object {
    fn read(&mut self, clocks: &mut Clocks, now: Node) -> bool {
        self.reads.resize(clocks.threads, NONE);
        if std::mem::replace(&mut self.reads[now.thread], now.transaction) == NONE {
            self.readers.push(now.thread);
        }
        clocks.check_and_update(self.last, now)
    }

    fn write(&mut self, clocks: &mut Clocks, now: Node) -> bool {
        let mut violation = false;
        for thread in self.readers.drain(..) {
            let transaction = std::mem::take(&mut self.reads[thread]);
            violation |= clocks.check_and_update(
                Node {
                    thread,
                    transaction,
                },
                now,
            );
        }
        violation | clocks.check_and_update(std::mem::replace(&mut self.last, now), now)
    }
}

impl Clocks {
    #[inline]
    fn check_and_update(&mut self, from: Node, to: Node) -> bool {
        if from.transaction == NONE || from.thread == to.thread {
            return false;
        }
        let successor = self.successor(to, from.thread);
        let violation = successor != NONE && successor <= from.transaction;
        self.insert_edge(from, to);
        violation
    }

    fn insert_edge(&mut self, from: Node, to: Node) {
        for first in 0..self.threads {
            for second in (0..self.threads).filter(|&second| second != first) {
                let earlier = if first == from.thread {
                    from.transaction
                } else {
                    self.predecessor(from, first)
                };
                let later = if second == to.thread {
                    to.transaction
                } else {
                    self.successor(to, second)
                };
                if earlier != NONE && later != NONE {
                    self.add_successor(second * self.threads + first, earlier, later);
                }
            }
        }
    }

    fn successor(&self, node: Node, thread: usize) -> u32 {
        let cell = thread * self.threads + node.thread;
        if self.x[cell] >= node.transaction {
            self.y[cell]
        } else {
            NONE
        }
    }

    fn predecessor(&self, node: Node, thread: usize) -> u32 {
        let cell = node.thread * self.threads + thread;
        if self.y[cell] <= node.transaction {
            self.x[cell]
        } else {
            NONE
        }
    }

    fn add_successor(&mut self, cell: usize, earlier: u32, later: u32) {
        if self.x[cell] < earlier {
            (self.x[cell], self.y[cell]) = (earlier, later);
        } else if self.x[cell] == earlier && self.y[cell] > later {
            self.y[cell] = later;
        }
    }
}
