//! The heap and mapped memory. `access::memory` says what allocating and freeing mean.

use core::ffi::{c_int, c_void};
use core::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use super::Pointer;
use crate::access::memory;
use crate::arch::{Caller, PAGE};
use crate::enabled;
use crate::thread::{self, RuntimeGuard};

/// The allocator's own locks and bookkeeping are not the program's conflicts.
#[inline(always)]
fn hidden<T>(real: impl FnOnce() -> T) -> T {
    let suspended = enabled::is_enabled() && thread::suspend();
    let result = real();
    if suspended {
        thread::resume();
    }
    result
}

#[inline(always)]
fn allocate(len: usize, caller: Caller<'_>, real: impl FnOnce() -> Pointer) -> Pointer {
    let block = hidden(real);
    if !block.is_null() {
        note_allocation(block, 0, len, caller);
    }
    block
}

/// [`allocate`] for an allocator that need not be `malloc`'s, and so cannot be asked for a size.
pub fn allocate_elsewhere(
    len: usize,
    caller: Caller<'_>,
    real: impl FnOnce() -> Pointer,
) -> Pointer {
    let block = hidden(real);
    if !block.is_null() {
        thread::enter(|guard| memory::allocated(guard, block as u64, 0, len as u64, caller));
    }
    block
}

/// `malloc_usable_size`, if it belongs to the allocator that is in use. Otherwise 0.
static USABLE_SIZE: AtomicUsize = AtomicUsize::new(0);

pub fn install() {
    let module_of = |function: Pointer| {
        // SAFETY: zeroes are a valid `Dl_info`, which `dladdr` only writes.
        unsafe {
            let mut info: libc::Dl_info = core::mem::zeroed();
            libc::dladdr(function, &raw mut info);
            info.dli_fbase
        }
    };
    let usable_size = real!(malloc_usable_size, fn(Pointer) -> usize) as Pointer;
    if module_of(usable_size) == module_of(real_free() as Pointer) {
        USABLE_SIZE.store(usable_size as usize, Ordering::Relaxed);
    }
}

/// All the bytes of a live block, if the allocator tells. That also covers blocks which are older
/// than the session, and what a program uses beyond the size that it asked for.
#[inline(always)]
pub fn usable_size(block: Pointer) -> Option<u64> {
    type UsableSize = Option<unsafe extern "C" fn(Pointer) -> usize>;
    // SAFETY: the word is 0 or that function, and `block` is from the same allocator.
    unsafe {
        let function =
            core::mem::transmute::<usize, UsableSize>(USABLE_SIZE.load(Ordering::Relaxed))?;
        Some(function(block) as u64)
    }
}

#[inline(always)]
fn note_allocation(block: Pointer, kept: u64, requested: usize, caller: Caller<'_>) {
    thread::enter(|guard| {
        let len = usable_size(block).unwrap_or(requested as u64);
        memory::allocated(guard, block as u64, kept.min(len), len, caller);
    });
}

/// Older glibc's `dlsym` calls `calloc`, even while it is looking `calloc` up.
mod bootstrap {
    use super::*;

    const SIZE: usize = 1024;

    #[repr(align(16))]
    struct Buffer([AtomicUsize; SIZE / size_of::<usize>()]);

    static BUFFER: Buffer = Buffer([const { AtomicUsize::new(0) }; _]);
    static USED: AtomicUsize = AtomicUsize::new(0);

    pub fn allocate(len: usize) -> Pointer {
        let start = USED.fetch_add(len.min(SIZE).next_multiple_of(16), Ordering::Relaxed);
        let fits = start.saturating_add(len) <= SIZE;
        if fits {
            BUFFER.0.as_ptr().wrapping_byte_add(start).cast_mut().cast()
        } else {
            core::ptr::null_mut()
        }
    }

    #[inline(always)]
    pub fn owns(block: Pointer) -> bool {
        BUFFER.0.as_ptr_range().contains(&block.cast_const().cast())
    }
}

/// `None` during its own lookup, which is over before there is a second thread.
#[inline(always)]
fn real_calloc() -> Option<unsafe extern "C" fn(usize, usize) -> Pointer> {
    static FOUND: AtomicBool = AtomicBool::new(false);
    static LOOKING: AtomicBool = AtomicBool::new(false);
    let is_found = FOUND.load(Ordering::Relaxed);
    if !is_found && LOOKING.swap(true, Ordering::Relaxed) {
        return None;
    }
    let next = real!(calloc, fn(usize, usize) -> Pointer);
    if !is_found {
        FOUND.store(true, Ordering::Relaxed);
    }
    Some(next)
}

#[inline(always)]
fn real_free() -> unsafe extern "C" fn(Pointer) {
    real!(free, fn(Pointer))
}

/// Comes before every other lookup: `dlsym` frees its last error, and would look `free` up for ever.
pub fn look_up_allocator() {
    static STARTED: AtomicBool = AtomicBool::new(false);
    if !STARTED.swap(true, Ordering::Relaxed) {
        real_free();
        real_calloc();
    }
}

