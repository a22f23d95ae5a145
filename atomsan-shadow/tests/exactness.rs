//! Random accesses through shadow memory, against a plain list of all accesses.
//!
//! Each reported conflict is an edge. The edges must be real conflicts, and must order every live
//! access before each later one that conflicts with it.

use std::collections::HashMap;
use std::ptr::NonNull;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use atomsan_shadow::short::{self, Hook};
use atomsan_shadow::{
    Access, Bytes, Check, Class, Client, Environment, Epochs, Failure, Local, LockedLines,
    Platform, Record, Routes, Shadow, Site, ThreadRecords,
};

const BASE: u64 = 0x10_0000 - 192;
/// More than have a reader's bit of their own.
const THREADS: usize = 28;

struct Test;

struct Maker {
    index: usize,
    low_watermark: AtomicU64,
}

// SAFETY: the memory is anonymous and never unmapped, and one thread needs no fence.
unsafe impl Platform for Test {
    type Thread = Maker;
    type Mutex = parking_lot::RawMutex;

    fn dead_below(thread: &Maker, epoch: u64) -> Option<u64> {
        Some(thread.low_watermark.load(Relaxed)).filter(|bound| epoch < *bound)
    }

    fn reserve(len: usize) -> Option<NonNull<u8>> {
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
        let access = libc::PROT_READ | libc::PROT_WRITE;
        // SAFETY: a new mapping aliases nothing.
        let start = unsafe { libc::mmap(std::ptr::null_mut(), len, access, flags, -1, 0) };
        NonNull::new(start.cast()).filter(|_| start != libc::MAP_FAILED)
    }

    fn populate(_: usize, _: usize) {}

    unsafe fn discard(start: usize, len: usize) {
        // SAFETY: by the caller's promise.
        unsafe { libc::madvise(start as *mut _, len, libc::MADV_DONTNEED) };
    }

    fn register_barrier() -> bool {
        true
    }

    fn barrier() -> bool {
        true
    }

    fn pause(round: u32) {
        assert_eq!(round, 0, "the only thread is waiting for a lock");
    }
}

impl Environment for Test {
    fn locate(&self, site: Site) -> u32 {
        site.context as u32
    }

    fn is_over(&self) -> bool {
        false
    }

    fn fail(&self, failure: Failure) {
        panic!("{failure:?}");
    }
}

#[derive(Clone, Copy)]
struct At(&'static Local<Test>);

impl Hook for At {
    fn pc(self) -> u64 {
        0
    }

    fn leave(self) {
        self.0.route.hazard().set_idle();
    }
}

/// Runs the hook for one size and direction, and tells whether it settled the access.
macro_rules! hook {
    ($size:literal, $write:literal, $local:expr, $start:expr) => {{
        mod code {
            atomsan_shadow::hook!(
                platform crate::Test, local 0, size $size, write $write,
                start [".pushsection .text", concat!(".globl hook_", $size, $write), concat!("hook_", $size, $write, ":")]
                leave ["ret"]
                miss ["xor r11d, r11d", "ret", ".popsection"]
            );
        }
        let mut is_settled = 1u64;
        // SAFETY: the hook is given a `Local`, and changes only registers that a C function may.
        unsafe {
            std::arch::asm!(
                concat!("call hook_", $size, $write),
                in("rdi") $start, in("rdx") $local, inout("r11") is_settled, clobber_abi("C"),
            );
        }
        is_settled != 0
    }};
}

fn try_hook(
    local: &Local<Test>,
    Access {
        start,
        len,
        is_write,
        ..
    }: Access,
) -> bool {
    match (len, is_write) {
        (1, false) => hook!(1, false, local, start),
        (1, true) => hook!(1, true, local, start),
        (4, false) => hook!(4, false, local, start),
        (4, true) => hook!(4, true, local, start),
        (8, false) => hook!(8, false, local, start),
        (16, true) => hook!(16, true, local, start),
        _ => false,
    }
}

/// For each thread, its latest epoch that is ordered before a point.
type Clock = [u64; THREADS];

struct Thread {
    epochs: Epochs<Test>,
    /// `None` while it is not live.
    epoch: Option<u64>,
    clock: Clock,
}

struct World {
    threads: Vec<Thread>,
    clocks: HashMap<u64, Clock>,
    /// For each byte, the thread and the record of each live access.
    history: HashMap<u64, Vec<(usize, Record)>>,
    edges: usize,
    /// Whether threads may summarise, which loses locations and keeps some accesses that are replaced.
    summarises: bool,
}

struct Step<'a> {
    world: &'a mut World,
    thread: usize,
    at: At,
    access: Access,
}

