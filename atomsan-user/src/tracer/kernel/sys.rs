//! The `bpf` and `perf_event_open` calls that aya does not offer in the form we need.

use std::ffi::CStr;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd};

use aya_obj::generated::bpf_attach_type::{BPF_PERF_EVENT, BPF_TRACE_UPROBE_MULTI};
use aya_obj::generated::bpf_cmd::{self, BPF_LINK_CREATE, BPF_PROG_LOAD};
use aya_obj::generated::bpf_prog_type::BPF_PROG_TYPE_KPROBE;
use aya_obj::generated::perf_type_id::PERF_TYPE_BREAKPOINT;
use aya_obj::generated::{
    HW_BREAKPOINT_RW, PERF_FLAG_FD_CLOEXEC, bpf_attr, bpf_insn, perf_event_attr,
};

use super::Uprobe;

/// Loads a program for `uprobe_multi` links. A kernel without them ignores the attach type.
pub fn load_multi_program(code: &[bpf_insn], license: &CStr) -> io::Result<OwnedFd> {
    // SAFETY: `bpf_attr` is plain data, and what it points to outlives the call.
    unsafe {
        let mut attributes: bpf_attr = std::mem::zeroed();
        let load = &mut attributes.__bindgen_anon_3;
        load.prog_type = BPF_PROG_TYPE_KPROBE as u32;
        load.expected_attach_type = BPF_TRACE_UPROBE_MULTI as u32;
        load.insns = code.as_ptr() as u64;
        load.insn_cnt = code.len() as u32;
        load.license = license.as_ptr() as u64;
        bpf(BPF_PROG_LOAD, &attributes)
    }
}

/// `BPF_LINK_CREATE` for `uprobe_multi`.
#[repr(C)]
#[derive(Default)]
struct MultiLink {
    program: i32,
    target: i32,
    attach_type: u32,
    flags: u32,
    path: u64,
    offsets: u64,
    reference_counters: u64,
    cookies: u64,
    count: u32,
    probe_flags: u32,
    pid: i32,
    padding: u32,
}

pub fn multi_link(
    program: &OwnedFd,
    path: &CStr,
    probes: &[Uprobe],
    pid: i32,
) -> io::Result<OwnedFd> {
    let (offsets, cookies): (Vec<_>, Vec<_>) = probes
        .iter()
        .map(|probe| (probe.file_offset, probe.cookie))
        .unzip();
    let link = MultiLink {
        program: program.as_raw_fd(),
        attach_type: BPF_TRACE_UPROBE_MULTI as u32,
        path: path.as_ptr() as u64,
        offsets: offsets.as_ptr() as u64,
        cookies: cookies.as_ptr() as u64,
        count: probes.len() as u32,
        pid,
        ..MultiLink::default()
    };
    // SAFETY: both arrays have `count` entries, and they and the path outlive the call.
    unsafe { bpf(BPF_LINK_CREATE, &link) }
}

/// `BPF_LINK_CREATE` for a perf event.
#[repr(C)]
struct EventLink {
    program: i32,
    event: i32,
    attach_type: u32,
    flags: u32,
    cookie: u64,
}

/// Runs `program` at each hit of `event`. The link keeps the event open.
pub fn event_link(program: BorrowedFd, event: &OwnedFd, cookie: u64) -> io::Result<OwnedFd> {
    let link = EventLink {
        program: program.as_raw_fd(),
        event: event.as_raw_fd(),
        attach_type: BPF_PERF_EVENT as u32,
        flags: 0,
        cookie,
    };
    // SAFETY: it holds no pointer.
    unsafe { bpf(BPF_LINK_CREATE, &link) }
}

pub fn uprobe_event(path: &CStr, probe: &Uprobe, tid: i32) -> io::Result<OwnedFd> {
    let source = std::fs::read_to_string("/sys/bus/event_source/devices/uprobe/type")?;
    let mut event = event(source.trim().parse().map_err(io::Error::other)?);
    event.__bindgen_anon_3.uprobe_path = path.as_ptr() as u64;
    event.__bindgen_anon_4.probe_offset = probe.file_offset;
    // SAFETY: the path outlives the call.
    unsafe { open_event(&event, tid) }
}

pub fn watchpoint_event(tid: i32, address: u64, len: u64) -> io::Result<OwnedFd> {
    let mut event = event(PERF_TYPE_BREAKPOINT as u32);
    event.bp_type = HW_BREAKPOINT_RW;
    event.__bindgen_anon_1.sample_period = 1;
    event.__bindgen_anon_3.bp_addr = address;
    event.__bindgen_anon_4.bp_len = len;
    event.set_exclude_kernel(1);
    event.set_inherit(1);
    event.set_inherit_thread(1);
    event.set_remove_on_exec(1);
    // SAFETY: it holds no pointer of ours.
    unsafe { open_event(&event, tid) }
}

fn event(source: u32) -> perf_event_attr {
    perf_event_attr {
        type_: source,
        size: size_of::<perf_event_attr>() as u32,
        // SAFETY: `perf_event_attr` is plain data.
        ..unsafe { std::mem::zeroed() }
    }
}

/// # Safety
/// Any pointer in `event` must be valid.
unsafe fn open_event(event: &perf_event_attr, tid: i32) -> io::Result<OwnedFd> {
    let (any_cpu, no_group, flags) = (-1, -1, u64::from(PERF_FLAG_FD_CLOEXEC));
    // SAFETY: the caller's promise. The call returns a new descriptor.
    unsafe {
        owned(libc::syscall(
            libc::SYS_perf_event_open,
            event,
            tid,
            any_cpu,
            no_group,
            flags,
        ))
    }
}

/// # Safety
/// `attributes` must be valid for `command`, which must return a descriptor.
unsafe fn bpf<T>(command: bpf_cmd, attributes: &T) -> io::Result<OwnedFd> {
    // SAFETY: the caller's promise.
    unsafe {
        owned(libc::syscall(
            libc::SYS_bpf,
            command as u32,
            attributes,
            size_of::<T>(),
        ))
    }
}

/// # Safety
/// `result` must be an error or a descriptor that nothing else owns.
unsafe fn owned(result: libc::c_long) -> io::Result<OwnedFd> {
    if result < 0 {
        return Err(io::Error::last_os_error());
    }
    // SAFETY: the caller's promise.
    Ok(unsafe { OwnedFd::from_raw_fd(result as i32) })
}
