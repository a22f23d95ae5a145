//! The checker that runs inside a program built with `-fsanitize=thread`.
//!
//! | module | its job |
//! |---|---|
//! | `abi`, `intercept` | the symbols that the program calls: the compiler's and libc's |
//! | `thread` | each thread's call stack, transaction and stamps |
//! | `check` | turns accesses into conflicts for the engine's concurrent graph |
//! | `shadow` | who touched each byte last |
//! | `process`, `session` | state that lasts for the process, and for one spell of checking |
//! | `host` | talks to the `atomsan` command, which knows symbols, configs and reports |
//! | `provoke` | delays threads to bring rare interleavings about |
//!
//! It is `no_std` and has its own heap and locks, because it runs inside `malloc`, inside signal
//! handlers and before `main`, and is linked into Rust programs that have a `std` of their own.
//! Hooks hold nothing that needs dropping while they call the program or a function that can be
//! cancelled, so exceptions, `longjmp` and thread cancellation may pass through them.

#![no_std]
// Tests export no symbols, or they would intercept the test harness.
#![cfg_attr(test, allow(dead_code, unused_imports))]

extern crate alloc;

#[macro_use]
mod arch;

mod abi;
mod check;
mod heap_blocks;
mod host;
mod intercept;
mod locations;
mod process;
mod provoke;
mod roles;
mod session;
mod shadow;
mod sys;
mod thread;
