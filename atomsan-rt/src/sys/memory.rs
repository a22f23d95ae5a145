//! Zeroed memory from the kernel, at addresses of its choosing, so any ASLR setting works.
//!
//! None of it may be locked into RAM, since the runtime reserves many gigabytes that it never touches.

use alloc::vec::Vec;
use core::ops::Range;
use core::ptr::{self, NonNull};

use rustix::mm::{self, Advice, MapFlags, MprotectFlags, MremapFlags, ProtFlags};

use super::lock::{self, Mutex};
use crate::arch::PAGE;

/// The large mappings that are the runtime's.
static RESERVED: Mutex<Vec<Range<usize>>> = Mutex::new(Vec::new());

/// After `mlockall(MCL_FUTURE)` a new mapping is locked, filled, and charged to the program's limit.
/// A mapping that grows keeps its flags instead, so this starts from one page that it has unlocked.
pub fn map(len: usize) -> Option<NonNull<u8>> {
    let flags = MapFlags::PRIVATE | MapFlags::NORESERVE;
    // SAFETY: every call is on the new anonymous mapping, which aliases nothing.
    unsafe {
        let page = mm::mmap_anonymous(ptr::null_mut(), PAGE, ProtFlags::empty(), flags).ok()?;
        let _ = mm::munlock(page, PAGE);
        let Ok(start) = mm::mremap(page, PAGE, len, MremapFlags::MAYMOVE) else {
            let _ = mm::munmap(page, PAGE);
            return None;
        };
        if mm::mprotect(start, len, MprotectFlags::READ | MprotectFlags::WRITE).is_err() {
            let _ = mm::munmap(start, len);
            return None;
        }
        NonNull::new(start.cast())
    }
}

/// Like [`map`], for large and sparse tables that are never unmapped. They are left out of core
/// dumps, are empty in a forked child, and get huge pages only on request.
pub fn reserve(len: usize) -> Option<NonNull<u8>> {
    // Held throughout, so that `mlockall` never meets the mapping before it is listed.
    let mut reserved = RESERVED.lock();
    let start = map(len)?;
    for advice in [
        Advice::LinuxDontDump,
        Advice::LinuxWipeOnFork,
        Advice::LinuxNoHugepage,
    ] {
        // SAFETY: the mapping is ours, and no advice here changes what this process reads.
        let _ = unsafe { mm::madvise(start.as_ptr().cast(), len, advice) };
    }
    reserved.push(start.addr().get()..start.addr().get() + len);
    Some(start)
}

/// Lists a mapping that was made elsewhere among the runtime's.
pub fn note_reserved(range: Range<usize>) {
    RESERVED.lock().push(range);
}

/// Runs `work` with the runtime's large mappings, to which none is added meanwhile.
pub fn with_reserved<T>(work: impl FnOnce(&[Range<usize>]) -> T) -> T {
    work(&RESERVED.lock())
}

/// Carries the list over into a forked child, whose heap has started afresh.
///
/// # Safety
/// This is the child of a `fork`.
pub unsafe fn restart() {
    // If another thread of the parent held the lock, the list may be torn.
    let inherited = RESERVED.try_lock().map(|list| list.clone());
    // SAFETY: a forked child has one thread.
    unsafe { lock::reset(&RESERVED, inherited.unwrap_or_default()) };
}
