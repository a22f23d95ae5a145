//! The life of memory. Freeing a block writes all of it, so a use after another thread's free is a
//! conflict. Allocating it again forgets its past, so reuse is none.

use atomsan_engine::Kind;
use atomsan_shadow::{SPAN, spans};

use super::{Event, check, conclude};
use crate::arch::Caller;
use crate::thread::{RuntimeGuard, frame_flag};

/// What was done to these bytes so far conflicts with nothing from now on.
pub fn forget(guard: &mut RuntimeGuard<'_>, start: u64, len: u64) {
    clear(guard, start, len, 0);
}

#[inline(always)]
fn clear(guard: &mut RuntimeGuard<'_>, start: u64, len: u64, allocated_at: u32) {
    check(guard, &Event::on_heap(Kind::Forget, start, len, None)).clear();
    guard.log(Kind::Forget, start, len, allocated_at);
}

/// The block at `start` now has `len` bytes, of which the first `kept` are as they were.
#[inline]
pub fn allocated(
    guard: &mut RuntimeGuard<'_>,
    start: u64,
    kept: u64,
    len: u64,
    caller: Caller<'_>,
) {
    let location = guard.locate_stack(Kind::Forget, caller);
    clear(guard, start + kept, len - kept, location);
    guard.session().heap.add(start, len, location);
}

/// The block at `start` is about to be freed or resized. `len` is its size if the allocator tells.
/// Returns the size that was used.
pub fn freeing(
    guard: &mut RuntimeGuard<'_>,
    start: u64,
    len: Option<u64>,
    caller: Caller<'_>,
) -> u64 {
    let known = guard.session().heap.remove(start);
    let len = len.or(known).unwrap_or(0);
    guard.thread.shared.count_event();
    let event = Event::on_heap(Kind::Write, start, len, Some(caller));
    if guard.state.needs_contexts() {
        super::library::move_to(guard, caller, 0, false);
    }
    if !event.counts_as_data(guard) {
        return len;
    }
    // Past its first span, a large block gets records only where shadow memory exists already.
    // Otherwise freeing a gigabyte inside a transaction would take more than another.
    for span in spans(start, len) {
        if span.0 - start < SPAN || guard.session().shadow.has_chunk(span.0) {
            let mut part = check(guard, &event);
            (part.access.start, part.access.len) = span;
            part.run();
        }
    }
    // The last owner of a `shared_ptr` frees what the others have used, which is no fault of its own.
    if guard.state.violation.is_some() && is_called_by_library(guard) {
        guard.state.violation = None;
    } else {
        conclude(guard, &event);
    }
    len
}

/// Whether the open transaction has called into a library, and has yet to return.
fn is_called_by_library(guard: &RuntimeGuard<'_>) -> bool {
    let mut frames = guard
        .thread
        .frames
        .iter()
        .take_while(|frame| !frame.has(frame_flag::SCOPE));
    frames.any(|frame| frame.has(frame_flag::LIBRARY))
}
