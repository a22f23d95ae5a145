//! The shared memory between an instrumented process (the *runtime*) and `atomsan` (the *host*).
//!
//! Every instrumented process, and every child it forks, makes a memfd named [`MEMFD_NAME`] that
//! holds one zeroed [`Channel`]. What is written there outlives a crash of the process. The runtime
//! knows nothing of symbols or configs: the host hands it [`Ranges`] and gets addresses back.
//!
//! # The handshake
//! - With [`SOCKET_VARIABLE`] set, the runtime connects to that Unix stream socket, sends one byte
//!   with the memfd attached, and waits for one byte or the end of the stream.
//! - Otherwise, with [`OPTIONS_VARIABLE`] set, it does the same over a socket pair whose other end
//!   is the standard input of a new, orphaned `atomsan serve`. The binary is the one named by
//!   [`HOST_VARIABLE`], or else the one written after [`HOST_PATH_MARKER`], or else found on `PATH`.
//!   If that gives no session, the process exits with status 2 before `main`.
//! - Otherwise it lies dormant and keeps the memfd open, for a host to find in `/proc/PID/fd`.
//!
//! # A session
//! 1. The host checks [`Header::magic`], takes [`Header::host`], calls [`Ring::discard`], writes
//!    [`Settings`] and [`Ranges`], and calls [`Header::start`]. Then it sends its byte, if any.
//! 2. It reads each [`Message`] from the ring, and answers those that ask.
//! 3. It stores 0 in [`Header::session`], or dies, and the runtime goes back to sleep.
//!
//! Counters and labels carry on from one session to the next, so a host that attaches zeroes the
//! counters and numbers its labels from [`Header::next_label`]. An `exec` makes a new channel.

mod hooks;
mod locations;
mod message;
pub mod provoking;
mod ranges;
mod ring;

use core::sync::atomic::{AtomicU32, AtomicU64, Ordering};

pub use self::hooks::{Hook, Operand};
pub use self::locations::{LocationTable, Stack};
pub use self::message::{Message, ReportedEdge, ReportedEvent, Words};
pub use self::ranges::{Range, RangeTable, Ranges, role};
pub use self::ring::Ring;

/// "atomsan" and the version of this layout. Programs link the runtime statically, so a host
/// meets runtimes of other releases: a change that either side of an older release would
/// misread needs a new version.
pub const MAGIC: u64 = u64::from_be_bytes(*b"atomsan\x01");
/// Counts the changes to what a runtime sees. A host warns of a runtime with a lower one.
pub const REVISION: u32 = 2;
/// Set in the number of a thread that is a task: an `async fn`, a coroutine or a fiber.
pub const TASK: u32 = 1 << 31;

pub const MEMFD_NAME: &core::ffi::CStr = c"atomsan";
pub const SOCKET_VARIABLE: &core::ffi::CStr = c"ATOMSAN_SOCKET";
pub const OPTIONS_VARIABLE: &core::ffi::CStr = c"ATOMSAN_OPTIONS";
pub const HOST_VARIABLE: &core::ffi::CStr = c"ATOMSAN_BINARY";
/// Occurs once in the runtime's files, followed by [`HOST_PATH_CAPACITY`] zero bytes. Whoever
/// unpacks them writes the path of the `atomsan` binary there, leaving a zero at its end.
pub const HOST_PATH_MARKER: &[u8; 24] = b"<path of atomsan binary>";
pub const HOST_PATH_CAPACITY: usize = 4072;

/// Label 0 is a transaction that the host has no name for.
pub const MAX_LABELS: usize = 1 << 20;
pub const MAX_COUNTED_VIOLATIONS: usize = 1 << 16;
pub const PAUSE_SITES: usize = 1 << 13;

/// Made of atomics only, so all zeroes is valid and sharing it is safe. Most pages stay untouched.
#[repr(C)]
pub struct Channel {
    pub header: Header,
    pub settings: Settings,
    pub ring: Ring,
    pub ranges: Ranges,
    pub locations: LocationTable,
    pub labels: [LabelCounters; MAX_LABELS],
    /// How often each [`Message::Violation`] happened again after it was sent, by its `id`.
    pub repeats: [AtomicU64; MAX_COUNTED_VIOLATIONS],
    /// What pausing at each site has brought, in the runtime's own format. The host copies it from a
    /// finished run into the next run of the same executable, before the session starts.
    pub site_statistics: [AtomicU64; PAUSE_SITES],
}

