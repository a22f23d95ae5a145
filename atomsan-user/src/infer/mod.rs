//! Finding which functions are atomic.
