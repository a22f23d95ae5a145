//! Telling the host which pauses let another thread in, and where the process then ended. A run
//! that pauses nowhere tells it instead where a pause would come between two calls.

use alloc::vec::Vec;

use atomsan_common::channel::Message;
use atomsan_common::channel::provoking::{Notice, Pause, SiteId};

use crate::access::Event;
use crate::arch::{self, Caller};
use crate::scheduler::{Intrusion, Rank, Touch};
use crate::thread::{RuntimeGuard, frame_flag, refine};

const MAX_STACK: usize = 64;
/// How much stack `abort` or `exit`, and a signal's frame, are taken to need at most.
const MAX_LIBRARY_STACK: u64 = 1 << 15;

/// Notes which atomic functions begin with the step at `site`, and tells the host which of those
/// around the last pause have returned before it. If any began or returned since the last step,
/// this returns how many functions span both steps.
pub fn follow_scopes(guard: &mut RuntimeGuard<'_>, site: SiteId) -> Option<usize> {
    let scopes = refine::scopes(guard);
    let epochs = || scopes.iter().rev().map(|&[epoch, _]| epoch);
    let delay = &mut guard.state.delay;
    let before = delay.entries.len();
    delay
        .entries
        .retain(|entry| epochs().any(|epoch| epoch == entry.0));
    let (kept, (transaction, all, open)) = (delay.entries.len(), delay.paused_in);
    delay
        .entries
        .extend(epochs().skip(kept).map(|epoch| (epoch, site)));
    if kept < open {
        delay.paused_in.2 = kept;
        let (thread, count) = (guard.state.member.number(), (all - kept) as u32);
        tell(
            guard,
            Notice::Returned {
                thread,
                transaction,
                count,
                site,
            },
        );
    }
    (kept < before.max(scopes.len())).then_some(kept)
}

pub fn paused(
    guard: &mut RuntimeGuard<'_>,
    (site, rank): (SiteId, Rank),
    intrusion: Option<Intrusion>,
    next: Touch,
    event: &Event<'_>,
) -> Option<()> {
    let (outermost, transaction) = guard.transaction()?;
    let earlier = intrusion
        .map(|it| it.earlier)
        .or(guard.state.delay.history.last())?;
    let frames = &guard.thread.frames;
    let scopes = refine::scopes(guard);
    let innermost = scopes.iter().find(|&&[epoch, _]| epoch <= earlier.epoch);
    let entry = |&[epoch, label]: &[u64; 2]| {
        let (_, site) = guard.state.delay.entries.iter().find(|it| it.0 == epoch)?;
        Some(Pause::entry(label as u32, *site))
    };
    let entries: Vec<_> = scopes.iter().filter_map(entry).take(MAX_STACK).collect();
    let mut stack = [0; MAX_STACK];
    let depth = frames.capture(event.caller?, &mut stack);
    let pause = Pause {
        site,
        label: innermost.map_or(outermost, |&[_, label]| label as u32),
        transaction,
        is_retouch: rank == Rank::Retouch,
        earlier: earlier.step,
        intruder: intrusion.map(|it| it.intruder.step),
        next: next.step,
        entries: &entries,
        stack: &stack[..depth],
    };
    tell(guard, Notice::Paused(pause));
    let open = guard.state.delay.entries.len();
    guard.state.delay.paused_in = (transaction, open, open);
    Some(())
}

/// Sends the `notice` of a failure. Its stack starts at the innermost instrumented function's latest
/// call. That is the call that panics or ends the process, or the hook of the access that faulted.
pub fn failing(guard: &RuntimeGuard<'_>, notice: fn(&[u64]) -> Notice<'_>) {
    let frames = &guard.thread.frames;
    let top = frames.top();
    if top.has(frame_flag::BOUNDARY) {
        return;
    }
    let mut stack = [0; MAX_STACK];
    let is_near = top.sp.get().wrapping_sub(stack.as_ptr() as u64) < MAX_LIBRARY_STACK;
    // SAFETY: the frame is a little above ours, so on the same, mapped stack.
    let latest_call = is_near.then(|| unsafe { arch::return_address_below(top.sp.get()) });
    // A function that has moved its stack pointer since its entry keeps data there.
    let module = |address| guard.roles().module(address).map(core::ptr::from_ref);
    let is_code =
        |address: &u64| *address >= top.pc.get() && module(*address) == module(top.pc.get());
    let pc = latest_call.filter(is_code).unwrap_or(top.pc.get());
    let depth = frames.capture(Caller::at(&pc), &mut stack);
    tell(guard, notice(&stack[..depth]));
}

fn tell(guard: &RuntimeGuard<'_>, notice: Notice<'_>) {
    let mut words = Vec::new();
    notice.encode(&mut words);
    guard.session().tell(&Message::Provoking(&words));
}
