//! The probed calls that one thread is inside, and the evidence that one has ended.
//!
//! A frame is known by its *slot*, the place of its return address. Most end at a probed `ret`, a
//! landing pad or a `longjmp`. After a tail call into unprobed code the end is not seen; but it
//! matters only at the thread's next event, whose stack tells whether the frame is still there.

use atomsan_engine::Location;

use super::code::{Callee, Code};
use crate::tracer::plan::Purpose;
use crate::tracer::stack::{Call, FrameLookup, StackId, find_frame};

#[derive(Clone, Copy, Debug)]
pub struct ProbedFrame {
    pub purpose: Purpose,
    pub slot: u64,
    pub return_address: Option<u64>,
    /// The probe that saw it start.
    pub entry: u64,
    /// Its argument, or for a join the thread that this names.
    pub object: u64,
    pub location: Location,
    pub liveness: Liveness,
}

/// How the tracer knows whether a frame is still on the stack.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Liveness {
    /// A probe will see its end.
    Tracked,
    /// It passed the jump at `from`, with this stack.
    TailCalled {
        from: u64,
        callee: Callee,
        stack: StackId,
    },
    /// It may end unseen, so it lasts only while stacks show it.
    Untracked,
}

/// Where a thread is.
#[derive(Clone, Copy)]
pub struct Position<'a> {
    pub ip: u64,
    pub sp: u64,
    pub stack: &'a [Call],
}

#[derive(Default)]
pub struct ProbedFrames {
    /// Outermost first. Frames that tail-called one another share a slot.
    open: Vec<ProbedFrame>,
    /// How many of them hide what happens inside.
    hiding: usize,
}

fn hides(frame: &ProbedFrame) -> bool {
    matches!(
        frame.purpose,
        Purpose::Ignored | Purpose::CustomLock(_) | Purpose::CustomUnlock
    )
}

impl ProbedFrames {
    pub fn is_hidden(&self) -> bool {
        self.hiding > 0
    }

    /// Whether this is no new call, but a loop back to the entry or a jump to the `.part`.
    pub fn is_open(&self, frame: &ProbedFrame) -> bool {
        self.at(frame.slot).iter().any(|open| {
            open.purpose == frame.purpose
                && (open.entry == frame.entry || matches!(frame.purpose, Purpose::Transaction(_)))
        })
    }

    pub fn push(&mut self, frame: ProbedFrame) {
        self.hiding += usize::from(hides(&frame));
        self.open.push(frame);
    }

    /// Removes the innermost frame if its slot is no higher than `slot`.
    pub fn pop_through(&mut self, slot: u64) -> Option<ProbedFrame> {
        let frame = self.open.pop_if(|frame| frame.slot <= slot)?;
        self.hiding -= usize::from(hides(&frame));
        Some(frame)
    }

    pub fn has(&self, slot: u64) -> bool {
        self.open.iter().any(|frame| frame.slot == slot)
    }

    /// Whether there is a frame at `slot` whose end will be seen.
    pub fn is_tracked(&self, slot: u64) -> bool {
        let mut frames = self.open.iter();
        frames.any(|frame| frame.slot == slot && frame.liveness == Liveness::Tracked)
    }

    /// Whether the innermost frame is at `slot` and has jumped to the function now running there.
    pub fn has_tail_called(&self, slot: u64) -> bool {
        self.at(slot)
            .last()
            .is_some_and(|frame| matches!(frame.liveness, Liveness::TailCalled { .. }))
    }

    pub fn tail_call(&mut self, slot: u64, liveness: impl FnOnce() -> Liveness) {
        let first = self.open.len() - self.at(slot).len();
        if first < self.open.len() {
            let liveness = liveness();
            self.open[first..]
                .iter_mut()
                .for_each(|frame| frame.liveness = liveness);
        }
    }

    /// Whether the frame at `slot` made a tail call under other callers than those of `now`.
    pub fn has_other_callers(&self, slot: u64, now: StackId) -> bool {
        let differs =
            |liveness| matches!(liveness, Liveness::TailCalled { stack, .. } if stack != now);
        self.open
            .iter()
            .any(|frame| frame.slot == slot && differs(frame.liveness))
    }

    pub fn untrack(&mut self) {
        self.open
            .iter_mut()
            .for_each(|frame| frame.liveness = Liveness::Untracked);
    }

    /// The innermost frames, if they are at `slot`.
    pub fn at(&self, slot: u64) -> &[ProbedFrame] {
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
            Some(offset) => find_frame(now.stack, offset),
            None => FrameLookup::Absent,
        };
        let lives = match (seen, innermost.liveness) {
            (FrameLookup::Absent, _) | (FrameLookup::Unknown, Liveness::Untracked) => false,
            (FrameLookup::Unknown, Liveness::Tracked) => true,
            // The probe has checked the outermost call's return address, and its callers'.
            (FrameLookup::Unknown, Liveness::TailCalled { callee, .. }) => !callee.system,
            (FrameLookup::Found { pc, return_address }, _) => {
                let callers = return_address.zip(innermost.return_address);
                callers.is_none_or(|(now, then)| now == then)
                    && self.is_same_call(innermost, pc, now, code)
            }
        };
        (!lives).then_some(innermost.slot)
    }

    /// Whether the frame now at `pc` is still `frame`, or a later call from the same place.
    fn is_same_call(&self, frame: &ProbedFrame, pc: u64, now: Position, code: &mut Code) -> bool {
        let sharing = self.at(frame.slot);
        let entered_again = now.sp == frame.slot && sharing.iter().any(|it| it.entry == now.ip);
        match frame.liveness {
            Liveness::Tracked => true,
            _ if entered_again => false,
            Liveness::Untracked => true,
            Liveness::TailCalled { from, callee, .. } => {
                // A direct call to a probed function cannot be made again unseen.
                let called = frame.return_address.and_then(|it| code.call_target(it));
                called.is_some_and(|it| code.same_function(it, sharing[0].entry))
                    || code.same_function(pc, from)
                    || callee.address.is_some_and(|it| code.same_function(pc, it))
            }
        }
    }
}
