//! The checker that runs inside a program built with `-fsanitize=thread`.
//!
//! Each module imports only those listed before it, which a test checks.
//!
//! | module | its job |
//! |---|---|
//! | `arch` | x86-64, and glibc's layouts on it |
//! | `sys` | the kernel: memory, locks, signal masks, time |
//! | `enabled` | the two words that say whether anything is being checked |
//! | `export` | defines the symbols that the program calls |
//! | `host` | talks to the `atomsan` command, which knows symbols, configs and reports |
//! | `scheduler` | for `--provoke`: which paused thread goes next |
//! | `session` | all that threads share: for the process, and for one period of checking |
//! | `thread` | one thread's state, and the guard under which the runtime changes it |
//! | `access` | takes accesses and lock operations through shadow memory into the graph |
//! | `scope` | what entering and leaving a function does to the thread's transaction |
//! | `delay` | for `--provoke`: where a thread pauses |
//! | `plain` | takes the plain loads and stores that a hook leaves to the slow path |
//! | `lifecycle` | threads and processes starting and ending |
//! | `intercept` | the functions of libc that the runtime stands in front of |
//! | `abi` | the functions that compilers call |
//!
//! It is `no_std` and has its own heap and locks, because it runs inside `malloc`, inside signal
//! handlers and before `main`, and is linked into Rust programs that have a `std` of their own.
//! Hooks hold nothing that needs dropping while they call the program or a function that can be
//! cancelled, so exceptions, `longjmp` and thread cancellation may pass through them.

#![no_std]
// Tests export no symbols, or they would intercept the test harness.
#![cfg_attr(test, allow(dead_code, unused_imports, unused_macros))]

extern crate alloc;

#[macro_use]
mod export;

mod abi;
mod access;
mod arch;
mod delay;
mod enabled;
mod host;
mod intercept;
mod lifecycle;
mod plain;
mod scheduler;
mod scope;
mod session;
mod sys;
mod thread;
