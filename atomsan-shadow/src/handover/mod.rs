//! A lock that is biased to one thread, its *holder*, which takes it with no atomic instruction.
//!
//! While the *gate* is open, the holder only raises its [`Hazard`]. Any other thread takes an
//! ordinary lock and asks for the gate to be closed. A holder that is running answers at its next
//! access. For one that is not, this is Dekker's protocol with asymmetric fences:
//!
//! | the holder | the other thread |
//! |---|---|
//! | raises its hazard | stores its request in the gate |
//! | a compiler fence | a fence on every core (`membarrier`) |
//! | loads the gate | waits while the hazard is raised |
//!
//! So either the holder sees the request and stays out, or the other thread waits until it is done.
//! Only the holder opens the gate, under the ordinary lock, so one fence serves for as long as the
//! holder is blocked or preempted. The code is generic over its atomics, so that `models` can run it
//! under loom.

#[cfg(test)]
mod models;

use core::sync::atomic::{AtomicU64, Ordering, compiler_fence};

pub trait AtomicWord: Default + 'static {
    /// How many times a thread looks for an answer before it uses the heavy fence.
    const PATIENCE: u32;

    fn acquire(&self) -> u64;
    fn release(&self, value: u64);
    /// Stores `new` if the value is `old`. It is a full fence.
    fn replace(&self, old: u64, new: u64) -> bool;
    /// Orders this thread's accesses against those of a thread that calls [`System::heavy_fence`].
    fn light_fence();
}

impl AtomicWord for AtomicU64 {
    /// About two microseconds, where the fence takes up to ten.
    const PATIENCE: u32 = 60;

    #[inline(always)]
    fn acquire(&self) -> u64 {
        self.load(Ordering::Acquire)
    }

    #[inline(always)]
    fn release(&self, value: u64) {
        self.store(value, Ordering::Release);
    }

    #[inline(always)]
    fn replace(&self, old: u64, new: u64) -> bool {
        (self.compare_exchange(old, new, Ordering::SeqCst, Ordering::Relaxed)).is_ok()
    }

    #[inline(always)]
    fn light_fence() {
        compiler_fence(Ordering::SeqCst);
    }
}

/// What the calling thread needs in order to wait for another.
pub trait System {
    /// Whether there is a heavy fence. Without one, no gate is ever opened.
    fn has_fence(&self) -> bool;
    /// False if it failed.
    fn heavy_fence(&self) -> bool;
    fn pause(&self, round: u32);
}

const CLOSED: u64 = 0;
pub const OPEN: u64 = 1;
pub const REQUESTED: u64 = 2;

pub const IDLE: u64 = 0;
const BUSY: u64 = 1;
pub const INSIDE: u64 = 2;

/// What it took to have the gate closed.
#[derive(Clone, Copy)]
pub enum Closing {
    Needless,
    Answered,
    Forced,
}

#[derive(Default)]
#[repr(C)]
pub struct BiasedLock<W: AtomicWord = AtomicU64> {
    pub hazard: Hazard<W>,
    pub gate: W,
    /// The ordinary lock: 1 while it is held.
    lock: W,
}

impl<W: AtomicWord> BiasedLock<W> {
    /// The holder's quick way in. It holds the lock if this is true, until it next sets its hazard,
    /// which it must do either way.
    #[inline(always)]
    pub fn try_enter(&self) -> bool {
        self.hazard.set(INSIDE);
        self.gate.acquire() == OPEN
    }

    /// Runs `work` under the lock, for a holder whose hazard is busy.
    #[inline(always)]
    pub fn with<T>(&self, system: &impl System, work: impl FnOnce() -> T) -> T {
        if !self.try_enter() {
            self.open(system);
            let result = work();
            self.lock.release(0);
            return result;
        }
        let result = work();
        self.hazard.set_busy();
        result
    }

    #[inline(never)]
    fn open(&self, system: &impl System) {
        self.hazard.set_busy();
        self.close();
        self.lock(system);
        if system.has_fence() {
            self.gate.release(OPEN);
        }
    }

    /// For a holder that is not inside: lets other threads in with no fence, until it next enters.
    #[inline(always)]
    pub fn close(&self) {
        self.gate.release(CLOSED);
    }

    /// Whether another thread is waiting for the holder to [`Self::close`].
    #[inline(always)]
    pub fn is_requested(&self) -> bool {
        self.gate.acquire() == REQUESTED
    }

    /// Runs `work` under the lock, for any thread but the holder. `None` if the fence failed.
    pub fn take<T>(&self, system: &impl System, work: impl FnOnce(Closing) -> T) -> Option<T> {
        self.lock(system);
        let result = self.close_for_holder(system).map(work);
        self.lock.release(0);
        result
    }

    fn close_for_holder(&self, system: &impl System) -> Option<Closing> {
        if self.gate.acquire() == CLOSED {
            return Some(Closing::Needless);
        }
        self.gate.replace(OPEN, REQUESTED);
        for _ in 0..W::PATIENCE {
            if self.gate.acquire() == CLOSED {
                return Some(Closing::Answered);
            }
            system.pause(0);
        }
        if !system.heavy_fence() {
            return None;
        }
        (0..)
            .take_while(|_| self.hazard.0.acquire() == INSIDE)
            .for_each(|round| system.pause(round));
        self.close();
        Some(Closing::Forced)
    }

    #[inline(always)]
    fn lock(&self, system: &impl System) {
        let mut round: u32 = 0;
        while !self.lock.replace(0, 1) {
            while self.lock.acquire() != 0 {
                system.pause(round);
                round = round.saturating_add(1);
            }
        }
    }
}

/// Where a thread shows that it is using its log.
///
/// It also tells a signal handler whether it interrupted the runtime, which saves the fast path a
/// second flag. A thread is *idle*, *busy* in the runtime, or busy and *inside* its lock.
#[derive(Default)]
#[repr(transparent)]
pub struct Hazard<W: AtomicWord = AtomicU64>(W);

impl<W: AtomicWord> Hazard<W> {
    #[inline(always)]
    pub fn is_idle(&self) -> bool {
        self.0.acquire() == IDLE
    }

    #[inline(always)]
    pub fn set_busy(&self) {
        self.set(BUSY);
    }

    #[inline(always)]
    pub fn set_idle(&self) {
        self.set(IDLE);
    }

    #[inline(always)]
    fn set(&self, state: u64) {
        self.0.release(state);
        W::light_fence();
    }
}
