//! The ring buffer to user space.

use atomsan_common::probe::{Header, Record, STACK_BYTES, control};
use aya_ebpf::bindings::{BPF_RB_AVAIL_DATA, BPF_RB_FORCE_WAKEUP, BPF_RB_NO_WAKEUP};
use aya_ebpf::helpers::{bpf_get_smp_processor_id, bpf_ktime_get_ns, generated};
use aya_ebpf::macros::map;
use aya_ebpf::maps::RingBuf;
use aya_ebpf::maps::ring_buf::RingBufEntry;

use crate::maps::{SETTINGS, control, count};

const PAGE: u64 = 4096;

/// User space sets the size.
#[map]
static EVENTS: RingBuf = RingBuf::with_byte_size(PAGE as u32, 0);

#[inline(always)]
pub fn send(header: &Header) -> Option<()> {
    let mut entry = reserve::<Header>()?;
    entry.write(stamped(header));
    submit(entry)
}

#[inline(always)]
pub fn send_with_stack(header: &Header) -> Option<()> {
    let mut entry = reserve::<Record>()?;
    let record = entry.as_mut_ptr();
    // SAFETY: `record` is reserved for us, and no length exceeds its `stack`.
    unsafe {
        (*record).header = stamped(header);
        let stack = (&raw mut (*record).stack).cast();
        let copy = |len| generated::bpf_probe_read_user(stack, len, header.sp as *const _) == 0;
        // The next page may be unmapped, or never touched.
        let rest_of_page = PAGE - header.sp % PAGE;
        if copy(STACK_BYTES as u32) {
            (*record).header.stack_len = STACK_BYTES as u16;
        } else if rest_of_page < STACK_BYTES as u64 && copy(rest_of_page as u32) {
            (*record).header.stack_len = rest_of_page as u16;
        }
    }
    submit(entry)
}

#[inline(always)]
fn reserve<T>() -> Option<RingBufEntry<T>> {
    let entry = EVENTS.reserve(0);
    if entry.is_none() {
        count(control::LOST);
    }
    entry
}

/// The count is read first, so a record that admits a loss is later than all that led to it.
#[inline(always)]
fn stamped(header: &Header) -> Header {
    Header {
        lost: control(control::LOST).map_or(0, |lost| *lost),
        // SAFETY: the helper has no preconditions.
        time: unsafe { bpf_ktime_get_ns() },
        // SAFETY: the helper has no preconditions.
        cpu: unsafe { bpf_get_smp_processor_id() },
        ..*header
    }
}

/// A wake-up costs the target more than the probe does, so the consumer mostly runs on a timer.
#[inline(always)]
fn submit<T>(entry: RingBufEntry<T>) -> Option<()> {
    let backlog = EVENTS.query(BPF_RB_AVAIL_DATA.into());
    let wake = backlog >= SETTINGS.load().wake_at;
    entry.submit(
        if wake {
            BPF_RB_FORCE_WAKEUP
        } else {
            BPF_RB_NO_WAKEUP
        }
        .into(),
    );
    Some(())
}