impl Step<'_> {
    fn advance(&mut self) {
        let thread = &mut self.world.threads[self.thread];
        let epoch = thread.epochs.take(|_| unreachable!());
        (thread.epoch, thread.clock[self.thread]) = (Some(epoch), epoch);
        self.world.clocks.insert(epoch, thread.clock);

        self.at.0.note_clock_update(epoch);
        self.publish();
    }

    fn publish(&self) {
        let thread = &self.world.threads[self.thread];
        let low_watermark = thread.epochs.records().thread.low_watermark.load(Relaxed);
        self.at.0.set_liveness(low_watermark, low_watermark);
        self.at.0.route.set_epoch(thread.epoch);
    }
}

impl Client<Test> for Step<'_> {
    fn epoch(&self) -> Option<u64> {
        self.world.threads[self.thread].epoch
    }

    fn site(&mut self) -> Site {
        self.at.0.site(0)
    }

    fn conflict(&mut self, maker: &'static ThreadRecords<Test>, old: Record, bytes: Bytes) -> bool {
        let (source, access) = (maker.thread.index, self.access);
        assert!(source != self.thread && (old.is_write() || access.is_write));
        for byte in bytes.addresses() {
            assert!((access.start..access.start + access.len).contains(&byte));
            let is_it = |(thread, record): &(usize, Record)| match self.world.summarises {
                true => {
                    (*thread, record.epoch(), record.is_write())
                        == (source, old.epoch(), old.is_write())
                }
                false => (*thread, *record) == (source, old),
            };
            assert!(self.world.history[&byte].iter().any(is_it));
        }
        let (theirs, ours) = (
            self.world.clocks[&old.epoch()],
            &mut self.world.threads[self.thread].clock,
        );
        if ours[source] < old.epoch() {
            *ours = std::array::from_fn(|index| ours[index].max(theirs[index]));
            self.world.edges += 1;
            self.advance();
        }
        true
    }

    fn maintain(&mut self) {
        self.at.0.trim_summaries(|| false);
    }

    fn simplify(&self, epoch: u64) -> u64 {
        epoch
    }

    fn before_locking(&mut self) {}
}

/// How rare each thing is: it happens at one step in so many.
struct Odds {
    /// The step is on another thread than the last.
    switch: u32,
    new_epoch: u32,
    /// All transactions end.
    death: u32,
    /// The step writes outside the first word of a line.
    wide_write: u32,
}

