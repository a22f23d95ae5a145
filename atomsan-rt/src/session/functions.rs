//! A thread's cache of what each function is, with its count of calls to the atomic ones.

use core::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};

use atomsan_common::channel::{Channel, MAX_LABELS, role};

use atomsan_shadow::Platform;
use bytemuck::Zeroable;

use super::{Context, Roles, Session};
use crate::sys::Linux;

const SLOTS: usize = 4096;
const MAX_UNREPORTED_RUNS: u32 = 1 << 12;

/// Only its thread writes it. The fields are atomic so that an exiting thread can flush the count.
#[repr(C, align(32))]
pub struct Function {
    /// Where its call to `__tsan_func_entry` returns to.
    pc: AtomicU64,
    context: AtomicU64,
    roles: AtomicU32,
    label: AtomicU32,
    unreported_runs: AtomicU32,
    /// Doubles, so the first run is reported at once and a busy function seldom.
    report_at: AtomicU32,
}

// SAFETY: made of integers.
unsafe impl Zeroable for Function {}

impl Function {
    #[inline(always)]
    pub fn is(&self, pc: u64) -> bool {
        self.pc.load(Relaxed) == pc
    }

    #[inline(always)]
    pub fn roles(&self) -> u32 {
        self.roles.load(Relaxed)
    }

    #[inline(always)]
    pub fn label(&self) -> u32 {
        self.label.load(Relaxed)
    }

    /// The context of the transactions that it opens.
    #[inline(always)]
    pub fn context(&self) -> Context {
        Context::from_bits(self.context.load(Relaxed))
    }

    /// True if it is time to [`Self::flush`].
    #[inline(always)]
    pub fn count_run(&self) -> bool {
        let runs = self.unreported_runs.load(Relaxed) + 1;
        self.unreported_runs.store(runs, Relaxed);
        runs >= self.report_at.load(Relaxed)
    }

    /// Whether this thread has hardly run it yet.
    pub fn is_new(&self) -> bool {
        self.report_at.load(Relaxed) <= 16
    }

    pub fn flush(&self, channel: &Channel) {
        if self.unreported_runs.load(Relaxed) != 0 {
            let runs = self.unreported_runs.swap(0, Relaxed);
            channel.labels[self.label() as usize]
                .runs
                .fetch_add(u64::from(runs), Relaxed);
            self.report_at
                .store(MAX_UNREPORTED_RUNS.min(2 * runs), Relaxed);
        }
    }

    fn fill(&self, session: &Session, roles: &Roles, pc: u64) {
        self.flush(session.channel());
        let range = roles.function(pc);
        let label = range.label % MAX_LABELS as u32;
        let opens = range.roles & (role::ATOMIC | role::ATOMIC_TASK | role::REGION_BEGIN) != 0;
        let context = if opens {
            session.process.locations.context(Some(label), 0)
        } else {
            Context::NONE
        };
        self.context.store(context.bits(), Relaxed);
        self.roles.store(range.roles, Relaxed);
        self.label.store(label, Relaxed);
        self.report_at.store(1, Relaxed);
        self.pc.store(pc, Relaxed);
    }
}

pub struct Functions(&'static [Function; SLOTS]);

impl Functions {
    pub fn new() -> Option<Self> {
        Linux::table().map(Self)
    }

    /// The two slots that can hold `pc`: with one, two busy functions would keep evicting each other.
    #[inline(always)]
    fn ways(&self, pc: u64) -> [&'static Function; 2] {
        let home = (pc >> 4) as usize % SLOTS;
        [&self.0[home], &self.0[home ^ 1]]
    }

    #[inline(always)]
    pub fn cached(&self, pc: u64) -> Option<&'static Function> {
        let [first, second] = self.ways(pc);
        if first.is(pc) {
            return Some(first);
        }
        core::hint::cold_path();
        second.is(pc).then_some(second)
    }

    /// The parity of `coin` picks the slot to evict when both are taken.
    pub fn look_up(
        &self,
        session: &Session,
        roles: &Roles,
        pc: u64,
        coin: u64,
    ) -> &'static Function {
        self.cached(pc).unwrap_or_else(|| {
            let ways = self.ways(pc);
            let victim = (coin.count_ones() % 2) as usize;
            let function = ways
                .into_iter()
                .find(|function| function.is(0))
                .unwrap_or(ways[victim]);
            function.fill(session, roles, pc);
            function
        })
    }

    pub fn flush_all(&self, channel: &Channel) {
        self.0.iter().for_each(|function| function.flush(channel));
    }

    pub fn clear(&self) {
        // SAFETY: the table is sparse, and a zeroed slot is an empty one.
        unsafe { Linux::discard(self.0.as_ptr() as usize, size_of_val(self.0)) };
    }
}
