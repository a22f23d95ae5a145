//! Each thread's share of the graph and of shadow memory, which passes to a new thread once the
//! old one has finished and its records are dead.

use alloc::collections::VecDeque;
use core::sync::atomic::{AtomicU32, Ordering};

use atomsan_engine::concurrent::ThreadHandle;
use atomsan_shadow::Epochs;

use super::Session;
use crate::sys::lock::Mutex;
use crate::sys::{Linux, Maker};

/// How many finished threads a new one looks at for a slot to reuse.
const REUSE_ATTEMPTS: usize = 2;

pub struct Member {
    pub handle: ThreadHandle<Linux>,
    pub epochs: Epochs<Linux>,
}

/// Those whose threads have finished, oldest first.
#[derive(Default)]
pub struct Members(Mutex<VecDeque<Member>>);

impl Member {
    /// `number` is how reports will name the thread.
    pub fn join(session: &'static Session, number: u32) -> Self {
        let member = Self::reuse(session).unwrap_or_else(|| {
            let handle = session.graph.add_thread();
            let (slot, number) = (handle.slot().clone(), AtomicU32::new(0));
            Self {
                handle,
                epochs: session.shadow.add_thread(Maker {
                    slot,
                    number,
                    runner: Default::default(),
                    transaction: Default::default(),
                }),
            }
        });
        member
            .epochs
            .records()
            .thread
            .number
            .store(number, Ordering::Relaxed);
        member
    }

    #[inline(always)]
    pub fn maker(&self) -> &'static Maker {
        &self.epochs.records().thread
    }

    pub fn number(&self) -> u32 {
        self.maker().number.load(Ordering::Relaxed)
    }

    pub fn leave(mut self, session: &Session) {
        session.graph.finish_thread(&mut self.handle);
        session.members.0.lock().push_back(self);
    }

    fn reuse(session: &Session) -> Option<Self> {
        let mut finished = session.members.0.lock();
        for _ in 0..REUSE_ATTEMPTS {
            let mut oldest = finished.pop_front()?;
            if session.graph.reuse_thread(&mut oldest.handle) {
                return Some(oldest);
            }
            finished.push_back(oldest);
        }
        None
    }
}
