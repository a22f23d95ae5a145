//! What the eBPF probes tell user space, and what it tells them.

/// How much of the stack travels with an event, for user space to unwind.
pub const STACK_BYTES: usize = 672;
/// The most threads that can be traced at once.
pub const MAX_THREADS: u32 = 1 << 16;
/// The most modules that can be probed at once, over all processes.
pub const MAX_GATES: u32 = 1 << GATE_BITS;
/// The most probe sites in one module.
pub const MAX_SITES: u32 = 1 << SITE_BITS;

const GATE_BITS: u32 = 18;
const SITE_BITS: u32 = 20;

/// One switch for all the probes on one module of one process, so that they go live together.
pub mod gate {
    pub const CLOSED: u32 = 0;
    pub const OPEN: u32 = 1;
    /// Open, and a library load holds its thread until the follower has seen it.
    pub const PAUSING: u32 = 2;
}

/// Indices into the `CONTROL` array.
pub mod control {
    /// How many records did not fit in the ring.
    pub const LOST: u32 = 0;
    /// How many threads have been given an id.
    pub const THREADS: u32 = 1;
    /// Nonzero once tracing has ended, in all processes at the same instant.
    pub const STOPPED: u32 = 2;
    /// The thread that would resume a paused one. Its exit sets this to zero.
    pub const FOLLOWER: u32 = 3;
    pub const LEN: u32 = 4;
}

/// Fixed when the probes are loaded.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct Settings {
    /// The offset of `thread.fsbase` in the kernel's `task_struct`, or 0 if it is not known.
    pub thread_pointer_offset: u64,
    /// How many unread bytes in the ring are worth waking the consumer for.
    pub wake_at: u64,
    /// atomsan's own pid namespace.
    pub namespace_device: u64,
    pub namespace_inode: u64,
}

/// The values of [`Header::kind`].
pub mod kind {
    /// A uprobe.
    pub const SITE: u16 = 0;
    /// A watchpoint. `value` is its address; `detail` is 1 if a string instruction would have
    /// written it.
    pub const WATCH: u16 = 1;
    /// `value` is the new thread's id, and `detail` its thread pointer.
    pub const SPAWN: u16 = 2;
    /// The thread exited or called `exec`.
    pub const EXIT: u16 = 3;
    /// The dynamic linker changed the set of libraries.
    pub const LOADER: u16 = 4;
    /// The outermost call's tail jump again, with the stack above it as it is now. It precedes an
    /// event that is too deep for its own stack to show whether that call has ended.
    pub const RECHECK: u16 = 5;
    /// glibc's `free`, by any thread. `value` is the block, and `detail` the size word before it.
    pub const FREE: u16 = 6;
    /// The thread's name, in `value` and then `detail`. It precedes the first event under that name.
    pub const NAME: u16 = 7;
}

#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct Header {
    /// Monotonic nanoseconds, read after the record took its place in the ring.
    pub time: u64,
    /// [`control::LOST`], read before `time`.
    pub lost: u64,
    /// Never reused, unlike a tid.
    pub thread: u64,
    /// The thread pointer, which is also glibc's `pthread_t`. 0 if it is not known.
    pub handle: u64,
    /// The site's register.
    pub value: u64,
    /// What the site loads through its register.
    pub detail: u64,
    /// Where the outermost probed call kept its return address, if that frame is now gone.
    pub popped: u64,
    pub ip: u64,
    /// The stack pointer plus the site's depth: at a call or return, the return address's place.
    pub sp: u64,
    pub bp: u64,
    pub gate: u32,
    pub site: u32,
    pub cpu: u32,
    pub kind: u16,
    /// How much of [`Record::stack`] is valid. Without any, the record ends with its header.
    pub stack_len: u16,
}

#[repr(C)]
pub struct Record {
    pub header: Header,
    /// Memory from [`Header::sp`] up.
    pub stack: [u8; STACK_BYTES],
}

const _: () = assert!(size_of::<Header>() == 96 && size_of::<Record>() == 768);

/// What the kernel side does at a site.
pub mod action {
    /// Reports it, with the stack.
    pub const REPORT: u8 = 0;
    /// Also starts to guard the call's return address.
    pub const ENTER: u8 = 1;
    /// Reports it without the stack, and stops guarding that call.
    pub const RETURN: u8 = 2;
    /// Also decodes `detail`, which is a pointer saved by glibc's `setjmp`.
    pub const LONGJMP: u8 = 3;
    pub const LOADER: u8 = 4;
    /// Reports a jump after which the call may end unseen, and starts to recheck it.
    pub const TAIL_CALL: u8 = 5;
    pub const ENTER_AND_TAIL_CALL: u8 = 6;
    pub const FREE: u8 = 7;
}

/// A register, and perhaps the eight bytes at an offset from it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Operand {
    /// The index in the kernel's `pt_regs`.
    pub register: u8,
    /// Less than [`Operand::MAX_OFFSET`].
    pub load: Option<u16>,
}

impl Operand {
    pub const MAX_OFFSET: u16 = 1 << 10;
}

/// All that a probe knows about its site. It fits in the attachment's cookie.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Cookie {
    /// Never 0.
    pub gate: u32,
    pub site: u32,
    pub action: u8,
    pub operand: Operand,
    /// How many words the function has put on the stack by this site.
    pub depth: u8,
}

impl Cookie {
    #[inline(always)]
    pub fn pack(self) -> u64 {
        let load = self
            .operand
            .load
            .map_or(0, |offset| offset | Operand::MAX_OFFSET);
        u64::from(self.gate) << 46
            | u64::from(self.site) << 26
            | u64::from(self.action) << 23
            | u64::from(self.operand.register) << 19
            | u64::from(load) << 8
            | u64::from(self.depth)
    }

    #[inline(always)]
    pub fn unpack(bits: u64) -> Self {
        let load = (bits >> 8) as u16;
        Self {
            gate: (bits >> 46) as u32,
            site: (bits >> 26) as u32 % MAX_SITES,
            action: (bits >> 23) as u8 % 8,
            operand: Operand {
                register: (bits >> 19) as u8 % 16,
                load: (load & Operand::MAX_OFFSET != 0).then_some(load % Operand::MAX_OFFSET),
            },
            depth: bits as u8,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_field_of_a_cookie_holds_its_largest_value_alone() {
        let empty = Cookie::default();
        let operand = |register, load| Cookie {
            operand: Operand { register, load },
            ..empty
        };
        for cookie in [
            Cookie {
                gate: MAX_GATES - 1,
                ..empty
            },
            Cookie {
                site: MAX_SITES - 1,
                ..empty
            },
            Cookie { action: 7, ..empty },
            Cookie {
                depth: u8::MAX,
                ..empty
            },
            operand(15, None),
            operand(0, Some(0)),
            operand(0, Some(Operand::MAX_OFFSET - 1)),
        ] {
            assert_eq!(Cookie::unpack(cookie.pack()), cookie);
        }
    }
}
