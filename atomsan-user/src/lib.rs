//! The `atomsan` command line. It is a library so that benchmarks and fuzzers can reach its parts.

pub mod checker;
pub mod cli;
pub mod commands;
pub mod config;
pub mod infer;
pub mod names;
pub mod process;
pub mod report;
pub mod runtime;
pub mod symbols;
pub mod toolchain;
pub mod trace;
pub mod tracer;
