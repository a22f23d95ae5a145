//! The path that nearly every access takes. It takes no lock and writes nothing that is shared.
//!
//! It is in assembly because each instruction, and each jump even more, shows in a program's running
//! time. It settles only the commonest cases, and leaves the rest to [`crate::short`].

use core::mem::offset_of;

use crate::log::{ENTRIES, Operation, kind};
use crate::state::State;
use crate::{Local, Platform};

pub use crate::chunks::ENTRIES as DIRECTORY;
pub use crate::handover::{IDLE, INSIDE, OPEN, REQUESTED};
pub use crate::log::{BATCH_MASK, STRIDE};
pub use crate::record::EPOCH_SHIFT;
pub use crate::summaries::DIRECTORY as SUMMARY_DIRECTORY;

/// The numbers that one hook needs. Offsets are from the start of the structure that has the [`Local`].
pub struct Operands {
    pub is_muted: usize,
    pub hazard: usize,
    pub gate: usize,
    pub now: usize,
    pub directory: usize,
    /// Of the word of the thread's key that a permission matches.
    pub key: usize,
    pub summarising: usize,
    pub summary_epoch: usize,
    pub end: usize,
    pub table: usize,
    pub entries: usize,
    pub kind: u8,
    /// The bits of a state that keep a line from being free.
    pub obstacles: u64,
}

impl Operands {
    pub const fn new<P: Platform>(local: usize, size: u64, is_write: bool) -> Self {
        Self {
            is_muted: local + offset_of!(Local<P>, route.is_muted),
            hazard: local + offset_of!(Local<P>, route.log.lock.hazard),
            gate: local + offset_of!(Local<P>, route.log.lock.gate),
            now: local + offset_of!(Local<P>, route.now),
            directory: local + offset_of!(Local<P>, route.directory),
            key: local + offset_of!(Local<P>, key) + if is_write { 0 } else { size_of::<u64>() },
            summarising: local + offset_of!(Local<P>, route.summarising),
            summary_epoch: local + offset_of!(Local<P>, summary_epoch),
            end: local + offset_of!(Local<P>, route.log.end),
            table: local + offset_of!(Local<P>, route.log.table),
            entries: ENTRIES,
            kind: kind(Operation::access(is_write), size),
            obstacles: State::obstacles(is_write),
        }
    }
}

/// Writes a log entry and links it into its chain. It takes the log's table in `r8`, the position in
/// `rcx`, the chain in `rax`, the address in `rdi`, the site's `pc` in `rsi`, the epoch and the
/// site's context in `xmm0`, and the entry's kind in `$kind`. It overwrites `r9`.
#[macro_export]
#[doc(hidden)]
macro_rules! write_entry {
    ($kind:literal) => {
        concat!(
            "movzx r9d, word ptr [r8 + rax * 2]\n",
            "mov [r8 + rcx * 8 + {entries}], rdi\n",
            "mov byte ptr [r8 + rcx * 8 + {entries} + 7], ",
            $kind,
            "\n",
            "mov [r8 + rcx * 8 + {entries} + 8], rsi\n",
            "mov [r8 + rcx * 8 + {entries} + 14], r9w\n",
            "movups [r8 + rcx * 8 + {entries} + 16], xmm0\n",
            "mov [r8 + rax * 2], cx",
        )
    };
}

