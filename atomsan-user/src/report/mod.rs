//! From violations to what the user reads.
