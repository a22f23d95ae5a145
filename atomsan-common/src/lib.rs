//! Plain records that cross a boundary, so both sides compile against one definition.

#![no_std]

#[cfg(not(target_arch = "bpf"))]
pub mod channel;
pub mod probe;
