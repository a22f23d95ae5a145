//! The shared memory between an instrumented process and the command line.
