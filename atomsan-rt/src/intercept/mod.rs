//! libc functions that the runtime stands in front of. Each calls the next definition.
//!
//! They are `unsafe` for one reason throughout: the program's arguments go on to libc unchanged,
//! and the program answers for them as it would without us.

#[macro_use]
mod real;

mod jumps;
pub mod locks;
pub mod memory;
pub mod process;
pub mod signals;
mod strings;
mod threads;
mod waits;

/// Run once, before `main`.
pub fn install() {
    real::resolve_all();
    crate::thread::create_exit_key();
    process::install();
}
