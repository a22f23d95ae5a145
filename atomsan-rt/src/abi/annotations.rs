//! The hooks by which libraries describe their own locks and memory to ThreadSanitizer.

use core::ffi::{CStr, c_char};

use atomsan_engine::Kind;

use crate::access::memory;
use crate::arch::Caller;
use crate::intercept::{calls, jumps};
use crate::scope::fibers;
use crate::thread;

/// Flags of `__tsan_mutex_*`, from `sanitizer/tsan_interface.h`.
const READ_LOCK: u32 = 1 << 3;
const TRY_LOCK_FAILED: u32 = 1 << 5;

extern "C" fn start_ignoring() {
    thread::enter(|guard| guard.start_ignoring());
}
export!(
    "__tsan_mutex_pre_signal", "__tsan_mutex_post_divert", "__tsan_ignore_thread_begin",
    "AnnotateIgnoreReadsBegin", "AnnotateIgnoreWritesBegin" => start_ignoring
);

extern "C" fn stop_ignoring() {
    thread::enter(|guard| guard.stop_ignoring());
}
export!(
    "__tsan_mutex_post_unlock", "__tsan_mutex_post_signal", "__tsan_mutex_pre_divert", "__tsan_ignore_thread_end",
    "AnnotateIgnoreReadsEnd", "AnnotateIgnoreWritesEnd" => stop_ignoring
);

fn acquire(shared: bool) -> Kind {
    if shared {
        Kind::AcquireShared
    } else {
        Kind::Acquire
    }
}

fn release(shared: bool) -> Kind {
    if shared {
        Kind::ReleaseShared
    } else {
        Kind::Release
    }
}

extern "C" fn pre_lock(lock: u64, flags: u32, caller: Caller<'_>) {
    calls::pause_before_lock(acquire(flags & READ_LOCK != 0), lock, caller);
    start_ignoring();
}
export!("__tsan_mutex_pre_lock" => pre_lock, caller after 2);

extern "C" fn post_lock(lock: u64, flags: u32, caller: Caller<'_>) {
    stop_ignoring();
    if flags & TRY_LOCK_FAILED == 0 {
        calls::acquire::<true>(acquire(flags & READ_LOCK != 0), lock, caller);
    } else {
        calls::fail_to_acquire(caller);
    }
}
export!("__tsan_mutex_post_lock" => post_lock, caller after 2);

/// Returns how many levels of a recursive lock were released, which comes back unread.
extern "C" fn pre_unlock(lock: u64, flags: u32, caller: Caller<'_>) -> i32 {
    calls::release(release(flags & READ_LOCK != 0), lock, caller);
    start_ignoring();
    1
}
export!("__tsan_mutex_pre_unlock" => pre_unlock, caller after 2);

extern "C" fn renew_lock(lock: u64) {
    calls::renew(lock);
}
export!("__tsan_mutex_create", "__tsan_mutex_destroy" => renew_lock);

// The `Annotate` family starts with a file and a line, which the return address replaces.

extern "C" fn annotated_acquire(_: u64, _: i32, lock: u64, exclusive: u64, caller: Caller<'_>) {
    calls::acquire::<true>(acquire(exclusive == 0), lock, caller);
}
export!("AnnotateRWLockAcquired" => annotated_acquire, caller after 4);

extern "C" fn annotated_release(_: u64, _: i32, lock: u64, exclusive: u64, caller: Caller<'_>) {
    calls::release(release(exclusive == 0), lock, caller);
}
export!("AnnotateRWLockReleased" => annotated_release, caller after 4);

extern "C" fn annotated_renewal(_: u64, _: i32, lock: u64) {
    renew_lock(lock);
}
export!("AnnotateRWLockCreate", "AnnotateRWLockDestroy" => annotated_renewal);

extern "C" fn annotated_memory(_: u64, _: i32, start: u64, len: u64) {
    thread::enter(|guard| memory::forget(guard, start, len));
}
export!("AnnotateNewMemory" => annotated_memory);

extern "C" fn switch_fiber(fiber: u64, _: u32, caller: Caller<'_>) {
    jumps::note_annotated_fibers();
    thread::enter(|guard| fibers::switch(guard, fiber, caller));
}
export!("__tsan_switch_to_fiber" => switch_fiber, caller after 2);

extern "C" fn create_fiber() -> u64 {
    fibers::new_handle()
}
export!("__tsan_create_fiber" => create_fiber);

extern "C" fn current_fiber() -> u64 {
    thread::enter(fibers::current).unwrap_or_else(fibers::new_handle)
}
export!("__tsan_get_current_fiber" => current_fiber);

extern "C" fn destroy_fiber(fiber: u64) {
    thread::enter(|guard| fibers::destroy(guard, fiber));
}
export!("__tsan_destroy_fiber" => destroy_fiber);

/// Tags are only handed back to us, so any pointer but null will do.
extern "C" fn opaque_handle() -> *const c_char {
    c"".as_ptr()
}
export!("__tsan_external_register_tag" => opaque_handle);

unsafe extern "C" fn query(question: *const c_char) -> *const c_char {
    // SAFETY: the program passes a C string.
    let answer = if unsafe { CStr::from_ptr(question) } == c"pure_happens_before" {
        c"1"
    } else {
        c"0"
    };
    answer.as_ptr()
}
export!("ThreadSanitizerQuery" => query);

extern "C" fn slowdown() -> f64 {
    10.0
}
export!("ValgrindSlowdown" => slowdown);

/// These tell a race detector what is ordered or harmless, or drive its reports. Conflicts are
/// between the accesses themselves, however they are ordered, so there is nothing to do.
extern "C" fn not_applicable() -> usize {
    0
}
export!(
    "__tsan_acquire", "__tsan_release", "AnnotateHappensBefore", "AnnotateHappensAfter", "WTFAnnotateHappensBefore",
    "WTFAnnotateHappensAfter", "AnnotateBenignRace", "AnnotateBenignRaceSized", "WTFAnnotateBenignRaceSized",
    "AnnotateCondVarSignal", "AnnotateCondVarSignalAll", "AnnotateCondVarWait", "AnnotateEnableRaceDetection",
    "AnnotateExpectRace", "AnnotateFlushExpectedRaces", "AnnotateFlushState", "AnnotateIgnoreSyncBegin",
    "AnnotateIgnoreSyncEnd", "AnnotateMemoryIsInitialized", "AnnotateMemoryIsUninitialized",
    "AnnotateMutexIsNotPHB", "AnnotateMutexIsUsedAsCondVar", "AnnotateNoOp", "AnnotatePCQCreate",
    "AnnotatePCQDestroy", "AnnotatePCQGet", "AnnotatePCQPut", "AnnotatePublishMemoryRange",
    "AnnotateUnpublishMemoryRange", "AnnotateRWLockCreateStatic", "AnnotateThreadName", "AnnotateTraceMemory",
    "RunningOnValgrind", "__tsan_check_no_mutexes_held", "__tsan_set_fiber_name",
    "__tsan_external_assign_tag", "__tsan_external_register_header", "__tsan_flush_memory", "__tsan_on_thread_idle"
    => not_applicable
);
