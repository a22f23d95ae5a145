//! The life of the process: `fork`, `exit`, and libraries coming and going.

use core::ffi::{c_int, c_void};
use core::sync::atomic::{AtomicU64, Ordering};

use super::Pointer;
use crate::access::memory;
use crate::lifecycle::process;
use crate::{enabled, sys, thread};

/// How many libraries had been loaded and unloaded when the host last looked.
static LOADS_SEEN: AtomicU64 = AtomicU64::new(0);

pub fn install() {
    LOADS_SEEN.store(count_loads(), Ordering::Relaxed);
    // SAFETY: the handlers are plain functions that stay loaded. Being the first registered, the
    // exit handlers run after the program's own.
    unsafe {
        libc::pthread_atfork(
            Some(before_fork),
            Some(after_fork_in_parent),
            Some(after_fork_in_child),
        );
        __cxa_at_quick_exit(at_quick_exit, core::ptr::null_mut());
        __cxa_atexit(at_exit, core::ptr::null_mut(), core::ptr::null_mut());
    }
}

unsafe extern "C" {
    fn __cxa_at_quick_exit(handler: extern "C" fn(Pointer), library: Pointer) -> c_int;
    fn __cxa_atexit(handler: extern "C" fn(Pointer), argument: Pointer, library: Pointer) -> c_int;
}

/// Other libraries' handlers may run in the child before ours has made it safe to check them.
extern "C" fn before_fork() {
    thread::suspend();
}

extern "C" fn after_fork_in_parent() {
    thread::resume();
}

extern "C" fn after_fork_in_child() {
    process::restart_after_fork();
}

extern "C" fn at_exit(_: Pointer) {
    if let Some(status) = process::exiting() {
        // SAFETY: glibc lets a handler call `exit` again, and goes on with the handlers that are left.
        unsafe { libc::exit(i32::from(status)) };
    }
}

extern "C" fn at_quick_exit(_: Pointer) {
    if let Some(status) = process::exiting() {
        sys::exit(i32::from(status));
    }
}

/// The child of a `vfork` runs on its parent's state, and must leave no frames in it.
extern "C" fn after_vfork_in_parent(result: isize) -> c_int {
    after_fork_in_parent();
    if result < 0 {
        // SAFETY: this thread's `errno`.
        unsafe { *libc::__errno_location() = -result as c_int };
    }
    result.max(-1) as c_int
}
export_vfork!(before_fork, after_vfork_in_parent);

extern "C" fn exit_now(status: c_int) -> ! {
    sys::exit(process::exiting().map_or(status, i32::from))
}
export!("_exit", "_Exit" => exit_now);

fn count_loads() -> u64 {
    unsafe extern "C" fn first(
        info: *mut libc::dl_phdr_info,
        _: usize,
        count: *mut c_void,
    ) -> c_int {
        // SAFETY: the loader passes a whole `info`, and `count` is the one below.
        unsafe { *count.cast() = (*info).dlpi_adds + (*info).dlpi_subs };
        1
    }
    let mut count = 0u64;
    // SAFETY: the callback writes one `u64` through the pointer.
    unsafe { libc::dl_iterate_phdr(Some(first), (&raw mut count).cast()) };
    count
}

/// `dlopen` itself is left alone, since it searches the paths of whoever calls it. An instrumented
/// library announces itself from its first constructor instead.
pub fn modules_may_have_changed() {
    if !enabled::is_enabled() {
        return;
    }
    let loads = count_loads();
    if LOADS_SEEN.swap(loads, Ordering::Relaxed) == loads {
        return;
    }
    thread::enter(|guard| {
        let [before, after] = guard.session().reload_roles();
        // The next library or mapping may get the addresses of one that is gone.
        for module in before
            .modules
            .iter()
            .filter(|module| !after.modules.contains(module))
        {
            memory::forget(guard, module.start, module.end - module.start);
        }
    });
}

intercept! {
    fn [dlclose](library: Pointer) -> c_int = |real, _| {
        let result = real();
        modules_may_have_changed();
        result
    };
    // The `fork` that runs no handlers.
    fn [_Fork](unused: usize) -> c_int = |real, _| {
        before_fork();
        let child = real();
        if child == 0 { after_fork_in_child() } else { after_fork_in_parent() }
        child
    };
}
