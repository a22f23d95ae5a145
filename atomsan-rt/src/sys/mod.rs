//! What the runtime needs from the kernel. Nothing here calls libc or touches `errno`.

pub mod heap;
pub mod lock;
pub mod memory;
mod platform;
pub mod signals;

use core::sync::atomic::AtomicU32;

use rustix::thread::futex;
use rustix::time::{ClockId, Timespec};

pub use self::platform::{Linux, Maker};
use crate::arch;

fn timespec(micros: u64) -> Timespec {
    Timespec {
        tv_sec: (micros / 1_000_000) as i64,
        tv_nsec: (micros % 1_000_000 * 1000) as i64,
    }
}

pub fn now_micros() -> u64 {
    let now = rustix::time::clock_gettime(ClockId::Monotonic);
    now.tv_sec as u64 * 1_000_000 + now.tv_nsec as u64 / 1000
}

pub fn sleep_micros(micros: u64) {
    let _ = rustix::thread::nanosleep(&timespec(micros));
}

/// Sleeps while `word` is `value`, for at most `micros`. Works between processes.
pub fn wait_on(word: &AtomicU32, value: u32, micros: u64) {
    let _ = futex::wait(word, futex::Flags::empty(), value, Some(&timespec(micros)));
}

pub fn wake_all(word: &AtomicU32) {
    let _ = futex::wake(word, futex::Flags::empty(), i32::MAX as u32);
}

/// Waits for another thread's short critical section, for the `round`th time in a row. It ends in
/// sleeps, because spinning and yielding never let a thread of lower real-time priority run.
pub fn pause(round: u32) {
    match round {
        ..64 => core::hint::spin_loop(),
        64..128 => rustix::thread::sched_yield(),
        // The sleeps grow, or thousands of waiters would leave the holder no time to run.
        _ => sleep_micros(50 << ((round - 128) / 4).min(10)),
    }
}

pub fn thread_name() -> [u8; 16] {
    let mut name = [0; 16];
    // SAFETY: the kernel writes at most 16 bytes.
    unsafe {
        arch::syscall(
            libc::SYS_prctl,
            [libc::PR_GET_NAME as usize, name.as_mut_ptr() as usize, 0, 0],
        )
    };
    name
}

/// Addresses that surely hold this thread's own stack, unless that is unusually large.
pub fn usual_stack(is_main: bool) -> core::ops::Range<u64> {
    unsafe extern "C" {
        static __libc_stack_end: u64;
    }
    let limit = rustix::process::getrlimit(rustix::process::Resource::Stack).current;
    // SAFETY: glibc sets the variable before any code of ours runs, and the call is always safe. It
    // puts a thread's control block at the top of its stack.
    let top = unsafe {
        if is_main {
            __libc_stack_end
        } else {
            libc::pthread_self()
        }
    };
    top.saturating_sub(limit.unwrap_or(1 << 30).max(8 << 20))..top
}

pub fn complain(parts: &[&[u8]]) {
    for part in parts {
        // SAFETY: writes `part`, which is readable, to standard error.
        unsafe { arch::syscall(libc::SYS_write, [2, part.as_ptr() as usize, part.len(), 0]) };
    }
}

pub fn exit(status: i32) -> ! {
    loop {
        // SAFETY: ending the process has no preconditions.
        unsafe { arch::syscall(libc::SYS_exit_group, [status as usize, 0, 0, 0]) };
    }
}

/// The status for "atomsan could not do its job".
pub const FAILURE: i32 = 2;

/// Only the `runtime` profile aborts. In other builds a dependency may bring `std` and its handler.
#[cfg(panic = "abort")]
#[panic_handler]
fn panic(info: &core::panic::PanicInfo<'_>) -> ! {
    use core::fmt::Write;

    struct Stderr;
    impl Write for Stderr {
        fn write_str(&mut self, text: &str) -> core::fmt::Result {
            complain(&[text.as_bytes()]);
            Ok(())
        }
    }
    let _ = writeln!(
        Stderr,
        "atomsan: the runtime failed, which is a bug in atomsan: {info}"
    );
    exit(FAILURE)
}
