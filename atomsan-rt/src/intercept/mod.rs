//! libc functions that the runtime stands in front of. Each calls the next definition.
//!
//! They are `unsafe` for one reason throughout: the program's arguments go on to libc unchanged,
//! and the program answers for them as it would without us.

#[macro_use]
mod real;

pub mod calls;
mod cancel;
pub mod jumps;
pub mod memory;
mod mlock;
mod once;
pub mod process;
pub mod signals;
mod strings;

type Pointer = *mut core::ffi::c_void;

/// Run once, before `main`.
pub fn install() {
    real::resolve_all();
    memory::install();
    process::install();
}
