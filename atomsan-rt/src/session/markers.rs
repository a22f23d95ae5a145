//! Makes the empty functions that begin and end a `[[region]]` visible.
//!
//! gcc does not instrument a function that touches no memory. The host finds those that the config
//! names, and lists one only if it can be overwritten now. Each becomes `call hook; ret`.

use core::arch::asm;

use core::sync::atomic::Ordering;

use atomsan_common::channel::{Channel, role};

use super::patch::{place_near, while_writable};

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

    // SAFETY: the bytes are code, and other threads see the store whole or not at all.
    unsafe {
        while_writable(start..start + bytes.len(), || {
            asm!("mov [{}], {}", in(reg) start, in(reg) u64::from_le_bytes(bytes), options(nostack));
        })
    }
}

/// A jump to `target` that a call from `address` can reach, for markers outside the runtime's module.
fn trampoline_below(address: usize, target: usize) -> Option<usize> {
    let mut jump = [0; FAR_JUMP.len() + size_of::<usize>()];
    jump[..FAR_JUMP.len()].copy_from_slice(&FAR_JUMP);
    jump[FAR_JUMP.len()..].copy_from_slice(&target.to_le_bytes());
    place_near(address, 1, |_, _| jump)
}
