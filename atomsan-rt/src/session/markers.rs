//! Makes the empty functions that begin and end a `[[region]]` visible.
//!
//! gcc does not instrument a function that touches no memory. The host finds those that the config
//! names, and lists one only if it can be overwritten now. Each becomes `call hook; ret`.

use core::arch::asm;
use core::ffi::c_void;
use core::sync::atomic::Ordering;

use atomsan_common::channel::{Channel, role};
use rustix::mm::{self, MapFlags, MprotectFlags, ProtFlags};

use crate::arch::PAGE;

const CALL: u8 = 0xe8;
const CALL_LENGTH: usize = 5;
const RETURN: u8 = 0xc3;
/// `jmp *0(%rip)`, which the target follows.
const FAR_JUMP: [u8; 6] = [0xff, 0x25, 0, 0, 0, 0];

pub fn install(channel: &Channel, hook: extern "C" fn()) {
    for range in channel
        .ranges
        .code
        .read()
        .filter(|range| range.roles & role::EMPTY != 0)
    {
        // SAFETY: the host vouches for the code, as `role::EMPTY` describes.
        if unsafe { overwrite(range.start as usize, hook as usize) }.is_none() {
            channel.header.lost.fetch_add(1, Ordering::Relaxed);
        }
    }
}

/// # Safety
/// `start` is as [`role::EMPTY`] says.
unsafe fn overwrite(start: usize, target: usize) -> Option<()> {
    // SAFETY: code is readable.
    let mut bytes = unsafe { (start as *const [u8; 8]).read() };
    if bytes[0] == CALL {
        return Some(());
    }
    let distance =
        |target: usize| i32::try_from(target.wrapping_sub(start + CALL_LENGTH) as isize).ok();

    let distance = distance(target).or_else(|| distance(trampoline_below(start, target)?))?;
    bytes[0] = CALL;
    bytes[1..CALL_LENGTH].copy_from_slice(&distance.to_le_bytes());
    bytes[CALL_LENGTH] = RETURN;

    let pages = start / PAGE * PAGE;
    let (pages, len) = (pages as *mut c_void, start + bytes.len() - pages);
    let code = MprotectFlags::READ | MprotectFlags::EXEC;
    // SAFETY: the pages stay executable throughout, and other threads see the store whole or not at all.
    unsafe {
        mm::mprotect(pages, len, code | MprotectFlags::WRITE).ok()?;
        asm!("mov [{}], {}", in(reg) start, in(reg) u64::from_le_bytes(bytes), options(nostack));
        mm::mprotect(pages, len, code).ok()
    }
}

/// A jump to `target` that a call from `address` can reach, for markers outside the runtime's module.
fn trampoline_below(address: usize, target: usize) -> Option<usize> {
    let (access, flags) = (
        ProtFlags::READ | ProtFlags::WRITE,
        MapFlags::PRIVATE | MapFlags::FIXED_NOREPLACE,
    );
    let mut places = (1..1 << 14).map_while(|step| (address / PAGE * PAGE).checked_sub(step << 16));
    // SAFETY: the mapping is new and replaces nothing, and the jump fits in it.
    unsafe {
        let page = places
            .find_map(|place| mm::mmap_anonymous(place as *mut _, PAGE, access, flags).ok())?;
        page.cast::<[u8; 6]>().write(FAR_JUMP);
        page.byte_add(FAR_JUMP.len())
            .cast::<usize>()
            .write_unaligned(target);
        mm::mprotect(page, PAGE, MprotectFlags::READ | MprotectFlags::EXEC).ok()?;
        Some(page as usize)
    }
}
