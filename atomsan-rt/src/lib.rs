//! The in-process checker.