#[repr(C, align(64))]
pub struct Header {
    /// Nonzero while checking is on, and different for each session.
    pub session: AtomicU32,
    last_session: AtomicU32,
    pub magic: AtomicU64,
    /// A robust, process-shared `pthread_mutex_t`, initialised by the runtime. A host thread holds
    /// it for the whole session: that keeps a second host out, and shows when the first has died.
    pub host: [AtomicU64; 5],
    /// For hosts only: the lowest label that no session has used, or 0 before the first.
    pub next_label: AtomicU32,
    /// Bits from [`note`].
    pub notes: AtomicU32,
    /// Brought up to date now and then, and when a thread or the process exits.
    pub events: AtomicU64,
    /// Events or violations that the runtime could not check or deliver.
    pub lost: AtomicU64,
    /// How many times provoking held a thread back.
    pub pauses: AtomicU64,
    /// The runtime's [`REVISION`].
    pub revision: AtomicU32,
}

impl Header {
    /// Switches checking on.
    pub fn start(&self) {
        let session = self.last_session.fetch_add(1, Ordering::Relaxed) + 1;
        self.session.store(session, Ordering::Release);
    }

    /// Whether a living thread holds [`Self::host`], whose first word is a robust futex.
    pub fn has_host(&self) -> bool {
        const OWNER: u64 = 0x3fff_ffff;
        self.host[0].load(Ordering::Acquire) & OWNER != 0
    }
}

/// Things that the user should hear about.
pub mod note {
    /// The runtime ran out of memory or of numbers for transactions, and stopped checking.
    pub const EXHAUSTED: u32 = 1;
    /// The table of code locations filled up, so some events have none.
    pub const LOCATIONS_FULL: u32 = 2;
    /// A transaction was on a stack, or in a task, that the runtime could not follow.
    pub const STACK_SWITCH: u32 = 4;
    /// The program defines `malloc` itself, so the runtime may not see heap memory being reused.
    pub const OWN_ALLOCATOR: u32 = 8;
    /// Revision 0 only: a thread allowed asynchronous cancellation, and was not checked meanwhile.
    pub const ASYNCHRONOUS_CANCEL: u32 = 16;
    /// From an earlier runtime, which needed AVX: the processor has none, so checking never started.
    pub const NO_AVX: u32 = 32;
    /// `membarrier` worked at first and then failed, so the runtime stopped checking.
    pub const NO_BARRIER: u32 = 64;
    /// So many open transactions were ordered after one another that some of that order was dropped.
    pub const CLOCKS_FULL: u32 = 1 << 16;
}

#[repr(C, align(64))]
pub struct Settings {
    /// Bits from [`flag`].
    pub flags: AtomicU32,
    /// How long the runtime waits for a living host before it counts a loss; 0 is for ever.
    pub patience_ms: AtomicU32,
    pub seed: AtomicU64,
    /// The one site at which [`flag::PROVOKE`] may pause a transaction, or 0 for any.
    pub only_site: AtomicU32,
}

pub mod flag {

    /// `--mode blame`.
    pub const BLAME: u32 = 1;
    pub const LOCK_CONFLICTS: u32 = 2;
    /// `waits = "split"`.
    pub const SPLIT_AT_WAITS: u32 = 4;
    /// Send every event. A lock then admits one thread at a time, so that the events have one order.
    pub const RECORD: u32 = 8;
    pub const PROVOKE: u32 = 16;
    /// After a violation, stop treating as atomic each function whose frame spans the cycle, and
    /// go on with those inside it. See [`super::LabelCounters::dropped`].
    pub const REFINE: u32 = 32;
    /// Each violation asks for an answer, so the host can halt the program on the spot.
    pub const ASK_ON_VIOLATION: u32 = 64;
    /// Send [`super::Message::Exiting`].
    pub const ASK_ON_EXIT: u32 = 128;
    /// Under [`RECORD`], plain loads and stores are checked but not sent.
    pub const OMIT_PLAIN_ACCESSES: u32 = 256;
    /// Plain loads and stores, ranges and the write that `free` stands for are no events.
    pub const SYNC_ONLY: u32 = 512;
    /// The host understands [`super::Message::Classify`] and [`super::Message::Thread`].
    pub const CLASSIFIES: u32 = 1 << 16;
    /// Send [`super::Message::Conflict`].
    pub const SEND_CONFLICTS: u32 = 1 << 30;
}

#[repr(C)]
pub struct LabelCounters {
    /// Times entered, nested or not. The first is counted at once, the rest as for `events`.
    pub runs: AtomicU64,
    /// Transactions that another thread conflicted with while they were open.
    pub overlapped: AtomicU64,
    /// The low byte is 0, or why refining has [`dropped`] it. The rest counts its violations.
    pub dropped: AtomicU64,
    /// While refining: where it returned to, the first time it ran inside no other candidate.
    pub root_caller: AtomicU64,
}

pub mod dropped {
    pub const BLAMED: u64 = 1;
    /// It was running when its thread waited on a condition or barrier, or joined a thread.
    pub const WAITS: u64 = 2;
}
