//! What each step of a probe does to its thread.

use std::sync::atomic::Ordering::Relaxed;

use atomsan_common::model::Meaning;
use atomsan_engine::{Label, Op};

use super::frames::Liveness;
use super::naming::View;
use super::thread::CurrentThread;
use crate::config::AccessKind;
use crate::tracer::image::Hit;
use crate::tracer::plan::{Probe, Purpose, Step};
use crate::tracer::x86::WORD;

impl CurrentThread<'_> {
    pub fn probe(&mut self, hit: &Hit, probe: &Probe, labels: &[Label]) {
        let header = &hit.header;
        let first = &probe.steps[0];
        let private = self.is_private(hit, first);
        // Asking again for the same lock says nothing of the first request: it may be spinning.
        let asks_again = matches!(first, Step::Call(Meaning::Lock(_)))
            && self
                .thread
                .requests
                .last()
                .is_some_and(|it| it.lock == header.value);
        if !asks_again {
            self.grant_requests();
        }
        self.distrust_other_stacks(hit);
        self.close_popped(hit);
        if private {
            return;
        }
        // The unwinder's frames are too deep to see past, and these steps emit nothing.
        if !matches!(
            first,
            Step::Land | Step::Untrack | Step::SwitchStack | Step::Return
        ) {
            self.close_ended(hit);
        }
        for step in &probe.steps {
            self.look_for_candidates(hit, step);
            self.step(step, hit, probe, labels);
        }
        self.distrust_other_stacks(hit);
        if first.asks_for_lock() {
            self.thread.last_lock = (hit.stack, header.sp);
        }
        if !self.process.image.watches.is_empty() {
            self.thread.previous = Some(*hit);
        }
    }

    fn step(&mut self, step: &Step, hit: &Hit, probe: &Probe, labels: &[Label]) {
        let (header, caller) = (&hit.header, View::Caller.of(hit.stack));
        let object = header.value;
        let own = if probe.frameless {
            caller
        } else {
            View::Probe.of(hit.stack)
        };
        match *step {
            Step::Enter(purpose) => {
                if matches!(purpose, Purpose::CustomLock(_) | Purpose::CustomUnlock) {
                    self.move_to(hit, false);
                }
                self.enter(purpose, hit, labels);
            }
            Step::Return => self.close_through(header.sp, Some((header.sp, header.value as i32))),
            Step::TailCall(ref target) => self.thread.frames.tail_call(header.sp, || {
                let seen = if probe.loads() {
                    header.detail
                } else {
                    header.value
                };
                let callee = self
                    .process
                    .naming
                    .code
                    .callee(header.ip, target.as_ref(), seen);
                Liveness::TailCalled {
                    from: header.ip,
                    callee,
                    stack: hit.stack,
                }
            }),
            Step::Begin(label) => {
                self.thread.regions += 1;
                self.begin(labels[label as usize], own);
            }
            Step::End if self.thread.regions == 0 => {}
            Step::End => {
                self.thread.regions -= 1;
                self.end(own);
            }
            Step::Call(meaning) => self.start_call(meaning, hit),
            Step::Access(AccessKind::Read) => self.touch(object, Op::Read, caller),
            Step::Access(AccessKind::Write) => self.touch(object, Op::Write, caller),

            Step::Fork => self.process.image.usage.forked.store(true, Relaxed),
            // A jump down the stack is a switch to another one.
            Step::Land if header.detail < header.sp => self.thread.frames.untrack(),
            Step::Land => self.close_through(header.detail - WORD, None),
            Step::SwitchStack => self.switch_stack(),
            Step::Synchronise => self.synchronise(hit),
            Step::Untrack => self.thread.frames.untrack(),
        }
    }
}
