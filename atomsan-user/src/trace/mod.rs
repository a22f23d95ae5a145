//! Trace files and recordings.
