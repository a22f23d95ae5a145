//! The part of each thread's state that other threads may touch, and the list of them all.

use core::ptr;
use core::sync::atomic::{AtomicBool, AtomicPtr, AtomicU64, AtomicUsize, Ordering::Relaxed};

use crate::chunks::Directory;
use crate::handover::Hazard;
use crate::log::Log;
use crate::summaries::Summaries;
use crate::{List, Platform, Record, Shadow};

/// Each thread's summaries take 24 GiB of address space. Further threads make do with their logs.
const MAX_SUMMARIES: usize = 512;

/// Which way a thread's accesses go.
///
/// The fast path is switched off by giving it a directory with no chunks: an access that is not live
/// then returns, and a live one goes to the slow path. `is_muted` only makes the first quicker.
#[repr(C)]
pub struct Route {
    /// The lowest record of the current epoch; 0 while accesses are not live.
    pub(crate) now: AtomicU64,
    /// The context of the [`Site`]s of plain accesses. The hooks copy it together with `now`.
    pub(crate) context: AtomicU64,
    pub(crate) directory: AtomicPtr<Directory>,
    /// The thread's summaries while accesses go to them, and otherwise null.
    pub(crate) summarising: AtomicPtr<Summaries>,
    pub(crate) is_muted: AtomicBool,
    pub(crate) log: Log,
    empty: &'static Directory,
}

impl Route {
    pub(crate) fn new<P: Platform>(routes: &Routes) -> Option<Self> {
        let empty = routes.empty_directory::<P>()?;
        Some(Self {
            now: AtomicU64::new(0),
            context: AtomicU64::new(0),
            directory: AtomicPtr::new(ptr::from_ref(empty).cast_mut()),
            summarising: AtomicPtr::default(),
            is_muted: AtomicBool::new(true),
            log: Log::new::<P>()?,
            empty,
        })
    }

    #[inline(always)]
    pub fn hazard(&self) -> &Hazard {
        &self.log.lock.hazard
    }

    /// For a thread that may be about to block, and is not using its log: others can then take its
    /// lines without waiting for it.
    #[inline(always)]
    pub fn park(&self) {
        self.log.lock.close();
    }

    /// Parks if another thread is waiting for that.
    #[inline(always)]
    pub fn answer(&self) {
        if self.log.lock.is_requested() {
            self.park();
        }
    }

    /// Sends accesses to the fast path. [`Self::set_epoch`] must follow.
    #[inline]
    pub fn direct<P: Platform>(&self, shadow: &Shadow<P>) {
        self.set_directory(shadow.chunks.directory);
    }

    /// Sends every access to the slow path.
    #[inline]
    pub fn divert(&self) {
        self.set_directory(self.empty);
        self.set_epoch(Some(1));
    }

    /// Makes every access return at once.
    pub fn mute(&self) {
        self.set_directory(self.empty);
        self.set_epoch(None);
        self.set_summarising(None);
        self.is_muted.store(true, Relaxed);
    }

    /// `None` while accesses are not live.
    #[inline(always)]
    pub fn set_epoch(&self, epoch: Option<u64>) {
        self.now
            .store(Record::first_at(epoch.unwrap_or(0)).0, Relaxed);
    }

    /// It has no chunk while the route is diverted or muted.
    #[inline(always)]
    pub(crate) fn directory(&self) -> &'static Directory {
        // SAFETY: only ever set from a `&'static Directory`.
        unsafe { &*self.directory.load(Relaxed) }
    }

    pub(crate) fn is_direct(&self) -> bool {
        !ptr::eq(self.directory(), self.empty)
    }

    #[inline(always)]
    pub(crate) fn summarising(&self) -> Option<&'static Summaries> {
        // SAFETY: only ever set from a `&'static Summaries`.
        unsafe { self.summarising.load(Relaxed).as_ref() }
    }

    #[inline(always)]
    pub(crate) fn set_summarising(&self, summaries: Option<&'static Summaries>) {
        let summaries = summaries.map_or(ptr::null(), ptr::from_ref);
        self.summarising.store(summaries.cast_mut(), Relaxed);
    }

    #[inline]
    fn set_directory(&self, directory: &'static Directory) {
        self.is_muted.store(false, Relaxed);
        self.directory
            .store(ptr::from_ref(directory).cast_mut(), Relaxed);
    }
}

/// The route of every [`crate::Local`] of a process.
#[derive(Default)]
pub struct Routes {
    list: List<Route>,
    count: AtomicUsize,
    summaries: AtomicUsize,
    /// Made with the first route, so that a process that is never checked reserves nothing.
    empty: AtomicPtr<Directory>,
}

impl Routes {
    pub fn add(&self, route: &'static Route) {
        self.list.push(route);
        self.count.fetch_add(1, Relaxed);
    }

    pub(crate) fn count(&self) -> usize {
        self.count.load(Relaxed)
    }

    pub fn iter(&self) -> impl Iterator<Item = &'static Route> {
        self.list.iter()
    }

    pub(crate) fn make_summaries<P: Platform>(&self, log: &Log) {
        if self.summaries.fetch_add(1, Relaxed) < MAX_SUMMARIES
            && let Some(summaries) = P::table()
        {
            log.set_summaries(summaries);
        }
    }

    fn empty_directory<P: Platform>(&self) -> Option<&'static Directory> {
        if self.empty.load(Relaxed).is_null() {
            // Of two threads that race here, each makes a directory that is as good as the other.
            self.empty
                .store(ptr::from_ref(P::table::<Directory>()?).cast_mut(), Relaxed);
        }
        // SAFETY: it is a table that is never unmapped or written.
        unsafe { self.empty.load(Relaxed).as_ref() }
    }
}