/// Defines a function in assembly that checks an access of `size` bytes, at most 16, whose address
/// is in `rdi`. The site's `pc` is its return address.
///
/// - `start` defines the symbol and loads `rdx`, at `local` from which is the thread's [`Local`].
/// - `leave` returns. The hazard has just been lowered.
/// - `miss` deals with any other access. `rdi`, `rdx` and the hazard are as they were.
///
/// The labels from 20 up are the caller's.
#[macro_export]
macro_rules! hook {
    (
        platform $platform:ty, local $local:expr, size $size:expr, write $write:expr,
        start [$($start:expr),+] leave [$($leave:expr),+] miss [$($miss:expr),+] $($operands:tt)*
    ) => {
        $crate::hook!(
            @with $crate::hook::Operands::new::<$platform>($local, $size, $write), $size, $write,
            [$($start),+] [$($leave),+] [$($miss),+] $($operands)*
        );
    };
    (@with $it:expr, $size:expr, $write:expr, [$($start:expr),+] [$($leave:expr),+] [$($miss:expr),+] $($operands:tt)*) => {
        core::arch::global_asm!(
            $($start,)+
            "cmp byte ptr [rdx + {is_muted}], 0",
            "jne 6f",
            ".if {size} > 1",
            "test dil, {size} - 1",
            "jnz 7f",
            ".endif",
            // r10: the number of the span. rax: that of the line within it.
            "2: mov r10, rdi",
            "shr r10, 16",
            "mov r10d, r10d",
            "movzx eax, di",
            "shr eax, 6",
            "mov r8, [rdx + {summarising}]",
            "test r8, r8",
            "jnz 4f",
            "cmp qword ptr [rdx + {now}], 0",
            "je 3f",

            // Log it if there is permission. If a signal handler has just made the thread not live,
            // the entry is dead, as all before it are.
            "cmp qword ptr [rdx + {hazard}], {idle}",
            "jne 9f",
            "mov qword ptr [rdx + {hazard}], {inside}",
            "cmp qword ptr [rdx + {gate}], {open}",
            "jne 8f",
            "mov rcx, [rdx + {directory}]",
            "add rcx, [rcx + r10 * 8 + {directory_entries}]",
            "mov r9, [rdx + {key}]",
            ".if {write}",
            "cmp [rcx + rax * 8], r9d",
            "jne 8f",
            ".else",
            "test [rcx + rax * 8], r9",
            "jz 8f",
            ".endif",
            "movzx ecx, word ptr [rdx + {end}]",
            "test ecx, {batch_mask}",
            "jz 8f",
            "mov r8, [rdx + {table}]",
            "mov rsi, [rsp]",
            "movups xmm0, [rdx + {now}]",
            $crate::write_entry!("{kind}"),
            "add ecx, {stride}",
            "mov [rdx + {end}], cx",
            "mov qword ptr [rdx + {hazard}], {idle}",
            $($leave,)+

            // Not live: there is nothing to do if the line is free, or the thread has permission.
            ".p2align 4",
            "3: cmp qword ptr [rdx + {gate}], {requested}",
            "je 9f",
            "mov rcx, [rdx + {directory}]",
            "add rcx, [rcx + r10 * 8 + {directory_entries}]",
            "mov rax, [rcx + rax * 8]",
            "movabs rcx, {obstacles}",
            "and rcx, rax",
            // With one branch, because which of the two holds is hard to predict.
            ".if {write}",
            "sub eax, [rdx + {key}]",
            "cmovz rcx, rax",
            ".else",
            "xor r8d, r8d",
            "test rax, [rdx + {key}]",
            "cmovnz rcx, r8",
            ".endif",
            "test rcx, rcx",
            "jnz 9f",
            "6: ret",

            // Summarising: r10 becomes the place of the summary. A repeat needs no lock, since
            // whatever happens between the two loads, the bytes were in a summary at one of them.
            ".p2align 4",
            "4: mov r10d, [r8 + r10 * 4 + {summary_directory}]",
            "lea r10d, [r10 + rax * 4]",
            "mov r9, [r8 + r10 * 8 + 16 * {write} + 8]",
            "xor r9, [rdx + {summary_epoch}]",
            "shr r9, {epoch_shift}",
            "jnz 9f",
            "mov ecx, edi",
            "mov eax, (1 << {size}) - 1",
            "shl rax, cl",
            "mov rcx, [r8 + r10 * 8 + 16 * {write}]",
            "and rcx, rax",
            "cmp rcx, rax",
            "jne 5f",
            "ret",
            // New bytes: all is looked at again inside the lock.
            "5: cmp qword ptr [rdx + {hazard}], {idle}",
            "jne 9f",
            "mov qword ptr [rdx + {hazard}], {inside}",
            "cmp qword ptr [rdx + {gate}], {open}",
            "jne 8f",
            "cmp r8, [rdx + {summarising}]",
            "jne 8f",
            "mov r9, [r8 + r10 * 8 + 16 * {write} + 8]",
            "xor r9, [rdx + {summary_epoch}]",
            "shr r9, {epoch_shift}",
            "jnz 8f",
            "or [r8 + r10 * 8 + 16 * {write}], rax",
            "mov qword ptr [rdx + {hazard}], {idle}",
            $($leave,)+

            // Unaligned, but it may still be within one line.
            "7: lea eax, [rdi + {size} - 1]",
            "xor eax, edi",
            "test al, 64",
            "jz 2b",
            "jmp 9f",
            "8: mov qword ptr [rdx + {hazard}], {idle}",
            "9:",
            $($miss,)+
            size = const $size,
            write = const $write as u8,
            is_muted = const $it.is_muted,
            hazard = const $it.hazard,
            gate = const $it.gate,
            now = const $it.now,
            directory = const $it.directory,
            key = const $it.key,
            summarising = const $it.summarising,
            summary_epoch = const $it.summary_epoch,
            end = const $it.end,
            table = const $it.table,
            entries = const $it.entries,
            kind = const $it.kind,
            obstacles = const $it.obstacles,
            idle = const $crate::hook::IDLE,
            inside = const $crate::hook::INSIDE,
            open = const $crate::hook::OPEN,
            requested = const $crate::hook::REQUESTED,
            directory_entries = const $crate::hook::DIRECTORY,
            summary_directory = const $crate::hook::SUMMARY_DIRECTORY,
            batch_mask = const $crate::hook::BATCH_MASK,
            stride = const $crate::hook::STRIDE,
            epoch_shift = const $crate::hook::EPOCH_SHIFT,
            $($operands)*
        );
    };
}

// What the assembly spells out as numbers.
const _: () = assert!(crate::SPAN == 1 << 16 && crate::LINE == 1 << 6);
