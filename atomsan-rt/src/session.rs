//! One spell of checking: the graph, the shadow memory and what the host asked for.
//!
//! Nothing of a session is ever freed, since a thread may notice its end at any later time. Its
//! shadow memory goes back to the kernel, and that is nearly all of it.

use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use core::sync::atomic::{AtomicPtr, AtomicU32, Ordering};

use atomsan_common::channel::{Channel, Message, flag};
use atomsan_engine::Mode;
use atomsan_engine::concurrent::Graph;

use crate::heap_blocks::HeapBlocks;
use crate::process::Process;
use crate::provoke::Provoker;
use crate::roles::Roles;
use crate::shadow::Record;
use crate::shadow::chunks::Chunks;
use crate::sys::lock::{Guard, Linux, Mutex};
use crate::thread::{Peers, Presence};

pub struct Session {
    pub id: u32,
    flags: u32,
    pub process: &'static Process,
    pub graph: Graph<Linux>,
    pub chunks: Chunks,
    pub peers: Peers,
    pub heap: HeapBlocks,
    pub provoker: Option<Provoker>,
    roles: AtomicPtr<Roles>,
    /// Changes whenever what threads have cached about functions goes out of date.
    generation: AtomicU32,
    reloading: Mutex<()>,
    turn: Mutex<()>,
    /// The number and last event of each finished thread, by its `pthread_t`, until it is joined.
    pub exits: Mutex<BTreeMap<libc::pthread_t, (u32, Record)>>,
    /// The ids of the violations that were sent, by fingerprint.
    pub reported: Mutex<BTreeMap<u64, u32>>,
}

impl Session {
    pub fn new(process: &'static Process, id: u32) -> Option<Self> {
        let channel = process.channel();
        crate::arch::markers::install(channel);
        let flags = channel.settings.flags.load(Ordering::Relaxed);
        Some(Self {
            id,
            flags,
            process,
            graph: Graph::new(if flags & flag::BLAME != 0 {
                Mode::Blame
            } else {
                Mode::Serializability
            }),
            chunks: Chunks::new(&process.threads)?,
            peers: Peers::new()?,
            heap: HeapBlocks::new()?,
            provoker: (flags & flag::PROVOKE != 0).then(|| Provoker::new(channel)),
            roles: AtomicPtr::new(Box::into_raw(Box::new(Roles::copy(&channel.ranges)))),
            generation: AtomicU32::new(0),
            reloading: Mutex::default(),
            turn: Mutex::default(),
            exits: Mutex::default(),
            reported: Mutex::default(),
        })
    }

    #[inline]
    pub fn has(&self, flag: u32) -> bool {
        self.flags & flag != 0
    }

    #[inline]
    pub fn channel(&self) -> &'static Channel {
        self.process.channel()
    }

    /// While recording, a lock to hold for the whole of each event, so that they have one order.
    #[inline(always)]
    pub fn take_turn(&self) -> Option<Guard<'_, ()>> {
        self.has(flag::RECORD).then(|| self.turn.lock())
    }

    pub fn roles(&self) -> &'static Roles {
        // SAFETY: always a leaked box.
        unsafe { &*self.roles.load(Ordering::Acquire) }
    }

    /// Asks the host about the libraries that are loaded now. Returns the old roles and the new.
    pub fn reload_roles(&self) -> (&'static Roles, &'static Roles) {
        let _reloading = self.reloading.lock();
        let before = self.roles();
        self.ask(&Message::ModulesChanged);
        crate::arch::markers::install(self.channel());
        self.roles.store(
            Box::into_raw(Box::new(Roles::copy(&self.channel().ranges))),
            Ordering::Release,
        );
        self.generation.fetch_add(1, Ordering::SeqCst);
        self.process.threads.iter().for_each(Presence::mark_stale);
        (before, self.roles())
    }

    pub fn generation(&self) -> u32 {
        self.generation.load(Ordering::SeqCst)
    }

    pub fn is_over(&self) -> bool {
        crate::process::wanted_session() != self.id
    }

    /// Stops checking for want of memory or stamps, and makes sure that it is no all-clear.
    #[cold]
    pub fn give_up(&self) {
        self.process.note_exhaustion();
        self.process.end_session(self.id);
    }

    pub fn end_if_host_died(&self) {
        if !self.channel().header.has_host() {
            self.process.end_session(self.id);
        }
    }

    pub fn tell(&self, message: &Message<'_>) {
        self.process.link.tell(self.id, message);
    }

    /// The status that the host wants the process to exit with, if any.
    pub fn ask(&self, message: &Message<'_>) -> Option<u8> {
        self.process.link.ask(self.id, message)
    }

    pub fn finish(&self) {
        self.chunks.discard();
        self.heap.discard();
    }
}
