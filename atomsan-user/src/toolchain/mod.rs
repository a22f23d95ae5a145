//! Building programs against the runtime.
