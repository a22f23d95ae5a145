//! How a thread tells, without a lock, whether another thread's transaction is still open.

use super::sync::{Arc, AtomicU64, Ordering};

/// The low bit of [`Progress::latest`].
pub(super) const OPEN: u64 = 1;

/// What a thread writes at every begin and end, on a cache line of its own.
#[derive(Default)]
#[repr(align(64))]
pub(super) struct Progress {
    /// The epoch at which the latest transaction began, shifted left over [`OPEN`].
    pub latest: AtomicU64,
    /// The epoch of its first event, which is earlier if it was restarted. Stored before `latest`.
    pub since: AtomicU64,
}

/// Names one transaction: the paper's X clock. The default names none.
#[derive(Clone, Default)]
pub(super) struct Tag {
    /// The value of [`Progress::latest`] while it is open.
    latest: u64,
    progress: Option<Arc<Progress>>,
}

impl Tag {
    pub fn latest(&self) -> u64 {
        self.latest
    }

    #[inline]
    pub fn is_open(&self) -> bool {
        self.progress
            .as_ref()
            .is_some_and(|progress| progress.latest.load(Ordering::Acquire) == self.latest)
    }

    /// Whether this is a later transaction of the same slot as `other`.
    #[inline]
    pub fn follows(&self, other: &Self) -> bool {
        self.is_of(other.progress.as_ref()) && self.latest > other.latest
    }

    #[inline]
    pub fn set(&mut self, other: &Self) {
        self.set_parts(other.latest, other.progress.as_ref());
    }

    /// A tag usually gives way to a later one of the same thread. That leaves the reference count
    /// alone, which all threads would otherwise contend for.
    #[inline]
    pub fn set_parts(&mut self, latest: u64, progress: Option<&Arc<Progress>>) {
        self.latest = latest;
        if !self.is_of(progress) {
            self.progress = progress.cloned();
        }
    }

    #[inline]
    fn is_of(&self, progress: Option<&Arc<Progress>>) -> bool {
        self.progress.as_ref().map(Arc::as_ptr) == progress.map(Arc::as_ptr)
    }
}

impl PartialEq for Tag {
    #[inline]
    fn eq(&self, other: &Self) -> bool {
        self.latest == other.latest && self.is_of(other.progress.as_ref())
    }
}
