//! Whether a hook was called from inside a library, by the shadow stack.

use core::cell::Cell;

use atomsan_common::model::{Code, Context, code_flag};

use atomsan_shadow::Platform;
use bytemuck::Zeroable;

use super::{RuntimeGuard, frame_flag};
use crate::arch::Caller;
use crate::session::mix;
use crate::sys::Linux;

const SLOT_BITS: u32 = 12;
/// Further frames matter only if one of them hides its callees, and deep recursion must stay cheap.
const MAX_FRAMES: usize = 96;

#[derive(Clone, Copy, Zeroable)]
struct Entry {
    fingerprint: u64,
    context: Context,
    /// Which frame, counting from 1 at the top, is the one that the user's code called; or 0.
    frame: u16,
}

/// One thread's contexts, by the fingerprint of the call stack.
pub struct ContextCache(&'static [Cell<Entry>; 1 << SLOT_BITS]);

impl ContextCache {
    pub fn new() -> Option<Self> {
        Linux::table().map(Self)
    }

    pub fn clear(&self) {
        // SAFETY: the table is sparse, and a zeroed slot is an empty one.
        unsafe { Linux::discard(self.0.as_ptr() as usize, size_of_val(self.0)) };
    }
}

/// `callee` is the function that a redirected call is about to run, or 0.
#[inline(always)]
pub fn context_of(guard: &RuntimeGuard<'_>, caller: Caller<'_>, callee: u64) -> Context {
    let frames = &guard.thread.frames;
    let fingerprint = mix(frames.fingerprint(caller), callee);
    let slot = &guard.thread.contexts.0[(fingerprint >> (u64::BITS - SLOT_BITS)) as usize];
    if slot.get().fingerprint != fingerprint {
        slot.set(Entry {
            fingerprint,
            ..walk(guard, caller, callee)
        });
    }
    let Entry { context, frame, .. } = slot.get();
    match frame
        .checked_sub(1)
        .and_then(|index| frames.iter().nth(index.into()))
    {
        Some(frame) => context.entered_at(frame.epoch.get()),
        None => context,
    }
}

#[cold]
#[inline(never)]
fn walk(guard: &RuntimeGuard<'_>, caller: Caller<'_>, callee: u64) -> Entry {
    let session = guard.session();
    let code_at = |address: u64| (address, session.code.at(session, address));
    let mut stack: smallvec::SmallVec<[(u64, Code); 16]> = smallvec::SmallVec::new();
    stack.extend((callee != 0).then(|| code_at(callee + 1)));
    stack.push(code_at(caller.pc()));
    let (mut called, mut inner_sp) = (None, caller.sp());
    let frames = guard.thread.frames.iter().take(MAX_FRAMES);
    for (index, frame) in (1..).zip(frames.take_while(|it| !it.has(frame_flag::BOUNDARY))) {
        // Prebuilt functions have no frames, so the last address does not show who called them.
        if stack
            .last()
            .is_some_and(|(_, code)| code.has(code_flag::PREBUILT))
        {
            stack.push(code_at(
                frame.current_call(inner_sp).unwrap_or(frame.pc.get()),
            ));
        }
        let (address, code) = code_at(frame.returns_to.get());
        if code.has(code_flag::USER) && !stack.iter().any(|(_, it)| it.has(code_flag::USER)) {
            called = Some(index);
        }
        stack.push((address, code));
        inner_sp = frame.sp.get();
    }
    let context = Context::of(stack.into_iter());
    Entry {
        fingerprint: 0,
        context,
        frame: called.filter(|_| context.is_out_of_line).unwrap_or(0),
    }
}
