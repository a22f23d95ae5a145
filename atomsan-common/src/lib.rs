//! Plain records that cross a boundary, so both sides compile against one definition.

#![no_std]

#[cfg(feature = "channel")]
pub mod channel;
pub mod probe;
