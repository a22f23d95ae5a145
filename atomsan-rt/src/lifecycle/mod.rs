//! The starts and ends of threads and processes.

pub mod process;
pub mod threads;
