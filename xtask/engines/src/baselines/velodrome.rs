//! Velodrome (Flanagan, Freund and Yi, PLDI 2008): the graph of transactions itself.
//!
//! It has both of that paper's optimisations. A finished node with no edge into it is collected,
//! and an event outside transactions gets a node only if it comes after another thread's.

use atomsan_engine::{Event, Op};

use crate::trace::Trace;

/// A node's slot and the slot's generation. The default names no node.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Link {
    slot: u32,
    generation: u32,
}

#[derive(Default)]
struct Node {
    generation: u32,
    is_open: bool,
    edges_in: u32,
    edges_out: Vec<u32>,
    /// The number of the last search that came here.
    visited: u64,
}

#[derive(Clone, Default)]
struct Thread {
    depth: u32,
    node: Link,
    fork: Link,
}

#[derive(Clone, Default)]
struct Object {
    /// The last write of a variable, or the last release of a lock.
    last: Link,
    /// By thread. Empty until the first read.
    reads: Vec<Link>,
    readers: Vec<usize>,
}

#[derive(Default)]
struct Graph {
    nodes: Vec<Node>,
    free: Vec<u32>,
    /// The nodes that the current event comes after.
    sources: Vec<Link>,
    pending: Vec<u32>,
    searches: u64,
}

pub fn check(trace: &Trace) -> Option<u64> {
    let mut graph = Graph::default();
    graph.add_node();
    let mut threads = vec![Thread::default(); trace.threads];
    let mut objects = vec![Object::default(); trace.objects];
    super::first(trace, |event| {
        find_sources(event, &mut graph, &mut threads, &mut objects);
        let thread = &mut threads[event.thread.0 as usize];
        let violation = graph.place(thread, event.op);
        remember(event, thread.node, &mut threads, &mut objects);
        violation
    })
}

fn find_sources(event: Event, graph: &mut Graph, threads: &mut [Thread], objects: &mut [Object]) {
    graph.follow(std::mem::take(&mut threads[event.thread.0 as usize].fork));
    match event.op {
        Op::Read(id) | Op::Acquire(id) => graph.follow(objects[id.0 as usize].last),
        Op::Write(id) => {
            let Object {
                last,
                reads,
                readers,
            } = &mut objects[id.0 as usize];
            graph.follow(*last);
            readers
                .drain(..)
                .for_each(|reader| graph.follow(std::mem::take(&mut reads[reader])));
        }
        Op::Join(child) => graph.follow(threads[child.0 as usize].node),
        _ => {}
    }
}

fn remember(event: Event, node: Link, threads: &mut [Thread], objects: &mut [Object]) {
    match event.op {
        Op::Read(id) if node != Link::default() => {
            let (object, thread) = (&mut objects[id.0 as usize], event.thread.0 as usize);
            object.reads.resize(threads.len(), Link::default());
            if std::mem::replace(&mut object.reads[thread], node) == Link::default() {
                object.readers.push(thread);
            }
        }
        Op::Write(id) | Op::Release(id) => objects[id.0 as usize].last = node,
        Op::Fork(child) => threads[child.0 as usize].fork = node,
        _ => {}
    }
}

impl Graph {
    #[inline]
    fn follow(&mut self, link: Link) {
        if self.nodes[link.slot as usize].generation == link.generation
            && self.sources.last() != Some(&link)
        {
            self.sources.push(link);
        }
    }

    /// Gives the current event its node, with an edge from each source. True if that makes a cycle.
    #[inline]
    fn place(&mut self, thread: &mut Thread, op: Op) -> bool {
        let was_outside = thread.depth == 0;
        thread.depth += u32::from(matches!(op, Op::Begin(_)));
        if was_outside {
            self.follow(thread.node);
            thread.node = match self.sources[..] {
                [] if thread.depth == 0 => Link::default(),
                [only] if thread.depth == 0 && only == thread.node => only,
                _ => self.add_node(),
            };
        }
        let mut violation = false;
        while let Some(source) = self.sources.pop() {
            violation |= source != thread.node && self.add_edge(source.slot, thread.node.slot);
        }
        thread.depth -= u32::from(op == Op::End);
        if thread.depth == 0 && thread.node != Link::default() {
            self.finish(thread.node.slot);
        }
        violation
    }

    fn add_node(&mut self) -> Link {
        let slot = self.free.pop().unwrap_or_else(|| {
            self.nodes.push(Node {
                generation: 1,
                ..Node::default()
            });
            self.nodes.len() as u32 - 1
        });
        self.nodes[slot as usize].is_open = true;
        Link {
            slot,
            generation: self.nodes[slot as usize].generation,
        }
    }

    /// An edge that repeats an older one than the last is harmless, and cheaper to keep than to find.
    fn add_edge(&mut self, from: u32, to: u32) -> bool {
        if self.nodes[from as usize].edges_out.last() == Some(&to) {
            return false;
        }
        self.nodes[from as usize].edges_out.push(to);
        self.nodes[to as usize].edges_in += 1;
        self.reaches(to, from)
    }

    fn reaches(&mut self, from: u32, to: u32) -> bool {
        self.searches += 1;
        self.pending.push(from);
        while let Some(slot) = self.pending.pop() {
            let node = &mut self.nodes[slot as usize];
            if std::mem::replace(&mut node.visited, self.searches) != self.searches {
                self.pending.extend(&node.edges_out);
            }
        }
        self.nodes[to as usize].visited == self.searches
    }

    fn finish(&mut self, slot: u32) {
        let node = &mut self.nodes[slot as usize];
        node.is_open = false;
        if node.edges_in == 0 {
            self.pending.push(slot);
        }
        while let Some(slot) = self.pending.pop() {
            self.nodes[slot as usize].generation += 1;
            self.free.push(slot);
            while let Some(next) = self.nodes[slot as usize].edges_out.pop() {
                let node = &mut self.nodes[next as usize];
                node.edges_in -= 1;
                if node.edges_in == 0 && !node.is_open {
                    self.pending.push(next);
                }
            }
        }
    }
}
