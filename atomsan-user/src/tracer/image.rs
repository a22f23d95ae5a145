//! What the tracer's threads tell each other.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};

use atomsan_common::probe::Header;

use super::plan::{Allocator, Plan};
use super::stack::{Call, StackId};
use crate::symbols::AddressSpace;

/// One executable in one process: it ends at `exec` or exit. Never reused.
pub type ImageId = u32;

/// An image as it is now. Each change makes a new one.
#[derive(Clone, Debug, Default)]
pub struct Image {
    pub id: ImageId,
    /// How often the probes had to be placed afresh, with events unseen in between.
    pub restarts: u32,
    pub space: AddressSpace,
    pub gates: Vec<(u32, Arc<Plan>)>,
    /// The addresses in the debug registers.
    pub watches: Vec<Range<u64>>,
    /// The addresses of [`Plan::ignored`], [`Plan::private`] and each [`Plan::allocator`].
    pub ignored: Vec<Range<u64>>,
    pub private: Vec<Range<u64>>,
    pub allocator: Allocator,
    pub usage: Arc<Usage>,
}

/// What the pipeline has seen of one image that the supervisor needs to know.
#[derive(Debug, Default)]
pub struct Usage {
    /// The hits on `free` since the supervisor last polled.
    pub frees: AtomicU64,
    pub forked: AtomicBool,
    /// Whether a hit was dropped because its module was not known to be at that address.
    pub moved: AtomicBool,
}

/// What the drain tells the supervisor: the hits of hooks, which are no events, and how many others.
#[derive(Debug, Default)]
pub struct Hooks {
    /// Two for each load or unload of libraries that the process was not stopped for.
    pub loader_hits: AtomicU64,
    /// The gate of the hook on `_exit`, which only an attached process has, or 0.
    pub exit_gate: AtomicU32,
    pub called_exit: AtomicBool,
    pub emulated_hits: AtomicU64,
    /// Watchpoints count among these, since they cost about as much.
    pub stepped_hits: AtomicU64,
}

/// A record whose stack has been unwound.
#[derive(Clone, Copy, Debug)]
pub struct Hit {
    pub header: Header,
    pub image: ImageId,
    pub stack: StackId,
}

/// What the engine's thread receives, in order.
#[derive(Debug)]
pub enum Message {
    Hit(Hit),
    /// The next stack of an image, before any hit that has it.
    Stack(ImageId, Box<[Call]>),
    /// Comes before any hit through a new gate.
    Changed(Arc<Image>),
    /// Comes after the image's last hit, with the count of lost records by then.
    Ended {
        image: ImageId,
        lost: u64,
    },
}
