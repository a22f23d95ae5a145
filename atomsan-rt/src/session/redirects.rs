//! Sends the calls that the host has given a [`Hook`] through the runtime.
//!
//! Only a call's displacement is changed, to lead to a [`Thunk`]. That stays for good: with no
//! session, or with one that has no hook there, the call goes straight on to its callee.

use alloc::vec::Vec;
use core::arch::asm;

use atomsan_common::channel::{Hook, Range};

use super::Roles;
use super::patch::{place_near, while_writable};

/// `push [rip + 10]`, which is `address`, and `jmp [rip + 12]`, which is `entry`.
const CODE: [u8; 16] = [
    0xff, 0x35, 10, 0, 0, 0, 0xff, 0x25, 12, 0, 0, 0, 0xcc, 0xcc, 0xcc, 0xcc,
];

#[repr(C, align(64))]
pub struct Thunk {
    code: [u8; 16],
    address: usize,
    entry: extern "C" fn(),
    /// Where the displacement is.
    pub site: u64,
    /// Where it led before.
    original: u64,
    is_indirect: bool,
}

impl Thunk {
    pub fn callee(&self) -> u64 {
        match self.is_indirect {
            // SAFETY: the program's own call would have read this slot now.
            true => unsafe { (self.original as *const u64).read_volatile() },
            false => self.original,
        }
    }
}

/// # Safety
/// `site` is the displacement of an instruction that ends with it.
unsafe fn destination(site: u64) -> u64 {
    // SAFETY: code is readable.
    (site + 4).wrapping_add_signed(unsafe { (site as *const i32).read_unaligned() }.into())
}

/// False if some call could not be redirected.
pub fn install(roles: &Roles, entry: extern "C" fn()) -> bool {
    let mut is_whole = true;
    for module in &roles.modules {
        // A call that leads out of its module leads to a thunk already.
        let is_inside = |address: u64| (module.start..module.end).contains(&address);
        // SAFETY: the host vouches for the site.
        let is_new =
            |hook: &&Range| is_inside(hook.start) && is_inside(unsafe { destination(hook.start) });
        let hooks: Vec<&Range> = roles.hooks.iter().filter(is_new).collect();
        is_whole &= hooks.is_empty() || redirect(&hooks, module, entry).is_some();
    }
    is_whole
}

fn redirect(hooks: &[&Range], module: &Range, entry: extern "C" fn()) -> Option<()> {
    let is_indirect = |hook: &Range| Hook::of(hook).is_some_and(|(_, is_indirect)| is_indirect);
    let first = place_near(module.start as usize, hooks.len(), |index, address| Thunk {
        code: CODE,
        address,
        entry,
        site: hooks[index].start,
        // SAFETY: the host vouches for the site.
        original: unsafe { destination(hooks[index].start) },
        is_indirect: is_indirect(hooks[index]),
    })?;
    for (hook, thunk) in hooks.iter().zip((first..).step_by(size_of::<Thunk>())) {
        let offset = if is_indirect(hook) {
            core::mem::offset_of!(Thunk, address)
        } else {
            0
        };
        let distance =
            i32::try_from((thunk + offset).wrapping_sub(hook.end as usize) as isize).ok()?;
        // SAFETY: the bytes are code. The host lists a site that spans two cache lines only if no
        // thread can be running it.
        unsafe {
            while_writable(hook.start as usize..hook.end as usize, || {
                asm!("mov [{}], {:e}", in(reg) hook.start, in(reg) distance, options(nostack));
            })?;
        }
    }
    Some(())
}
