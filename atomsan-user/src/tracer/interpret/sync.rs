//! The tracer as a source for the model's rules: what the start and the end of each call tell them.

use atomsan_common::model::{
    HeldBack, LibraryRules, LockKind, Meaning, Policy, Rules, SyncState, has_acquired,
};
use atomsan_engine::{Kind, Location, Op};

use super::naming::View;
use super::thread::CurrentThread;
use crate::tracer::image::Hit;

/// The owner that glibc gives a robust mutex which can never be locked again.
const NOT_RECOVERABLE: i32 = i32::MAX - 1;

/// A thread at one call of a synchronisation function.
pub struct SyncCall<'a, 'process> {
    pub current: &'a mut CurrentThread<'process>,
    pub location: Location,
    is_ignoring: bool,
}

impl SyncCall<'_, '_> {
    /// For a call that was made earlier, and perhaps in other frames.
    pub fn ignoring(self, is_ignoring: bool) -> Self {
        Self {
            is_ignoring,
            ..self
        }
    }
}

impl Rules for SyncCall<'_, '_> {
    type Place = Location;

    fn policy(&self) -> Policy {
        self.current.process.policy
    }

    fn state(&mut self) -> &mut SyncState<Location> {
        &mut self.current.thread.sync
    }

    fn is_ignoring(&self) -> bool {
        self.is_ignoring
    }

    fn in_transaction(&self) -> bool {
        self.current.thread.depth > 0
    }

    fn emit(&mut self, kind: Kind, object: u64) {
        self.current.thread.has_released_in_call |= kind.is_release();
        self.current
            .emit_on(object, kind.op(object, 1), self.location);
        if kind.is_release() && self.state().library.is_waiting() {
            self.end_wait();
        }
    }

    fn hold_back(&mut self, _: Kind, _: u64) -> Option<Location> {
        self.current.process.counts.touched = true;
        Some(self.location)
    }

    fn emit_held_back(&mut self, HeldBack { kind, lock, place }: HeldBack<Location>, _: bool) {
        self.current.emit_on(lock, kind.op(lock, 1), place);
    }

    fn split(&mut self) {
        self.current.emit(Op::Split, self.location);
    }
}

impl<'process> CurrentThread<'process> {
    pub fn at(&mut self, location: Location) -> SyncCall<'_, 'process> {
        let is_ignoring = self.thread.frames.is_hidden();
        SyncCall {
            current: self,
            location,
            is_ignoring,
        }
    }

    pub fn start_call(&mut self, meaning: Meaning, hit: &Hit) {
        let (object, loaded) = (hit.header.value, hit.header.detail as i32);
        let caller = View::Caller.of(hit.stack);
        if !matches!(meaning, Meaning::Renew | Meaning::Spawn(_) | Meaning::Join) {
            // After tail calls, no frame shows that an unlock is the end of a library's operation.
            let is_last = matches!(meaning, Meaning::Unlock(_))
                && self
                    .thread
                    .sync
                    .library
                    .taken_to_give_back()
                    .any(|it| it == object);
            if !is_last {
                self.move_to(hit, false);
            }

            if self.hides_call(meaning, object, caller) {
                return;
            }
        }
        match meaning {
            Meaning::Lock(LockKind::Mutex) if loaded == NOT_RECOVERABLE => {}
            Meaning::Lock(kind) => self.request(object, kind, caller, false),
            Meaning::ReadWriteUnlock if loaded == 0 => self.unlock(hit, Kind::ReleaseShared),
            Meaning::Unlock(_) | Meaning::ReadWriteUnlock => self.unlock(hit, Kind::Release),
            Meaning::ConditionWait => {
                self.give_up(object);
                self.at(caller).wait(object);
                // A wait ends with the mutex held even if it times out or is cancelled.
                self.request(object, LockKind::Mutex, caller, true);
            }
            Meaning::SemaphorePost => self.at(caller).post_semaphore(object),
            Meaning::BarrierWait => self.at(caller).arrive(object),
            Meaning::Renew => self.process.forget(self.thread.id, object, caller),
            Meaning::Spawn(_) => self.thread.creating = caller,
            Meaning::TryLock(_) | Meaning::SemaphoreWait | Meaning::Join | Meaning::Once => {}
        }
    }

    pub fn end_call(&mut self, meaning: Meaning, object: u64, result: i32, location: Location) {
        match meaning {
            Meaning::TryLock(kind) if has_acquired(result) => {
                let is_hidden = self.hides_call(Meaning::Lock(kind), object, location);
                if !is_hidden {
                    self.acquire(object, kind, location);
                }
            }
            _ if self.thread.sync.library.hides() => {}
            Meaning::SemaphoreWait if has_acquired(result) => {
                self.at(location).take_semaphore(object)
            }
            Meaning::TryLock(_) | Meaning::SemaphoreWait => self.at(location).fail_to_acquire(),
            Meaning::BarrierWait => self.at(location).depart(object),
            _ => {}
        }
    }

    /// Whether the call is a part of a library's operation, and no event by itself.
    fn hides_call(&mut self, meaning: Meaning, object: u64, location: Location) -> bool {
        let context = self.thread.context;
        let has_released = self.thread.has_released_in_call;
        let mut call = self.at(location);
        match meaning {
            Meaning::Lock(kind) if call.hides_acquire(context, kind.acquire(), object) => true,
            // The events cannot drop an edge, so a library's second critical section starts afresh.
            Meaning::Lock(_) if context.call != 0 && has_released && call.in_transaction() => {
                call.confirm();
                call.split();
                false
            }
            Meaning::Lock(_) | Meaning::TryLock(_) => false,
            Meaning::Unlock(_) | Meaning::ReadWriteUnlock => call.hides_release(object),
            _ => call.state().library.hides(),
        }
    }

    fn unlock(&mut self, hit: &Hit, kind: Kind) {
        let location = self.process.naming.unlock(hit, self.thread.last_lock);
        self.release(hit.header.value, kind, location);
        // Optimised functions often end by jumping to the unlock, and nothing can follow it.
        if self.thread.frames.has_tail_called(hit.header.sp) {
            self.close_through(hit.header.sp, None);
        }
    }
}
