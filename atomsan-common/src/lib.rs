//! Plain records that cross a boundary, so both sides compile against one definition.

#![no_std]

pub mod channel;
pub mod probe;
