//! The probed calls that one thread is inside, and the evidence that one has ended.
//!
//! A frame is known by its *slot*, the place of its return address. Most end at a probed `ret`, a
//! landing pad or a `longjmp`. After a tail call into unprobed code the end is not seen; but it
//! matters only at the thread's next event, whose stack tells whether the frame is still there.

use atomsan_engine::Location;

use super::code::{Callee, Code};
use crate::tracer::plan::Purpose;
use crate::tracer::stack::{Call, Sighting, StackId, sight};

#[derive(Clone, Copy, Debug)]
pub struct Frame {
    pub purpose: Purpose,
    pub slot: u64,
    pub return_address: Option<u64>,
    /// The probe that saw it start.
    pub entry: u64,
    /// Its argument, or for a join the thread that this names.
    pub object: u64,
    pub location: Location,
    pub fate: Fate,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    /// Its end will be seen.
    Running,
    /// It passed the jump at `from`, with this stack.
    TailCalled {
        from: u64,
        callee: Callee,
        stack: StackId,
    },
    /// It may end unseen, so it lasts only while stacks show it.
    Doubtful,
}

/// Where a thread is.
#[derive(Clone, Copy)]
pub struct Position<'a> {
    pub ip: u64,
    pub sp: u64,
    pub stack: &'a [Call],
}

#[derive(Default)]
pub struct Frames {
    /// Outermost first. Frames that tail-called one another share a slot.
    open: Vec<Frame>,
    /// How many of them hide what happens inside.
    hiding: usize,
}

fn hides(frame: &Frame) -> bool {
    matches!(
        frame.purpose,
        Purpose::Ignored | Purpose::CustomLock | Purpose::CustomUnlock
    )
}

impl Frames {
    pub fn is_hidden(&self) -> bool {
        self.hiding > 0
    }

    /// Whether this is no new call, but a loop back to the entry or a jump to the `.part`.
    pub fn is_open(&self, frame: &Frame) -> bool {
        self.at(frame.slot).iter().any(|open| {
            open.purpose == frame.purpose
                && (open.entry == frame.entry || matches!(frame.purpose, Purpose::Transaction(_)))
        })
    }

    pub fn push(&mut self, frame: Frame) {
        self.hiding += usize::from(hides(&frame));
        self.open.push(frame);
    }

    /// Removes the innermost frame if its slot is no higher than `slot`.
    pub fn pop_through(&mut self, slot: u64) -> Option<Frame> {
        let frame = self.open.pop_if(|frame| frame.slot <= slot)?;
        self.hiding -= usize::from(hides(&frame));
        Some(frame)
    }

    pub fn has(&self, slot: u64) -> bool {
        self.open.iter().any(|frame| frame.slot == slot)
    }

    /// Whether there is a frame at `slot` whose end will be seen.
    pub fn is_running(&self, slot: u64) -> bool {
        let mut frames = self.open.iter();
        frames.any(|frame| frame.slot == slot && frame.fate == Fate::Running)
    }

    /// Whether the innermost frame is at `slot` and has jumped to the function now running there.
    pub fn has_tail_called(&self, slot: u64) -> bool {
        self.at(slot)
            .last()
            .is_some_and(|frame| matches!(frame.fate, Fate::TailCalled { .. }))
    }

    pub fn tail_call(&mut self, slot: u64, fate: impl FnOnce() -> Fate) {
        let first = self.open.len() - self.at(slot).len();
        if first < self.open.len() {
            let fate = fate();
            self.open[first..]
                .iter_mut()
                .for_each(|frame| frame.fate = fate);
        }
    }

    /// Whether the frame at `slot` made a tail call under other callers than those of `now`.
    pub fn has_other_callers(&self, slot: u64, now: StackId) -> bool {
        let differs = |fate| matches!(fate, Fate::TailCalled { stack, .. } if stack != now);
        self.open
            .iter()
            .any(|frame| frame.slot == slot && differs(frame.fate))
    }

    pub fn doubt(&mut self) {
        self.open
            .iter_mut()
            .for_each(|frame| frame.fate = Fate::Doubtful);
    }

    /// The innermost frames, if they are at `slot`.
    pub fn at(&self, slot: u64) -> &[Frame] {
        let count = self
            .open
            .iter()
            .rev()
            .take_while(|frame| frame.slot == slot)
            .count();
        &self.open[self.open.len() - count..]
    }

    /// The slot of the innermost frame, if that frame has ended.
    pub fn ended(&self, now: Position, code: &mut Code) -> Option<u64> {
        let innermost = self.open.last()?;
        let seen = match innermost.slot.checked_sub(now.sp) {
            Some(offset) => sight(now.stack, offset),
            None => Sighting::Absent,
        };
        let lives = match (seen, innermost.fate) {
            (Sighting::Absent, _) | (Sighting::Unknown, Fate::Doubtful) => false,
            (Sighting::Unknown, Fate::Running) => true,
            // The probe has checked the outermost call's return address, and its callers'.
            (Sighting::Unknown, Fate::TailCalled { callee, .. }) => !callee.system,
            (Sighting::Found { pc, return_address }, _) => {
                let callers = return_address.zip(innermost.return_address);
                callers.is_none_or(|(now, then)| now == then)
                    && self.is_same_call(innermost, pc, now, code)
            }
        };
        (!lives).then_some(innermost.slot)
    }

    /// Whether the frame now at `pc` is still `frame`, or a later call from the same place.
    fn is_same_call(&self, frame: &Frame, pc: u64, now: Position, code: &mut Code) -> bool {
        let sharing = self.at(frame.slot);
        let entered_again = now.sp == frame.slot && sharing.iter().any(|it| it.entry == now.ip);
        match frame.fate {
            Fate::Running => true,
            _ if entered_again => false,
            Fate::Doubtful => true,
            Fate::TailCalled { from, callee, .. } => {
                // A direct call to a probed function cannot be made again unseen.
                let called = frame.return_address.and_then(|it| code.call_target(it));
                called.is_some_and(|it| code.same_function(it, sharing[0].entry))
                    || code.same_function(pc, from)
                    || callee.address.is_some_and(|it| code.same_function(pc, it))
            }
        }
    }
}
