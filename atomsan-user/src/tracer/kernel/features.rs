//! What this kernel can do, found by trying it. Its version number does not say, because
//! distributions backport features: RHEL 9 calls itself 5.14.

use std::ffi::{c_int, c_void};
use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::sync::OnceLock;

use anyhow::{Context, Result};
use aya::maps::{Array, IterableMap, MapData};
use aya_obj::generated::bpf_insn;
use procfs::process::Process;
use rustix::process::{Pid, WaitOptions, waitpid};

use super::{Uprobe, sys};

// The few eBPF instructions that the trials need.
const CALL: u8 = 0x85;
const EXIT: u8 = 0x95;
const LOAD_WIDE_IMMEDIATE: u8 = 0x18;
const MOVE_IMMEDIATE: u8 = 0xb7;
const STORE_IMMEDIATE: u8 = 0x62;
/// As the source of a wide load, it turns a map's descriptor into the address of its value.
const MAP_VALUE: u8 = 2;
const GET_ATTACH_COOKIE: i32 = 174;

/// A probe that is never placed, because each trial gives a directory as its file.
const NOWHERE: Uprobe = Uprobe {
    file_offset: 0,
    cookie: 0,
};

/// Whether the kernel refuses a program that reads its probe's cookie, which is the newest of the
/// features that the tracer cannot do without. `false` if it refuses every program.
pub fn lacks_cookies() -> bool {
    let read_cookie = instruction(CALL, 0, 0, GET_ATTACH_COOKIE);
    load(&[]).is_ok() && load(&[read_cookie]).is_err()
}

/// Whether the kernel has `uprobe_multi` links that report every thread of a process. The first
/// ones reported one thread only. The fix also began to refuse a negative pid before it looks at
/// the path, which tells the two apart.
pub fn has_multi_links() -> bool {
    load(&[]).is_ok_and(|program| {
        let link = |pid| sys::multi_link(&program, c"/", &[NOWHERE], pid);
        let errno = |pid| link(pid).err()?.raw_os_error();
        errno(std::process::id() as i32) == Some(libc::EBADF) && errno(-1) == Some(libc::EINVAL)
    })
}

/// Whether atomsan is forbidden to place a probe as a perf event. The kernel checks that before it
/// looks at the path.
pub fn forbids_uprobe_events() -> bool {
    sys::uprobe_event(c"/", &NOWHERE, 0)
        .is_err_and(|it| it.kind() == io::ErrorKind::PermissionDenied)
}

/// Whether a `uprobe_multi` link still reports once its process's main thread has exited.
///
/// It does if the kernel recognises the process by its thread group, and not by the main thread's
/// address space. The trial uses the other difference between the two: only the address space also
/// takes in a `vfork` child.
pub fn multi_links_outlive_main() -> bool {
    static ANSWER: OnceLock<bool> = OnceLock::new();
    *ANSWER.get_or_init(|| {
        reports_thread_group_only()
            .inspect_err(|error| log::debug!("cannot try a link on atomsan itself: {error:#}"))
            .unwrap_or(false)
    })
}

fn reports_thread_group_only() -> Result<bool> {
    let hit = Array::<MapData, u32>::create(1, 0)?;
    let map = hit.map().fd().as_fd().as_raw_fd();
    let program = load(&[
        instruction(LOAD_WIDE_IMMEDIATE, 1, MAP_VALUE, map),
        instruction(0, 0, 0, 0),
        instruction(STORE_IMMEDIATE, 1, 0, 1),
    ])?;
    let probe = Uprobe {
        file_offset: own_file_offset(probed as *const () as u64)?,
        cookie: 0,
    };
    let pid = std::process::id() as i32;
    let _link = sys::multi_link(&program, c"/proc/self/exe", &[probe], pid)?;
    call_in_vfork_child()?;
    let reported_child = hit.get(&0, 0)? != 0;
    probed(std::ptr::null_mut());
    Ok(!reported_child && hit.get(&0, 0)? != 0)
}

/// Starts with an instruction that every kernel can probe.
// SAFETY: it follows the C calling convention, and touches only the register for its result.
#[unsafe(naked)]
extern "C" fn probed(_: *mut c_void) -> c_int {
    std::arch::naked_asm!("nop", "xor eax, eax", "ret")
}

fn call_in_vfork_child() -> io::Result<()> {
    // There is room for a signal handler's frame.
    let mut stack = vec![0_u128; 4096];
    let (top, flags) = (
        stack.as_mut_ptr_range().end,
        libc::CLONE_VM | libc::CLONE_VFORK | libc::SIGCHLD,
    );
    // SAFETY: the child runs `probed` on a stack of its own and exits, while this thread waits.
    let child = unsafe { libc::clone(probed, top.cast(), flags, std::ptr::null_mut()) };
    let child = Pid::from_raw(child.max(0)).ok_or_else(io::Error::last_os_error)?;
    waitpid(Some(child), WaitOptions::empty())?;
    Ok(())
}

fn own_file_offset(address: u64) -> Result<u64> {
    let mut mappings = Process::myself()?.maps()?.into_iter();
    let mapping = mappings.find(|it| (it.address.0..it.address.1).contains(&address));
    mapping
        .map(|it| it.offset + address - it.address.0)
        .context("the address is not mapped")
}

/// Loads a program that runs `body` and returns 0.
fn load(body: &[bpf_insn]) -> io::Result<OwnedFd> {
    let end = [MOVE_IMMEDIATE, EXIT].map(|code| instruction(code, 0, 0, 0));
    sys::load_multi_program(&[body, &end].concat(), c"Dual MIT/GPL")
}

fn instruction(code: u8, destination: u8, source: u8, immediate: i32) -> bpf_insn {
    bpf_insn {
        code,
        _bitfield_align_1: [],
        _bitfield_1: bpf_insn::new_bitfield_1(destination, source),
        off: 0,
        imm: immediate,
    }
}
