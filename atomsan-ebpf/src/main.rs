//! The kernel side of the tracer. It reports what threads do, and leaves the meaning to user space.
//!
//! It only reads the target's memory, and it needs no pid, so it works in any pid namespace.

#![no_std]
#![no_main]
#![feature(core_intrinsics)]
#![allow(internal_features)]

mod maps;
mod ring;
mod thread;

use atomsan_common::probe::{Cookie, Header, action, control, gate, kind};
use aya_ebpf::EbpfContext;
use aya_ebpf::bindings::bpf_pidns_info;
use aya_ebpf::helpers::{
    bpf_get_attach_cookie, bpf_get_ns_current_pid_tgid, bpf_probe_read_kernel, bpf_probe_read_user,
    bpf_send_signal_thread,
};
use aya_ebpf::macros::{perf_event, raw_tracepoint, uprobe};
use aya_ebpf::programs::{PerfEventContext, ProbeContext, RawTracePointContext};
use aya_log_ebpf::warn;

use maps::{SETTINGS, control, gate_state};
use thread::{Task, Thread};

const CLONE_THREAD: u64 = 0x10000;
const SIGSTOP: u32 = 19;
/// Where glibc keeps the secret that it mixes into saved pointers, from the thread pointer.
const POINTER_GUARD: u64 = 0x30;

#[uprobe]
fn site(context: ProbeContext) {
    on_site(&context);
}

#[perf_event]
fn watch(context: PerfEventContext) {
    on_watch(&context);
}

#[raw_tracepoint]
fn spawn(context: RawTracePointContext) {
    on_spawn(&context);
}

/// Runs for `exec` too, after which a thread is another program's.
#[raw_tracepoint]
fn exit(_context: RawTracePointContext) {
    on_follower_exit();
    on_exit();
}

#[inline(always)]
fn on_site(context: &ProbeContext) -> Option<()> {
    let cookie = cookie(context);
    let state = gate_state(cookie.gate)?;
    if cookie.action == action::LOADER {
        return on_loader(cookie.gate, state);
    }
    // SAFETY: a uprobe's context is the thread's registers.
    let registers = unsafe { &*context.regs };
    if cookie.action == action::FREE {
        return on_free(cookie.gate, registers.rdi);
    }
    let task = Task::current();
    let thread = thread_of(context, task, cookie.gate)?;
    thread.report_name();
    let register = context
        .regs
        .cast::<u64>()
        .wrapping_add(cookie.operand.register.into());
    let mut header = Header {
        // SAFETY: the helper checks the address. The verifier allows no variable index.
        value: unsafe { bpf_probe_read_kernel(register) }.unwrap_or(0),
        ip: registers.rip,
        sp: registers.rsp + 8 * u64::from(cookie.depth),
        bp: registers.rbp,
        site: cookie.site,
        ..thread.header(task, kind::SITE)
    };
    if let Some(offset) = cookie.operand.load {
        header.detail = read_user(header.value + u64::from(offset)).unwrap_or(0);
    }
    header.popped = thread.check_guard(header.sp);
    match cookie.action {
        action::ENTER => thread.enter(header.sp),
        action::TAIL_CALL => thread.tail_call(&header),
        action::ENTER_AND_TAIL_CALL => {
            thread.enter(header.sp);
            thread.tail_call(&header);
        }
        action::LONGJMP => {
            let guard = read_user(header.handle + POINTER_GUARD);
            header.detail = guard.map_or(0, |guard| header.detail.rotate_right(17) ^ guard);
        }
        action::RETURN => {
            thread.leave(header.sp);
            return ring::send(&header);
        }
        _ => {}
    }
    report(thread, &header)
}

#[inline(always)]
fn report(thread: &Thread, event: &Header) -> Option<()> {
    if let Some(recheck) = thread.recheck(event) {
        ring::send_with_stack(&recheck);
    }
    ring::send_with_stack(event)
}

