//! The command line's side of an instrumented process.
//!
//! There are three ways to connect to one: [`Host`] for the descendants of `atomsan run`, [`attach`] for
//! a dormant one, and [`serve`] for one started with `ATOMSAN_OPTIONS`. From then on all are the
//! same `Connection`, which speaks the protocol of [`atomsan_common::channel`].

mod attach;

mod connection;
mod context;
mod direct;
mod hooks;
mod host;
mod layout;
mod libtsan;
mod markers;
mod memory;
mod names;
mod options;
mod plan;
mod provoking;
mod scratch;
mod socket;
mod threads;
mod totals;
mod translate;
mod unhooked;
mod violations;

pub use attach::{Attached, attach};
pub use context::History;
pub use direct::serve;
pub use host::{Host, why_unreachable};
pub use provoking::Pause;
