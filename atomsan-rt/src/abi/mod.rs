//! The functions that compilers, and libraries that know of ThreadSanitizer, call by name.

mod accesses;
mod annotations;
mod atomic_pair;
mod atomics;
mod markers;
mod redirects;
mod sanitizer;
mod startup;

use crate::arch::Caller;
use crate::scope::{self, enter_function, exit_function};
use crate::thread;

export!("__tsan_init" => startup::initialise);
export!(@define ["__tsan_func_entry"] [
    load_thread_word!("rdx"),
    "mov rsi, rsp",
    "test rdx, rdx",
    "jg {known}",
    export!(@if wanted)
] known = sym scope::enter_on, target = sym enter_function, checking = sym crate::enabled::CHECKING, wanted = sym crate::enabled::WANTED);
export!("__tsan_func_exit" => exit_function, caller after 0, if checking);

extern "C" fn begin_mark(caller: Caller<'_>) {
    thread::observe(|guard| scope::open_marked_region(guard, caller.pc()));
}
export!("__atomsan_begin" => begin_mark, caller after 0, if wanted);

extern "C" fn end_mark(caller: Caller<'_>) {
    thread::observe(|guard| scope::close_region(guard, caller.pc()));
}
export!("__atomsan_end" => end_mark, caller after 0, if wanted);
