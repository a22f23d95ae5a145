//! The state shared with user space.

use core::intrinsics::{AtomicOrdering, atomic_xadd};

use atomsan_common::probe::{MAX_GATES, Settings, control, gate};
use aya_ebpf::Global;
use aya_ebpf::macros::map;
use aya_ebpf::maps::Array;

// SAFETY: nothing else has this name, by which user space sets it.
#[unsafe(no_mangle)]
pub static SETTINGS: Global<Settings> = Global::new(Settings {
    thread_pointer_offset: 0,
    wake_at: 0,
    namespace_device: 0,
    namespace_inode: 0,
});

#[map]
static CONTROL: Array<u64> = Array::with_max_entries(control::LEN, 0);

#[map]
static GATES: Array<u32> = Array::with_max_entries(MAX_GATES, 0);

#[inline(always)]
pub fn control(index: u32) -> Option<&'static mut u64> {
    // SAFETY: an array's elements live as long as the program. Counters go through `count`.
    CONTROL.get_ptr_mut(index).map(|word| unsafe { &mut *word })
}

/// Adds one to a counter and returns its new value.
#[inline(always)]
pub fn count(index: u32) -> Option<u64> {
    let counter = CONTROL.get_ptr_mut(index)?;
    // SAFETY: the pointer is valid and aligned. This target's `AtomicU64` has no `fetch_add`.
    Some(unsafe { atomic_xadd::<u64, u64, { AtomicOrdering::SeqCst }>(counter, 1) } + 1)
}

/// `None` if events through this gate are not wanted.
#[inline(always)]
pub fn gate_state(gate: u32) -> Option<u32> {
    let state = *GATES.get(gate)?;
    (state != gate::CLOSED && *control(control::STOPPED)? == 0).then_some(state)
}