#[inline(always)]
fn on_loader(gate: u32, state: u32) -> Option<()> {
    if state == gate::PAUSING && *control(control::FOLLOWER)? != 0 {
        // SAFETY: takes no pointer. The follower discards the signal.
        if unsafe { bpf_send_signal_thread(SIGSTOP) } == 0 {
            return Some(());
        }
    }
    ring::send(&Header {
        gate,
        kind: kind::LOADER,
        ..Header::default()
    })
}

#[inline(always)]
fn on_free(gate: u32, block: u64) -> Option<()> {
    let size = (block != 0).then(|| read_user(block - 8)).flatten();
    ring::send(&Header {
        gate,
        kind: kind::FREE,
        value: block,
        detail: size.unwrap_or(0),
        ..Header::default()
    })
}

#[inline(always)]
fn on_watch(context: &PerfEventContext) -> Option<()> {
    let task = Task::current();
    // A watchpoint that a new thread inherited has no cookie.
    let gate = match cookie(context).gate {
        0 => task.thread()?.gate,
        gate => gate,
    };
    gate_state(gate)?;
    let thread = thread_of(context, task, gate)?;
    thread.report_name();
    // SAFETY: the kernel passes a valid context.
    let (address, registers) = unsafe { ((*context.ctx).addr, &(*context.ctx).regs) };
    let written = registers.rdi.abs_diff(address) < registers.rsi.abs_diff(address);
    let header = Header {
        value: address,
        detail: written.into(),
        popped: thread.check_guard(registers.rsp),
        ip: registers.rip,
        sp: registers.rsp,
        bp: registers.rbp,
        ..thread.header(task, kind::WATCH)
    };
    report(thread, &header)
}

#[inline(always)]
fn on_spawn(context: &RawTracePointContext) -> Option<()> {
    let (child, flags): (Task, u64) = (Task(context.arg(0)), context.arg(1));
    let task = Task::current();
    let parent = task.thread().filter(|_| flags & CLONE_THREAD != 0)?;
    gate_state(parent.gate)?;
    ring::send(&Header {
        value: thread_of(context, child, parent.gate)?.id,
        detail: child.thread_pointer(),
        ..parent.header(task, kind::SPAWN)
    })
}

#[inline(always)]
fn on_exit() -> Option<()> {
    let task = Task::current();
    let header = task.thread()?.header(task, kind::EXIT);
    task.forget();
    gate_state(header.gate)?;
    ring::send(&header)
}

/// No thread may be paused once nobody is left to resume it.
#[inline(always)]
fn on_follower_exit() -> Option<()> {
    let follower = control(control::FOLLOWER).filter(|follower| **follower != 0)?;
    let settings = SETTINGS.load();
    let mut ids = bpf_pidns_info { pid: 0, tgid: 0 };
    let (device, inode) = (settings.namespace_device, settings.namespace_inode);
    // SAFETY: the size is that of `ids`, which the helper clears if it fails.
    unsafe { bpf_get_ns_current_pid_tgid(device, inode, &mut ids, size_of_val(&ids) as u32) };
    if u64::from(ids.pid) == *follower {
        *follower = 0;
    }
    Some(())
}

#[inline(always)]
fn thread_of(context: &impl EbpfContext, task: Task, gate: u32) -> Option<&'static mut Thread> {
    let thread = task.thread().or_else(|| task.adopt());
    let Some(thread) = thread else {
        maps::count(control::LOST);
        warn!(
            context,
            "too many threads: the events of the newest ones are lost"
        );
        return None;
    };
    thread.gate = gate;
    Some(thread)
}

#[inline(always)]
fn cookie(context: &impl EbpfContext) -> Cookie {
    // SAFETY: the pointer is the program's own context.
    Cookie::unpack(unsafe { bpf_get_attach_cookie(context.as_ptr()) })
}

#[inline(always)]
fn read_user(address: u64) -> Option<u64> {
    // SAFETY: the helper checks the address.
    unsafe { bpf_probe_read_user(address as *const u64) }.ok()
}

/// The helpers that read memory are open only to programs under a GPL-compatible licence.
// SAFETY: the loader reads this section as a C string, and nothing else has this name.
#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";

#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    // The verifier refuses any program that can get here.
    loop {}
}