/// `len` is the block's size, if the allocator tells.
#[inline(always)]
pub fn deallocate(
    block: Pointer,
    len: impl FnOnce() -> Option<u64>,
    caller: Caller<'_>,
    real: impl FnOnce(),
) {
    thread::enter(|guard| {
        crate::scope::tasks::freeing(guard, block as u64);
        memory::freeing(guard, block as u64, len(), caller);
    });
    hidden(real);
}

unsafe extern "C" fn free(block: Pointer, caller: Caller<'_>) {
    if !block.is_null() && !bootstrap::owns(block) {
        // SAFETY: the program's own call.
        deallocate(
            block,
            || usable_size(block),
            caller,
            || unsafe { real_free()(block) },
        );
    }
}
export!("free" => free, caller after 1);

unsafe extern "C" fn calloc(count: usize, size: usize, caller: Caller<'_>) -> Pointer {
    let Some(next) = real_calloc() else {
        return bootstrap::allocate(count.saturating_mul(size));
    };
    // SAFETY: the program's own call.
    allocate(count.wrapping_mul(size), caller, || unsafe {
        next(count, size)
    })
}
export!("calloc" => calloc, caller after 2);

unsafe extern "C" fn malloc(len: usize, caller: Caller<'_>) -> Pointer {
    let next = real!(malloc, fn(usize) -> Pointer);
    // SAFETY: the program's own call.
    allocate(len, caller, || unsafe { next(len) })
}
export!("malloc", "__atomsan_malloc" => malloc, caller after 1);

/// Whether the executable's own `malloc` has taken the place of ours.
pub fn program_has_own_allocator() -> bool {
    // SAFETY: both names are C strings.
    let [used, ours] = [c"malloc", c"__atomsan_malloc"]
        .map(|name| unsafe { libc::dlsym(libc::RTLD_DEFAULT, name.as_ptr()) });
    // SAFETY: always safe. It clears the error if ours was not exported.
    unsafe { libc::dlerror() };
    !ours.is_null() && used != ours
}

/// `realloc` writes the old block, as `free` does. A block that stays in place keeps its past.
fn resize(old: Pointer, len: usize, caller: Caller<'_>, real: impl FnOnce() -> Pointer) -> Pointer {
    // Before the call: after it, another thread may own the address.
    let freeing =
        |guard: &mut RuntimeGuard<'_>| memory::freeing(guard, old as u64, usable_size(old), caller);
    let old_len = (!old.is_null()).then(|| thread::enter(freeing)).flatten();
    let new = hidden(real);
    if !new.is_null() {
        note_allocation(
            new,
            old_len.filter(|_| new == old).unwrap_or(0),
            len,
            caller,
        );
    }
    new
}

fn forget_pages(start: Pointer, len: usize) {
    if start != libc::MAP_FAILED {
        thread::enter(|guard| {
            memory::forget(
                guard,
                start as u64,
                len.checked_next_multiple_of(PAGE).unwrap_or(0) as u64,
            )
        });
    }
}

intercept! {
    fn [valloc, pvalloc](len: usize) -> Pointer = |real, caller| allocate(len, caller, real);
    fn [aligned_alloc, memalign](alignment: usize, len: usize) -> Pointer = |real, caller| allocate(len, caller, real);
    fn [posix_memalign](block: *mut Pointer, alignment: usize, len: usize) -> c_int = |real, caller| {
        let mut result = 0;
        allocate(len, caller, || {
            result = real();
            // SAFETY: on success the program's pointer was just written.
            if result == 0 { unsafe { *block } } else { core::ptr::null_mut() }
        });
        result
    };
    fn [realloc](block: Pointer, len: usize) -> Pointer = |real, caller| resize(block, len, caller, real);
    fn [munmap](start: Pointer, len: usize) -> c_int = |real, _| {
        if start.addr().is_multiple_of(PAGE) {
            forget_pages(start, len);
        }
        real()
    };
}

unsafe extern "C" fn mmap(
    hint: Pointer,
    len: usize,
    access: c_int,
    flags: c_int,
    file: c_int,
    offset: i64,
) -> Pointer {
    let next = real!(
        mmap,
        fn(Pointer, usize, c_int, c_int, c_int, i64) -> Pointer
    );
    // SAFETY: the program's own call.
    let start = unsafe { next(hint, len, access, flags, file, offset) };
    forget_pages(start, len);
    start
}
export!("mmap", "mmap64" => mmap);

/// It is variadic, which on this architecture passes integers as a plain call does.
unsafe extern "C" fn mremap(
    old: Pointer,
    old_len: usize,
    len: usize,
    flags: c_int,
    target: *mut c_void,
) -> Pointer {
    let next = real!(mremap, fn(Pointer, usize, usize, c_int, Pointer) -> Pointer);
    // SAFETY: the program's own call.
    let start = unsafe { next(old, old_len, len, flags, target) };
    if start == old {
        forget_pages(
            start.wrapping_byte_add(old_len.next_multiple_of(PAGE)),
            len.saturating_sub(old_len.next_multiple_of(PAGE)),
        );
    } else {
        forget_pages(start, len);
    }
    start
}
export!("mremap" => mremap);