/// Returns how many edges there were.
fn run(seed: u64, steps: usize, odds: Odds) -> usize {
    let mut random = fastrand::Rng::with_seed(seed);
    let routes: &Routes = Box::leak(Box::default());
    let shadow: &Shadow<Test> = Box::leak(Box::new(Shadow::new(routes, Box::new(Test)).unwrap()));
    let thread = |index| Thread {
        epochs: shadow.add_thread(Maker {
            index,
            low_watermark: AtomicU64::new(1),
        }),
        epoch: None,
        clock: Clock::default(),
    };
    let mut world = World {
        threads: (0..THREADS).map(thread).collect(),
        clocks: HashMap::new(),
        history: HashMap::new(),
        edges: 0,
        summarises: odds.new_epoch > 1000,
    };
    let locals = [(); 4].map(|()| &*Box::leak(Box::new(Local::new(routes).unwrap())));
    locals.iter().for_each(|local| routes.add(&local.route));
    let first = random.usize(..THREADS - 6);
    let (mut running, mut thread) = ([None; 4], first);
    // Many lines share chains in the log.
    let (lines, writes) = ([3, 3000, 6][seed as usize % 3], random.u32(2..12));

    for _ in 0..steps {
        if random.u32(..odds.death) == 0 {
            for thread in &mut world.threads {
                let next = thread.epochs.peek(|_| unreachable!());
                thread
                    .epochs
                    .records()
                    .thread
                    .low_watermark
                    .store(next, Relaxed);
                thread.epoch = None;
            }
            world.history.clear();
        }
        if random.u32(..odds.switch) == 0 {
            thread = first + random.usize(..7);
        }
        let place = running.iter().position(|it| *it == Some(thread));
        let index = place.unwrap_or(random.usize(..4));
        let (local, is_forget) = (locals[index], random.u32(..60) == 0);
        if running[index].replace(thread) != Some(thread) {
            shadow.attach(local, world.threads[thread].epochs.records());
            local.route.direct(shadow);
        }
        let mut access = Access {
            start: BASE + random.u64(..lines) * 64 + random.u64(..64),
            len: random.choice([1, 2, 4, 8, 8, 16, 150]).unwrap(),
            is_write: random.u32(..writes) == 0,
            class: match random.u32(..20) {
                0 => Class::Heap,
                1 => Class::Synchronising,
                _ => Class::Plain,
            },
        };
        if (access.is_write || is_forget) && random.u32(..odds.wide_write) != 0 {
            (access.start, access.len) = (access.start & !56, 1);
        }
        let (at, location) = (At(local), random.u32(1..4));
        local.set_context(location.into());
        let mut client = Step {
            world: &mut world,
            thread,
            at,
            access,
        };
        if place.is_none() || random.u32(..odds.new_epoch) == 0 {
            client.advance();
        }
        client.publish();

        let Access {
            start,
            len,
            is_write,
            ..
        } = access;
        let mut check = Check {
            shadow,
            local,
            client,
            access,
        };
        local.route.hazard().set_idle();
        match random.u32(..8) {
            _ if is_forget => check.clear(),
            0 if len <= 16 => {
                if is_write || check.load_unlocked(|| ()).is_none() {
                    let mut lines = LockedLines::lock(&mut check);
                    lines.commit(&mut check);
                    lines.unlock();
                }
            }
            1 => {
                local.drop_dead_entries();
                check.run();
            }
            _ if try_hook(local, access) => {}
            _ if is_write && short::access::<true>(local, start, len, at) => {}
            _ if !is_write && short::access::<false>(local, start, len, at) => {}
            _ => check.run(),
        }

        let Thread { epoch, clock, .. } = world.threads[thread];
        for byte in start..start + len {
            let history = world.history.entry(byte).or_default();
            for (other, old) in history.iter().filter(|(_, old)| is_write || old.is_write()) {
                assert!(
                    is_forget || clock[*other] >= old.epoch(),
                    "seed {seed}: a conflict was missed"
                );
            }
            let record = epoch.map(|epoch| Record::first_at(epoch).at(location).writing(is_write));
            let may_stay = |(other, old): &(usize, Record)| match world.summarises {
                true => *other == thread,
                false => Some(old.epoch()) == epoch,
            };
            history.retain(|it| !is_forget && (!is_write || may_stay(it)));
            history.retain(|it| Some(it.1) != record);
            history.extend(record.filter(|_| !is_forget).map(|record| (thread, record)));
        }
    }
    world.edges
}

#[test]
fn lines_that_change_hands_often_lose_no_conflict_and_invent_none() {
    let odds = || Odds {
        switch: 4,
        new_epoch: 20,
        death: 300,
        wide_write: 1,
    };
    let edges: usize = (0..60).map(|seed| run(seed, 1500, odds())).sum();
    assert!(edges > 10_000, "{edges}");
}

#[test]
fn nor_do_crowds_of_readers_beside_a_word_that_keeps_changing() {
    let odds = || Odds {
        switch: 2,
        new_epoch: 3,
        death: 3000,
        wide_write: 40,
    };
    let edges: usize = (0..6).map(|seed| run(3 * seed, 3000, odds())).sum();
    assert!(edges > 1000, "{edges}");
}

#[test]
fn nor_do_logs_that_overflow() {
    let odds = || Odds {
        switch: 6000,
        new_epoch: 20,
        death: 30_000,
        wide_write: 1,
    };
    let edges: usize = (0..3).map(|seed| run(seed, 30_000, odds())).sum();
    assert!(edges > 10, "{edges}");
}

#[test]
fn nor_do_long_stretches_that_are_summarised() {
    let odds = |seed: u64| Odds {
        switch: 1000 << (seed % 3),
        new_epoch: 10_000,
        death: 50_000,
        wide_write: 1,
    };
    let edges: usize = (0..6).map(|seed| run(seed, 40_000, odds(seed / 2))).sum();
    assert!(edges > 10, "{edges}");
}
