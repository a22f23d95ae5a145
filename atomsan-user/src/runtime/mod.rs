//! The command line's side of an instrumented process.
