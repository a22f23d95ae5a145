//! What the user says is atomic.
