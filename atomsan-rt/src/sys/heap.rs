//! The runtime's own heap. The program's `malloc` may be instrumented, or be the caller.

use core::alloc::{GlobalAlloc, Layout};
use core::ptr;

use dlmalloc::Dlmalloc;

use super::lock::{self, Mutex};
use super::memory;
use crate::arch::PAGE;

struct Pages;

// SAFETY: `alloc` returns fresh zeroed pages, and `free` unmaps only what dlmalloc hands back.
unsafe impl dlmalloc::Allocator for Pages {
    fn alloc(&self, size: usize) -> (*mut u8, usize, u32) {
        // dlmalloc searches a list of its mappings whenever it grows, so they must be few.
        let size = size.max(4 << 20);
        memory::map(size).map_or((ptr::null_mut(), 0, 0), |start| (start.as_ptr(), size, 0))
    }

    fn remap(&self, _: *mut u8, _: usize, _: usize, _: bool) -> *mut u8 {
        ptr::null_mut()
    }

    fn free_part(&self, start: *mut u8, old_size: usize, new_size: usize) -> bool {
        self.free(start.wrapping_add(new_size), old_size - new_size)
    }

    #[allow(clippy::not_unsafe_ptr_arg_deref, reason = "the trait's signature")]
    fn free(&self, start: *mut u8, size: usize) -> bool {
        // SAFETY: dlmalloc passes only pages that it got from `alloc` and no longer uses.
        unsafe { rustix::mm::munmap(start.cast(), size).is_ok() }
    }

    fn can_release_part(&self, _: u32) -> bool {
        true
    }

    fn allocates_zeros(&self) -> bool {
        true
    }

    fn page_size(&self) -> usize {
        PAGE
    }
}

struct Heap(Mutex<Dlmalloc<Pages>>);

#[cfg_attr(not(test), global_allocator)]
static HEAP: Heap = Heap(Mutex::new(Dlmalloc::new_with_allocator(Pages)));

// SAFETY: dlmalloc keeps the allocator's contract, and the mutex gives it one caller at a time.
unsafe impl GlobalAlloc for Heap {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: a `Layout` is a valid size and alignment.
        unsafe { self.0.lock().malloc(layout.size(), layout.align()) }
    }

    unsafe fn dealloc(&self, start: *mut u8, layout: Layout) {
        // SAFETY: the caller got `start` from `alloc` with this layout.
        unsafe { self.0.lock().free(start, layout.size(), layout.align()) }
    }
}

/// Starts an empty heap, since another thread may have been halfway through the old one.
///
/// # Safety
/// This is the child of a `fork`, and nothing allocated before it is ever freed.
pub unsafe fn restart() {
    // SAFETY: a forked child has one thread, which is here and so not in the allocator.
    unsafe { lock::reset(&HEAP.0, Dlmalloc::new_with_allocator(Pages)) };
}
