//! The insides of the `atomsan` command. **This is not a library with a stable interface:** any
//! release may change it. The few public modules exist for `main`, the benchmarks and the fuzzers.
//!
//! Each module imports only those listed before it, which a test checks.
//!
//! | module | its job |
//! |---|---|
//! | `names` | what a source's identifiers mean |
//! | `files` | reading and replacing the user's files |
//! | `options` | the options that every checking command shares |
//! | `symbols` | ELF, DWARF and machine code |
//! | `process` | starting and following programs |
//! | `toolchain` | building programs against the runtime |
//! | `imports` | what a module may do, by the functions that it calls |
//! | `config` | what is atomic, and where that is in a program |
//! | `library` | what the functions of libraries are for |
//! | `report` | from violations to text, JSON, SARIF and HTML |
//! | `evidence` | how much speaks for a violation's being a bug |
//! | `trace` | trace files and recordings |
//! | `sink` | takes every source's events to the analyses |
//! | `runtime` | the host's side of an instrumented process |
//! | `tracer` | uprobes and watchpoints on an unmodified process |
//! | `runner` | runs a program under both |
//! | `infer` | finds which functions are atomic |
//! | `hunt` | ranks what the tracer finds with no atomic block named |
//! | `cli` | the command line's grammar |
//! | `commands` | one module for each subcommand |

#[doc(hidden)]
pub mod cli;
#[doc(hidden)]
pub mod commands;
mod config;
mod evidence;
mod files;
mod hunt;
mod imports;
mod infer;
mod library;
#[doc(hidden)]
pub mod names;
mod options;
mod process;
#[doc(hidden)]
pub mod report;
mod runner;
mod runtime;
mod sink;
mod symbols;
mod toolchain;
#[doc(hidden)]
pub mod trace;
mod tracer;
