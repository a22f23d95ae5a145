//! Zeroed memory from the kernel, at addresses of its choosing, so any ASLR setting works.

use core::ptr::{self, NonNull};

use rustix::mm::{self, Advice, MapFlags, ProtFlags};

/// Types for which all zero bytes are a valid value.
///
/// # Safety
/// That must be true of the type.
pub unsafe trait Zeroed {}

// SAFETY: zero is a valid integer.
unsafe impl Zeroed for core::sync::atomic::AtomicU32 {}
// SAFETY: zero is a valid integer.
unsafe impl Zeroed for core::sync::atomic::AtomicU64 {}
// SAFETY: zero is a valid integer.
unsafe impl Zeroed for u64 {}
// SAFETY: zero is the null pointer.
unsafe impl<T> Zeroed for core::sync::atomic::AtomicPtr<T> {}
// SAFETY: an array holds nothing but its elements.
unsafe impl<T: Zeroed, const N: usize> Zeroed for [T; N] {}
// SAFETY: a cell has the representation of its value.
unsafe impl<T: Zeroed> Zeroed for core::cell::Cell<T> {}

pub fn map(len: usize) -> Option<NonNull<u8>> {
    let flags = MapFlags::PRIVATE | MapFlags::NORESERVE;
    // SAFETY: a new anonymous mapping aliases nothing.
    let start = unsafe {
        mm::mmap_anonymous(
            ptr::null_mut(),
            len,
            ProtFlags::READ | ProtFlags::WRITE,
            flags,
        )
    };
    NonNull::new(start.ok()?.cast())
}

/// Like [`map`], for large and sparse tables: left out of core dumps, empty in a forked child,
/// and never backed by huge pages unless [`prefer_huge_pages`] says so.
pub fn map_sparse(len: usize) -> Option<NonNull<u8>> {
    let start = map(len)?;
    for advice in [
        Advice::LinuxDontDump,
        Advice::LinuxWipeOnFork,
        Advice::LinuxNoHugepage,
    ] {
        // SAFETY: the mapping is ours, and no advice here changes what this process reads.
        let _ = unsafe { mm::madvise(start.as_ptr().cast(), len, advice) };
    }
    Some(start)
}

/// A sparse table that is never unmapped.
pub fn table<T: Zeroed>() -> Option<&'static T> {
    // SAFETY: the mapping is page-aligned, large enough, zeroed, and lives for ever.
    map_sparse(size_of::<T>()).map(|start| unsafe { start.cast::<T>().as_ref() })
}

pub fn prefer_huge_pages(start: usize, len: usize) {
    // SAFETY: the advice changes no contents.
    let _ = unsafe { mm::madvise(start as *mut _, len, Advice::LinuxHugepage) };
}

/// Returns the pages to the kernel. They stay mapped, and read as zeroes.
///
/// # Safety
/// The range is from [`map_sparse`], and all who still use it can cope with zeroes.
pub unsafe fn discard(start: usize, len: usize) {
    // SAFETY: by the caller's promise.
    let _ = unsafe { mm::madvise(start as *mut _, len, Advice::LinuxDontNeed) };
}
