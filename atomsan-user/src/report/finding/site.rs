//! One event of a finding, and its call stack.

use atomsan_engine::{Action, Kind};
use serde::{Deserialize, Serialize};

use crate::names::{Frame, Names, Object, TASK_PREFIX, async_fn_of};
use crate::symbols::is_library_frame;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Site {
    pub event: Option<u64>,
    pub thread: String,
    #[serde(with = "KindName")]
    pub op: Kind,
    /// The variable or lock, or the other thread of a fork or join.
    pub object: Option<String>,
    /// Whether `object` is an address, which differs from run to run.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub anonymous: bool,
    pub transaction: Option<String>,
    /// Tells one run of `transaction` from the thread's others.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub transaction_id: Option<u64>,
    /// Innermost frame first.
    pub stack: Vec<StackFrame>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub allocated_at: Vec<StackFrame>,
}

/// How the JSON format spells each [`Kind`].
#[derive(Serialize, Deserialize)]
#[serde(remote = "Kind", rename_all = "snake_case")]
enum KindName {
    Read,
    Write,
    Acquire,
    Release,
    AcquireShared,
    ReleaseShared,
    Fork,
    Join,
    Begin,
    End,
    Split,
    Exit,
    Forget,
    Other,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct StackFrame {
    pub function: Option<String>,
    pub file: Option<String>,
    pub line: Option<u32>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub address: Option<String>,
    /// The text of that line.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub source: Option<String>,
}

pub(super) fn frames(frames: Vec<Frame>) -> Vec<StackFrame> {
    frames.into_iter().map(StackFrame::from).collect()
}

impl Site {
    pub(super) fn new(site: &atomsan_engine::Site, names: &mut dyn Names) -> Self {
        let object = match site.action {
            Action::Read(id)
            | Action::Write(id)
            | Action::Acquire(id)
            | Action::Release(id)
            | Action::AcquireShared(id)
            | Action::ReleaseShared(id) => Some(names.object(id, site.location)),
            Action::Fork(thread) | Action::Join(thread) => Some(Object {
                name: names.thread(thread),
                ..Object::default()
            }),
            Action::Begin | Action::End | Action::Exit | Action::Other => None,
        };

        Self {
            event: site.event,
            thread: names.thread(site.thread),
            op: site.action.parts().0,
            object: object.as_ref().map(|object| object.name.clone()),
            anonymous: object.as_ref().is_some_and(|object| !object.stable),
            transaction: site.transaction.map(|run| names.transaction(run.label)),
            transaction_id: site.transaction.map(|run| run.begin),
            stack: frames(names.stack(site.location)),
            allocated_at: frames(object.map(|object| object.allocated_at).unwrap_or_default()),
        }
    }

    /// The stack from the user's own innermost frame outwards.
    pub fn own_stack(&self) -> &[StackFrame] {
        StackFrame::own(&self.stack)
    }

    pub fn is_in_task(&self) -> bool {
        self.thread.starts_with(TASK_PREFIX)
    }

    /// The user's functions on the stack, innermost first, by the names that their transactions have.
    pub fn own_functions(&self) -> impl Iterator<Item = (&str, &StackFrame)> {
        let is_on_stack = |name: &str| {
            self.stack
                .iter()
                .any(|it| it.function.as_deref() == Some(name))
        };
        // A closure is mostly called by the function that it is in, but a future never is.
        let owner = move |name| {
            let may_be_body = self.is_in_task() && self.transaction.as_deref() != Some(name);
            async_fn_of(name).filter(|owner| may_be_body && !is_on_stack(owner))
        };
        let frames = self.own_stack().iter().filter(|frame| !frame.is_library());
        frames.filter_map(move |frame| {
            let name = frame.function.as_deref()?;
            Some((owner(name).unwrap_or(name), frame))
        })
    }

    /// The frame that a report shows first.
    pub fn headline(&self) -> Option<&StackFrame> {
        self.own_stack().first()
    }

    /// The transaction's own frame, where the stack reaches it.
    pub fn transaction_frame(&self) -> Option<&StackFrame> {
        self.transaction.as_ref()?;
        self.own_stack()
            .iter()
            .find(|frame| frame.function == self.transaction)
    }

    /// Whether both events are in one run of one transaction.
    pub fn shares_transaction(&self, other: &Self) -> bool {
        let same_run = self.thread == other.thread && self.transaction_id == other.transaction_id;
        same_run && self.transaction.is_some() && other.transaction.is_some()
    }

    /// The object's name, if it will be the same in another run.
    pub fn stable_object(&self) -> Option<&str> {
        self.object.as_deref().filter(|_| !self.anonymous)
    }
}

impl StackFrame {
    /// Skips the standard library's frames, unless there are no others.
    pub fn own(stack: &[Self]) -> &[Self] {
        &stack[stack
            .iter()
            .position(|frame| !frame.is_library())
            .unwrap_or(0)..]
    }

    pub fn is_library(&self) -> bool {
        is_library_frame(
            self.function.as_deref(),
            self.file.as_deref(),
            self.address.as_deref(),
        )
    }
}

impl From<Frame> for StackFrame {
    fn from(
        Frame {
            function,
            file,
            line,
            address,
        }: Frame,
    ) -> Self {
        Self {
            function,
            file,
            line,
            address,
            source: None,
        }
    }
}
