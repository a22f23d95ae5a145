//! This thread's signal mask, as a bit set in which signal 1 is bit 0.

use crate::arch;

pub fn bit(signal: i32) -> u64 {
    1 << (signal - 1)
}

fn change_mask(how: i32, signals: u64) -> u64 {
    let mut old = 0u64;
    let (new, previous) = (&raw const signals as usize, &raw mut old as usize);
    // SAFETY: both pointers are to live sets of the size given.
    unsafe {
        arch::syscall(
            libc::SYS_rt_sigprocmask,
            [how as usize, new, previous, size_of::<u64>()],
        )
    };
    old
}

pub fn block(signals: u64) -> u64 {
    change_mask(libc::SIG_BLOCK, signals)
}

pub fn unblock(signals: u64) {
    change_mask(libc::SIG_UNBLOCK, signals);
}

/// Runs `work` where no signal handler can interrupt it, for rare steps with no thread state yet.
pub fn without_signals<T>(work: impl FnOnce() -> T) -> T {
    let old = block(u64::MAX);
    let result = work();
    change_mask(libc::SIG_SETMASK, old);
    result
}

/// Queues a signal for this thread again, with the details it came with.
pub fn resend(signal: i32, info: &libc::siginfo_t) -> bool {
    let process = rustix::process::getpid().as_raw_pid() as usize;
    let thread = rustix::thread::gettid().as_raw_pid() as usize;
    let info = core::ptr::from_ref(info) as usize;
    // SAFETY: `info` is a whole `siginfo_t`, and the only target is this thread.
    unsafe {
        arch::syscall(
            libc::SYS_rt_tgsigqueueinfo,
            [process, thread, signal as usize, info],
        ) == 0
    }
}

/// The addresses of this thread's alternate signal stack, if it is running on it.
pub fn alternate_stack() -> Option<core::ops::Range<u64>> {
    let mut stack = libc::stack_t {
        ss_sp: core::ptr::null_mut(),
        ss_flags: 0,
        ss_size: 0,
    };
    // SAFETY: only asks, into a live `stack_t`.
    unsafe { arch::syscall(libc::SYS_sigaltstack, [0, &raw mut stack as usize, 0, 0]) };
    let start = stack.ss_sp as u64;
    (stack.ss_flags & libc::SS_ONSTACK != 0).then(|| start..start + stack.ss_size as u64)
}
