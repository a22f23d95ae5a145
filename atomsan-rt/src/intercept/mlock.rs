//! `mlockall`, which must lock the program's memory and not the runtime's.
//!
//! The kernel would fill every page of the runtime's reservations and be killed for memory, or for
//! an unprivileged program refuse, since they exceed its limit. So `MCL_CURRENT` is carried out one
//! mapping at a time. `MCL_FUTURE` goes to the kernel, and `sys::memory` keeps out of its way.

use core::ffi::{c_int, c_long};
use core::ops::Range;

use libc::{MCL_CURRENT, MCL_FUTURE, MCL_ONFAULT};
use rustix::fs::{self, Mode, OFlags};
use rustix::io::{self, Errno};
use rustix::mm::{self, MlockAllFlags, MlockFlags};

use crate::sys::memory;
use crate::thread;

/// Calls `visit` with the addresses of each mapping of this process.
fn for_each_mapping(mut visit: impl FnMut(Range<usize>) -> io::Result<()>) -> io::Result<()> {
    let maps = fs::open(
        c"/proc/thread-self/maps",
        OFlags::RDONLY | OFlags::CLOEXEC,
        Mode::empty(),
    )?;
    // A line starts with `start-end `, in hexadecimal.
    let (mut buffer, mut bounds, mut field) = ([0; 1024], [0; 2], 0);
    while let len @ 1.. = io::read(&maps, &mut buffer)? {
        for &byte in &buffer[..len] {
            match (byte, char::from(byte).to_digit(16)) {
                (b'\n', _) => {
                    visit(bounds[0]..bounds[1])?;
                    (bounds, field) = ([0; 2], 0);
                }
                (_, Some(digit)) if field < 2 => {
                    bounds[field] = bounds[field] << 4 | digit as usize
                }
                _ => field += 1,
            }
        }
    }
    Ok(())
}

fn lock_mapping(range: Range<usize>, fills: bool) -> io::Result<()> {
    let (start, len) = (range.start as *mut _, range.len());
    // SAFETY: locking changes no contents.
    unsafe {
        match mm::mlock_with(start, len, MlockFlags::ONFAULT) {
            // `mlockall` passes over what cannot be filled, and so does this.
            Ok(()) if fills => _ = mm::mlock(start, len),
            // The kernel's own page of system calls is listed, but is no mapping.
            Err(error) if range.start.cast_signed() > 0 && is_still_mapped(&range) => {
                return Err(error);
            }
            _ => {}
        }
    }
    Ok(())
}

/// Another thread may have unmapped the range since it was listed.
fn is_still_mapped(range: &Range<usize>) -> bool {
    // SAFETY: an asynchronous `msync` only checks the range.
    unsafe { mm::msync(range.start as *mut _, range.len(), mm::MsyncFlags::ASYNC) }.is_ok()
}

fn lock_all(flags: c_int) -> io::Result<()> {
    let pass_on = |flags: c_int| mm::mlockall(MlockAllFlags::from_bits_retain(flags as u32));
    if flags & MCL_CURRENT == 0 || flags & !(MCL_CURRENT | MCL_FUTURE | MCL_ONFAULT) != 0 {
        return pass_on(flags);
    }
    match flags & MCL_FUTURE {
        0 => mm::munlockall()?,
        _ => pass_on(flags & !MCL_CURRENT)?,
    }
    let locked = memory::with_reserved(|reserved| {
        for_each_mapping(
            |range| match reserved.iter().any(|ours| ours.contains(&range.start)) {
                true => Ok(()),
                false => lock_mapping(range, flags & MCL_ONFAULT == 0),
            },
        )
    });
    match locked {
        // With no /proc, pages are locked as they are touched.
        Err(Errno::NOENT | Errno::ACCESS | Errno::MFILE) => pass_on(flags | MCL_ONFAULT),
        Err(_) => mm::munlockall().and(locked),
        Ok(()) => Ok(()),
    }
}

extern "C" fn mlockall(flags: c_int) -> c_int {
    let Err(error) = thread::unobserved(|| lock_all(flags)) else {
        return 0;
    };
    // SAFETY: this thread's `errno`.
    unsafe { *libc::__errno_location() = error.raw_os_error() };
    -1
}
export!("mlockall" => mlockall);

/// It is variadic, which on this architecture passes integers as a plain call does.
unsafe extern "C" fn syscall(
    number: c_long,
    a: u64,
    b: u64,
    c: u64,
    d: u64,
    e: u64,
    f: u64,
) -> c_long {
    if number == libc::SYS_mlockall {
        return mlockall(a as c_int).into();
    }
    let next = real!(syscall, fn(c_long, u64, u64, u64, u64, u64, u64) -> c_long);
    // SAFETY: the program's own call.
    unsafe { next(number, a, b, c, d, e, f) }
}
export!("syscall" => syscall);
