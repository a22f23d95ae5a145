//! What the start and the end of a probed call do to its thread.

use atomsan_common::model::Meaning;
use atomsan_engine::{Label, Location, ThreadId};

use super::frames::{Liveness, Position, ProbedFrame};
use super::naming::View;
use super::thread::CurrentThread;
use crate::names::Names;
use crate::tracer::image::Hit;
use crate::tracer::plan::Purpose;

/// Marks the object of a join as a [`ThreadId`] rather than a `pthread_t`.
const RESOLVED: u64 = 1 << 63;

impl CurrentThread<'_> {
    pub fn enter(&mut self, purpose: Purpose, hit: &Hit, labels: &[Label]) {
        let (header, location) = (&hit.header, View::Caller.of(hit.stack));
        let mut frame = ProbedFrame {
            purpose,
            slot: header.sp,
            return_address: self.process.naming.stacks[hit.stack as usize]
                .get(1)
                .map(|it| it.pc),
            entry: header.ip,
            object: header.value,
            location,
            liveness: Liveness::Tracked,
        };
        match purpose {
            Purpose::Transaction(label) => {
                frame.purpose = Purpose::Transaction(labels[label as usize].0)
            }
            // A new thread may have the same `pthread_t` by the time the join returns.
            Purpose::Call(Meaning::Join) => {
                let thread = self.process.handles.get(&frame.object);
                frame.object = thread.map_or(frame.object, |it| RESOLVED | u64::from(it.0));
            }
            _ => {}
        }
        if self.thread.frames.is_open(&frame) || self.is_left_out(frame.purpose, hit) {
            return;
        }
        match frame.purpose {
            Purpose::Transaction(label) => self.begin(Label(label), View::Probe.of(hit.stack)),
            Purpose::CustomUnlock => self.release_custom(frame.object, location),
            Purpose::Call(meaning) => self.start_call(meaning, hit),
            _ => {}
        }
        self.thread.frames.push(frame);
    }

    fn is_left_out(&mut self, purpose: Purpose, hit: &Hit) -> bool {
        let (Some(refinement), Purpose::Transaction(label)) = (&self.process.refinement, purpose)
        else {
            return false;
        };
        let naming = &mut self.process.naming;
        let starts_thread = naming.starts_thread(hit.stack);
        if starts_thread {
            refinement
                .left_out()
                .entry_points
                .insert(naming.transaction(Label(label)));
        }
        starts_thread
    }

    pub fn recheck(&mut self, hit: &Hit) {
        if self
            .thread
            .frames
            .has_other_callers(hit.header.sp, hit.stack)
        {
            self.grant_requests();
            self.close_through(hit.header.sp, None);
        }
    }

    pub fn close_popped(&mut self, hit: &Hit) {
        let slot = hit.header.popped;
        if slot != 0 && self.thread.frames.has(slot) && !self.is_on_signal_stack(hit, slot) {
            self.close_through(slot, None);
        }
    }

    pub fn close_ended(&mut self, hit: &Hit) {
        loop {
            let naming = &mut self.process.naming;
            let stack = &naming.stacks[hit.stack as usize];
            let now = Position {
                ip: hit.header.ip,
                sp: hit.header.sp,
                stack,
            };
            match self.thread.frames.ended(now, &mut naming.code) {
                Some(slot) if !self.is_on_signal_stack(hit, slot) => self.close_through(slot, None),
                _ => return,
            }
        }
    }

    /// A handler's own stack may lie above the frame at `slot`, which it has only interrupted.
    fn is_on_signal_stack(&mut self, hit: &Hit, slot: u64) -> bool {
        hit.header.sp > slot && self.thread.frames.is_tracked(slot) && self.is_in_handler(hit)
    }

    pub fn is_in_handler(&mut self, hit: &Hit) -> bool {
        let naming = &mut self.process.naming;
        let mut callers = naming.stacks[hit.stack as usize].iter().skip(1);
        callers.any(|call| naming.code.returns_from_signal(call.pc))
    }

    /// Ends the frames up to `slot`. `returned` is the slot and result of one that was seen to return.
    pub fn close_through(&mut self, slot: u64, returned: Option<(u64, i32)>) {
        while let Some(frame) = self.thread.frames.pop_through(slot) {
            let result = returned
                .filter(|&(slot, _)| slot == frame.slot)
                .map(|(_, result)| result);
            self.close(frame, result);
            // A frame that is further out and yet lower is on the stack that a signal interrupted.
            if frame.slot == slot && self.thread.frames.at(slot).is_empty() {
                return;
            }
        }
    }

    fn close(
        &mut self,
        ProbedFrame {
            purpose,
            object,
            location,
            liveness,
            ..
        }: ProbedFrame,
        result: Option<i32>,
    ) {
        let returned = result.is_some() || matches!(liveness, Liveness::TailCalled { .. });
        match (purpose, result) {
            (Purpose::Transaction(_), _) => self.end(Location::default()),
            (Purpose::CustomLock(kind), _) if returned => {
                self.acquire_custom(object, kind, location)
            }
            (Purpose::Call(Meaning::Join), Some(0)) => {
                let resolved = (object & RESOLVED != 0).then_some(ThreadId(object as u32));
                if let Some(child) = resolved.or_else(|| self.process.handles.remove(&object)) {
                    self.join(child, location);
                }
            }
            (Purpose::Call(meaning), Some(result)) => {
                self.end_call(meaning, object, result, location)
            }
            _ => {}
        }
    }
}
