//! The functions that compilers, and libraries that know of ThreadSanitizer, call by name.

mod accesses;
mod annotations;
mod atomics;

use crate::arch::Caller;
use crate::thread::{self, enter_function, exit_function};

export!("__tsan_init" => crate::process::initialise);
export!("__tsan_func_entry" => enter_function, caller after 1, if wanted);
export!("__tsan_func_exit" => exit_function, caller after 0, if checking);

extern "C" fn begin_mark(caller: Caller<'_>) {
    thread::observe(|active| active.open_marked_region(caller.pc()));
}
export!("__atomsan_begin" => begin_mark, caller after 0, if wanted);

extern "C" fn end_mark(caller: Caller<'_>) {
    thread::observe(|active| active.close_region(caller.pc()));
}
export!("__atomsan_end" => end_mark, caller after 0, if wanted);
