//! Locks that are a library's own, which the program neither sees nor relies on.

use std::ops::Range;

use atomsan_common::model::Meaning;

use super::ProcessState;
use super::thread::CurrentThread;
use crate::tracer::image::Hit;
use crate::tracer::plan::Step;
use crate::tracer::stack::StackId;

/// How many of an allocator's locks to remember for a thread. A failed try-lock leaves one behind.
const MAX_HELD: usize = 16;

fn any_contains(ranges: &[Range<u64>], address: u64) -> bool {
    ranges.iter().any(|range| range.contains(&address))
}

impl CurrentThread<'_> {
    pub fn is_private(&mut self, hit: &Hit, step: &Step) -> bool {
        if matches!(
            step.meaning(),
            None | Some(Meaning::Spawn(_) | Meaning::Join)
        ) {
            return false;
        }
        let lock = hit.header.value;
        if any_contains(&self.process.image.private, lock) {
            return true;
        }
        let allocating = self.process.is_allocating(hit.stack);
        let held = &mut self.thread.allocator_locks;
        let known = held.iter().position(|&it| it == lock);
        let known = known.map(|index| held.remove(index)).is_some();
        if allocating && step.asks_for_lock() {
            held.insert(0, lock);
            held.truncate(MAX_HELD);
        }
        // An unlock that is a tail call has nothing of the allocator left on its stack.
        allocating
            || known
                && matches!(
                    step,
                    Step::Call(Meaning::Unlock(_) | Meaning::ReadWriteUnlock)
                )
    }
}

impl ProcessState {
    fn is_allocating(&mut self, stack: StackId) -> bool {
        let allocator = &self.image.allocator;
        if allocator.interface.is_empty() {
            return false;
        }
        let callers = self.naming.stacks[stack as usize]
            .get(1..)
            .unwrap_or_default();
        let code = &mut self.naming.code;
        let is_interface = |pc| any_contains(&allocator.interface, pc);
        *self.allocating.entry(stack).or_insert_with(|| {
            // After a tail call, only the instruction that called it shows `malloc`.
            let mut calls = callers.iter().map(|call| call.pc);
            callers
                .first()
                .is_some_and(|it| any_contains(&allocator.libraries, it.pc))
                || calls.any(|pc| {
                    is_interface(pc - 1) || code.call_target(pc).is_some_and(is_interface)
                })
        })
    }
}
