//! What the engine's opaque identifiers mean. Each source of events implements [`Names`].

use atomsan_engine::{Label, Location, ObjectId, ThreadId};
use serde::{Deserialize, Serialize};

/// The name of every transaction that its source gives none.
pub const UNNAMED: &str = "(unnamed)";
/// What the name of a task has before its number.
pub const TASK_PREFIX: &str = "task ";

/// The `async fn` of which a function with this name would be the body. Its transactions have the
/// former name, and its frames the latter.
pub fn async_fn_of(body: &str) -> Option<&str> {
    body.strip_suffix("::{closure#0}")
}

/// One frame of a call stack. An inlined call is a frame of its own.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Frame {
    /// Demangled, without a parameter list.
    pub function: Option<String>,
    pub file: Option<String>,
    pub line: Option<u32>,
    /// `libfoo.so+0x1a2b`, or a trace's own location text: what is left without debug information.
    pub address: Option<String>,
}

/// A variable or a lock, as the user knows it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Object {
    /// `account.lock`, `table+0x40`, or an address.
    pub name: String,
    /// Whether `name` is the same in the next run, which an address is not.
    pub stable: bool,
    /// Where a heap object was allocated, innermost frame first.
    pub allocated_at: Vec<Frame>,
}

/// The process that a finding comes from.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Process {
    pub pid: u32,
    /// Its arguments, quoted as for a shell.
    pub command: String,
    /// The test that it was running, under ctest or Cargo.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub test: Option<String>,
}

/// What is known of a thread or a task besides its number.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ThreadDetails {
    /// The name that the program gave it.
    pub name: Option<String>,
    /// Innermost frame first.
    pub created_at: Vec<Frame>,
}

/// Turns identifiers into text. Asked only for new violations and new entries of a recording.
pub trait Names {
    /// `T1`, or the name that a trace gives the thread.
    fn thread(&mut self, thread: ThreadId) -> String;
    /// `location` is where the object was touched, for sources whose addresses get reused.
    fn object(&mut self, object: ObjectId, location: Location) -> Object;
    /// Whether the object is known to last as long as the process. Cheap enough to ask of many.
    fn is_global(&mut self, _: ObjectId) -> bool {
        false
    }

    fn transaction(&mut self, label: Label) -> String;
    /// Innermost frame first; empty when the location is unknown.
    fn stack(&mut self, location: Location) -> Vec<Frame>;

    fn process(&mut self) -> Option<Process> {
        None
    }

    fn thread_details(&mut self, _: ThreadId) -> ThreadDetails {
        ThreadDetails::default()
    }

    /// Where the task was suspended when another got in, in its latest violation.
    fn suspension(&mut self, _: ThreadId) -> Vec<Frame> {
        Vec::new()
    }
}
