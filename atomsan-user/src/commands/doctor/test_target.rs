//! The process that `doctor` attaches to: another atomsan, which has an atomicity violation on
//! purpose. It needs no compiler, and ends when its input does.

use std::ffi::{c_int, c_void};
use std::io::{self, Read, Write};
use std::process::{Child, Command, ExitCode, Stdio};

use anyhow::{Result, ensure};

/// The function that is not atomic. atomsan may be stripped, but the C library always has symbols.
pub const ATOMIC: &str = "bsearch";

pub struct TestTarget(Child);

impl TestTarget {
    /// Returns once the process has loaded its libraries.
    pub fn start() -> io::Result<Self> {
        let mut command = Command::new(std::env::current_exe()?);
        command
            .args(["doctor", "--test-target"])
            .stderr(Stdio::null());
        let mut target = Self(
            command
                .stdin(Stdio::piped())
                .stdout(Stdio::piped())
                .spawn()?,
        );
        let mut output = target.0.stdout.take().ok_or(io::ErrorKind::BrokenPipe)?;
        output.read_exact(&mut [0])?;
        Ok(target)
    }

    pub fn pid(&self) -> i32 {
        self.0.id() as i32
    }

    /// Lets it run into its bug and exit.
    pub fn run_bug(&mut self) -> Result<()> {
        // `wait` closes the input first.
        let status = self.0.wait()?;
        ensure!(status.success(), "the test process ended with {status}");
        Ok(())
    }
}

impl Drop for TestTarget {
    fn drop(&mut self) {
        let _ = self.0.wait();
    }
}

pub fn main() -> Result<ExitCode> {
    writeln!(io::stdout())?;
    io::copy(&mut io::stdin(), &mut io::sink())?;
    let item = std::ptr::from_ref(&0_u8).cast();
    // SAFETY: the array has one item of one byte, and the comparison reads neither argument.
    unsafe { libc::bsearch(item, item, 1, 1, Some(compare_and_be_interrupted)) };
    Ok(ExitCode::SUCCESS)
}

/// Takes a lock twice, and has another thread take it in between.
extern "C" fn compare_and_be_interrupted(_: *const c_void, _: *const c_void) -> c_int {
    lock_and_unlock();
    let _ = std::thread::spawn(lock_and_unlock).join();
    lock_and_unlock();
    0
}

fn lock_and_unlock() {
    static mut LOCK: libc::pthread_mutex_t = libc::PTHREAD_MUTEX_INITIALIZER;
    // SAFETY: the mutex is initialised, never moves, and is touched only by these calls.
    unsafe {
        libc::pthread_mutex_lock(&raw mut LOCK);
        libc::pthread_mutex_unlock(&raw mut LOCK);
    }
}
