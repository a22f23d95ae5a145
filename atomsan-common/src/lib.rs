//! What more than one part of atomsan must agree on: the records that cross from the kernel and
//! from the runtime, and the model of synchronisation.

#![no_std]

#[cfg(feature = "user")]
pub mod channel;
#[cfg(feature = "user")]
pub mod model;
pub mod probe;
