//! Where a blocking acquire belongs in the order of events.
//!
//! Its probe fires when the thread *asks* for the lock, perhaps long before it gets it. The thread
//! does nothing else until then, and nobody else can use the lock from then until its release. So
//! the acquire is placed just before the thread's next event, with no probe on the return.

use atomsan_common::model::{LockKind, Rules};
use atomsan_engine::{Kind, Location};
use hashbrown::HashMap;
use hashbrown::hash_map::Entry;

use super::thread::CurrentThread;

/// A lock that a thread has asked for.
#[derive(Clone, Copy, Debug)]
pub struct Request {
    pub lock: u64,
    pub kind: LockKind,
    pub location: Location,
    /// More than one for a re-entrant lock taken twice in a row.
    pub times: u32,
    pub hidden: bool,
    /// Whether it ends a condition wait, which may go on however free the lock is.
    pub after_wait: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Held {
    By(u64),
    Readers(u32),
}

/// Who holds each lock, as far as has been seen.
#[derive(Default)]
pub struct Holders(HashMap<u64, Held>);

impl Holders {
    /// Whether `request` cannot have been granted yet. That is so when the thread's next event
    /// comes from a signal handler. A holder that is not `alive` leaves a robust mutex free.
    pub fn block(&self, request: &Request, thread: u64, alive: impl Fn(u64) -> bool) -> bool {
        match self.0.get(&request.lock) {
            None => false,
            Some(Held::Readers(_)) => request.kind != LockKind::Reader,
            Some(&Held::By(holder)) => holder != thread && alive(holder),
        }
    }

    /// Returns the thread that was thought to hold it.
    pub fn acquire(&mut self, lock: u64, kind: LockKind, thread: u64) -> Option<u64> {
        let held = self.0.entry(lock).or_insert(Held::Readers(0));
        let before = *held;
        *held = match (kind, before) {
            (LockKind::Reader, Held::Readers(readers)) => Held::Readers(readers + 1),
            (LockKind::Reader, Held::By(_)) => Held::Readers(1),
            _ => Held::By(thread),
        };
        match before {
            Held::By(holder) if holder != thread => Some(holder),
            _ => None,
        }
    }

    /// Returns `false` if another thread holds it, so that the unlock must have failed.
    pub fn release(&mut self, lock: u64, thread: u64) -> bool {
        if let Entry::Occupied(mut entry) = self.0.entry(lock) {
            match entry.get_mut() {
                Held::By(holder) if *holder != thread => return false,
                Held::Readers(readers @ 2..) => *readers -= 1,
                _ => drop(entry.remove()),
            }
        }
        true
    }

    pub fn forget(&mut self, lock: u64) {
        self.0.remove(&lock);
    }
}

impl CurrentThread<'_> {
    pub fn request(&mut self, lock: u64, kind: LockKind, location: Location, after_wait: bool) {
        if let Some(known) = self
            .thread
            .requests
            .iter_mut()
            .find(|known| known.lock == lock)
        {
            // A spinlock's probe may fire once for each round of spinning.
            known.times += u32::from(kind != LockKind::Spin);
            return;
        }
        let hidden = self.thread.frames.is_hidden();
        self.thread.requests.push(Request {
            lock,
            kind,
            location,
            times: 1,
            hidden,
            after_wait,
        });
    }

    /// The thread has done something else, so it got what it asked for.
    #[inline]
    pub fn grant_requests(&mut self) {
        self.grant_where(|current, request| {
            let alive = |holder| current.others.contains_key(&holder);
            !current
                .process
                .holders
                .block(request, current.thread.key, alive)
        });
    }

    /// The thread will do nothing else. It may have crashed holding a lock, or been killed waiting.
    pub fn grant_last_requests(&mut self) {
        self.grant_where(|current, request| {
            !request.after_wait
                && !current
                    .process
                    .holders
                    .block(request, current.thread.key, |_| true)
        });
        self.at(Location::default()).confirm();
    }

    #[inline]
    fn grant_where(&mut self, granted: impl Fn(&Self, &Request) -> bool) {
        while let Some(index) = self.thread.requests.iter().position(|it| granted(self, it)) {
            let Request {
                lock,
                kind,
                location,
                times,
                hidden,
                ..
            } = self.thread.requests.remove(index);
            self.process.holders.acquire(lock, kind, self.thread.key);
            for _ in 0..times {
                self.at(location)
                    .ignoring(hidden)
                    .acquire(kind.acquire(), lock);
            }
        }
    }

    /// An acquire whose success was seen.
    pub fn acquire(&mut self, lock: u64, kind: LockKind, location: Location) {
        self.request(lock, kind, location, false);
        self.grant_where(|_, request| request.lock == lock);
    }

    pub fn release(&mut self, lock: u64, kind: Kind, location: Location) {
        if self.give_up(lock) {
            self.at(location).release(kind, lock);
        }
    }

    /// Takes the thread off the lock's holders. False if it is another thread's.
    pub fn give_up(&mut self, lock: u64) -> bool {
        // Whoever else seemed to hold it, a thread that asked for it and now releases it had it.
        self.grant_where(|_, request| request.lock == lock);
        self.process.holders.release(lock, self.thread.key)
    }

    /// The program's own unlock may be probed only after its first instruction, which can be the
    /// one that frees the lock. The next holder's acquire then proves the release.
    pub fn acquire_custom(&mut self, lock: u64, kind: LockKind, location: Location) {
        let holder = self.process.holders.acquire(lock, kind, self.thread.key);
        if let Some(mut thread) = holder.and_then(|key| self.others.get_mut(&key)?.take()) {
            thread.released_early = Some(lock);
            let (others, process) = (&mut *self.others, &mut *self.process);
            CurrentThread {
                thread: &mut thread,
                others,
                process,
            }
            .at(Location::default())
            .release(Kind::Release, lock);
            self.others.insert(thread.key, Some(thread));
        }
        self.thread.released_early.take_if(|early| *early == lock);
        self.at(location).acquire(kind.acquire(), lock);
    }

    pub fn release_custom(&mut self, lock: u64, location: Location) {
        if self
            .thread
            .released_early
            .take_if(|early| *early == lock)
            .is_none()
        {
            let is_shared = matches!(self.process.holders.0.get(&lock), Some(Held::Readers(_)));
            self.release(
                lock,
                if is_shared {
                    Kind::ReleaseShared
                } else {
                    Kind::Release
                },
                location,
            );
        }
    }
}
