//! The rest of what the public sanitizer headers declare and ThreadSanitizer defines, so that a
//! program which links with it links with this runtime too. None of it bears on checking.

use core::ffi::{c_char, c_void};
use core::sync::atomic::{AtomicBool, Ordering};

use crate::intercept::memory::usable_size;

#[cfg(not(test))]
core::arch::global_asm!(include_str!("system_call_hooks.s"), options(raw));

extern "C" fn allocated_size(block: *mut c_void) -> u64 {
    usable_size(block).unwrap_or(0)
}
export!("__sanitizer_get_allocated_size", "__sanitizer_get_allocated_size_fast" => allocated_size);

extern "C" fn first_argument(argument: usize) -> usize {
    argument
}
export!("__sanitizer_get_estimated_allocated_size" => first_argument);

/// True for the first thread that asks.
extern "C" fn acquire_crash_state() -> i32 {
    static TAKEN: AtomicBool = AtomicBool::new(false);
    (!TAKEN.swap(true, Ordering::Relaxed)).into()
}
export!("__sanitizer_acquire_crash_state" => acquire_crash_state);

/// The runtime knows no symbols. An empty string ends the list of frames.
unsafe extern "C" fn symbolize(_: u64, _: u64, text: *mut c_char, capacity: usize) {
    if capacity != 0 {
        // SAFETY: the program passes a buffer of `capacity` bytes.
        unsafe { text.write(0) };
    }
}
export!("__sanitizer_symbolize_pc", "__sanitizer_symbolize_global" => symbolize);

extern "C" fn empty_string() -> *const c_char {
    c"".as_ptr()
}
export!("__tsan_default_options", "__tsan_default_suppressions", "__ubsan_default_options", "__sancov_default_options" => empty_string);

/// Zero is the interface's own answer for a statistic that is not kept, a pointer that is not the
/// sanitizer's, a hook that was not installed, and a report or module that was not found.
extern "C" fn unsupported() -> usize {
    0
}
export!(
    "__sanitizer_set_death_callback", "__sanitizer_set_report_path", "__sanitizer_set_report_fd",
    "__sanitizer_get_report_path", "__sanitizer_report_error_summary", "__sanitizer_sandbox_on_notify",
    "__sanitizer_print_stack_trace", "__sanitizer_on_print", "__sanitizer_get_module_and_offset_for_pc",
    "__sanitizer_get_ownership", "__sanitizer_get_allocated_begin", "__sanitizer_get_current_allocated_bytes",
    "__sanitizer_get_heap_size", "__sanitizer_get_free_bytes", "__sanitizer_get_unmapped_bytes",
    "__sanitizer_purge_allocator", "__sanitizer_install_malloc_and_free_hooks", "__sanitizer_malloc_hook",
    "__sanitizer_free_hook", "__sanitizer_ignore_free_hook", "__sanitizer_cov_dump", "__sanitizer_cov_reset",
    "__sanitizer_dump_coverage", "__sanitizer_dump_trace_pc_guard_coverage",
    "__sanitizer_cov_8bit_counters_init", "__sanitizer_cov_bool_flag_init", "__sanitizer_cov_pcs_init",
    "__sanitizer_cov_trace_cmp", "__sanitizer_cov_trace_cmp1", "__sanitizer_cov_trace_cmp2",
    "__sanitizer_cov_trace_cmp4", "__sanitizer_cov_trace_cmp8", "__sanitizer_cov_trace_const_cmp1",
    "__sanitizer_cov_trace_const_cmp2", "__sanitizer_cov_trace_const_cmp4", "__sanitizer_cov_trace_const_cmp8",
    "__sanitizer_cov_trace_div4", "__sanitizer_cov_trace_div8", "__sanitizer_cov_trace_gep",
    "__sanitizer_cov_trace_pc_guard", "__sanitizer_cov_trace_pc_guard_init", "__sanitizer_cov_trace_pc_indir",
    "__sanitizer_cov_trace_switch", "__sanitizer_weak_hook_memcmp", "__sanitizer_weak_hook_memmem",
    "__sanitizer_weak_hook_strcasecmp", "__sanitizer_weak_hook_strcasestr", "__sanitizer_weak_hook_strcmp",
    "__sanitizer_weak_hook_strncasecmp", "__sanitizer_weak_hook_strncmp", "__sanitizer_weak_hook_strstr",
    "__tsan_on_report", "__tsan_locate_address", "__tsan_get_alloc_stack", "__tsan_get_current_report",
    "__tsan_get_report_data", "__tsan_get_report_loc", "__tsan_get_report_loc_object_type",
    "__tsan_get_report_mop", "__tsan_get_report_mutex", "__tsan_get_report_stack", "__tsan_get_report_tag",
    "__tsan_get_report_thread", "__tsan_get_report_unique_tid", "__tsan_symbolize_external",
    "__tsan_symbolize_external_ex"
    => unsupported
);
