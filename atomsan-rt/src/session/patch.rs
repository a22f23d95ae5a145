//! Changing the program's code while it may be running.

use core::ffi::c_void;
use core::ops::Range;

use rustix::mm::{self, MapFlags, MprotectFlags, ProtFlags};

use crate::arch::PAGE;

const CODE: MprotectFlags = MprotectFlags::READ.union(MprotectFlags::EXEC);

/// Runs `write` while the code at `bytes` is writable. It stays executable throughout.
///
/// # Safety
/// `bytes` is mapped code, and no other thread changes its protection meanwhile.
pub unsafe fn while_writable(bytes: Range<usize>, write: impl FnOnce()) -> Option<()> {
    let start = bytes.start / PAGE * PAGE;
    let (pages, len) = (start as *mut c_void, bytes.end - start);
    // SAFETY: by the caller's promise.
    unsafe {
        mm::mprotect(pages, len, CODE | MprotectFlags::WRITE).ok()?;
        write();
        mm::mprotect(pages, len, CODE).ok()
    }
}

/// Makes new code that a call from `address` can reach. `make` is given the address of the copy.
pub fn place_near<T>(
    address: usize,
    count: usize,
    mut make: impl FnMut(usize, usize) -> T,
) -> Option<usize> {
    let (access, flags) = (
        ProtFlags::READ | ProtFlags::WRITE,
        MapFlags::PRIVATE | MapFlags::FIXED_NOREPLACE,
    );
    let len = count * size_of::<T>();
    let places = (1..1 << 14).map_while(|step| (address / PAGE * PAGE).checked_sub(step << 16));
    // Page zero's neighbours must stay unmapped, so that a null pointer still faults.
    let mut places = places.filter(|place| *place >= 1 << 20);
    // SAFETY: the mapping is new and replaces nothing, and `count` values fit in it.
    unsafe {
        let start = places
            .find_map(|place| mm::mmap_anonymous(place as *mut _, len, access, flags).ok())?;
        for index in 0..count {
            let slot = start.cast::<T>().add(index);
            slot.write(make(index, slot.addr()));
        }
        mm::mprotect(start, len, CODE).ok()?;
        Some(start.addr())
    }
}
