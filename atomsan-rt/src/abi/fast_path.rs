//! The fast path for a plain access within one word. It is `atomsan_shadow::fast::access` and the
//! commonest store, in assembly because every instruction here shows in a program's running time.
//! Whatever it does not settle goes to that Rust code, which is the reference: change both together.

use core::mem::offset_of;

use atomsan_shadow::layout::{self, Offsets};
use atomsan_shadow::{Record, WORD};

use crate::sys::Linux;
use crate::thread::Thread;

/// Where shadow memory's fields are, from the start of `Thread::shadow`.
pub const LOCAL: Offsets = layout::offsets::<Linux>();
pub const SHADOW: usize = offset_of!(Thread, shadow);

/// By the size's logarithm and the offset in the word: [`Record::bits_that_cover`].
pub type CoverTable = [[u64; WORD as usize]; 4];

pub static COVER: [CoverTable; 2] = [cover_table(false), cover_table(true)];

const fn cover_table(write: bool) -> CoverTable {
    let mut table = [[0; WORD as usize]; 4];
    let mut index = 0;
    while index < 4 * WORD as usize {
        let (row, offset) = (index / WORD as usize, index % WORD as usize);
        let mask = ((1u32 << (1 << row)) - 1) << offset;
        // Nothing covers an access that leaves its word: no record agrees in all 64 bits.
        table[row][offset] = if mask > 0xff {
            u64::MAX
        } else {
            Record::bits_that_cover(mask as u8, write)
        };
        index += 1;
    }
    table
}

/// Exports the hooks for accesses of one size. They jump to `plain` with what they cannot settle.
macro_rules! export_access {
    ($($name:expr),+ => 16, $write:tt) => {
        export!($($name),+ => $crate::plain::wide::<$write>, caller after 1, if checking);
    };
    ($($name:expr),+ => $size:tt, $write:tt) => {
        export_access!($($name),+ => $size, $write, $crate::plain::store::<$size, $write>, $crate::plain::slow::<$write>);
    };
    ($($name:expr),+ => $size:tt, $write:tt, $store:path, $slow:path) => {
        export!(@define [$($name),+] [
            "mov rdx, qword ptr [rip + atomsan_thread_word@GOTTPOFF]",
            "mov rdx, qword ptr fs:[rdx]",
            "test rdx, rdx",
            "jg 1f",
            "cmp dword ptr [rip + {checking}], 0",
            "jne 9f",
            "ret",

            // rdx: the thread. r10: the directory entry. r11: the chunk and its owner. r8: now.
            "1: inc qword ptr [rdx + {events}]",
            "mov rax, rdi",
            "shr rax, 16",
            "mov eax, eax",
            "mov r10, [rdx + {directory}]",
            "lea r10, [r10 + rax * 8]",
            "mov r11, [r10]",
            "mov r8, [rdx + {now}]",
            "test r8, r8",
            "jnz 2f",

            // Not live: done if the cell is empty.
            ".if {size} > 1",
            "test dil, {size} - 1",
            "jnz 7f",
            ".endif",
            "test r11, r11",
            "jnz 1f",
            "ret",
            "1: and r11, {chunk_start}",
            "mov eax, edi",
            "and eax, 0xfff8",
            "movdqa xmm0, [r11 + rax * 2]",
            "pxor xmm1, xmm1",
            "pcmpeqb xmm0, xmm1",
            "pmovmskb eax, xmm0",
            "inc ax",
            "jnz 7f",
            "ret",

            // Live: done if one of the two records covers the access. rcx: the cell. r9: the bits.
            "2: mov rcx, r11",
            "and rcx, {chunk_start}",
            "jz 9f",
            "mov eax, edi",
            "and eax, 0xfff8",
            "lea rcx, [rcx + rax * 2]",
            ".if {size} == 8",
            "test dil, 7",
            "jnz 8f",
            "mov r9, [rip + {cover} + {row}]",
            ".else",
            "mov esi, edi",
            "and esi, 7",
            "lea r9, [rip + {cover} + {row}]",
            "mov r9, [r9 + rsi * 8]",
            ".endif",
            ".if {write}",
            // A write also needs the other not to touch the same bytes, at the same instant.
            "movdqa xmm0, [rcx]",
            "movq rax, xmm0",
            "pextrq rsi, xmm0, 1",
            "and al, sil",
            "test al, r9b",
            "jnz 3f",
            "movq rax, xmm0",
            ".else",
            "mov rax, [rcx]",
            "mov rsi, [rcx + 8]",
            ".endif",
            "xor rax, r8",
            "xor rsi, r8",
            "test rax, r9",
            "cmovz rsi, rax",
            "test rsi, r9",
            "jnz 3f",
            "ret",

            // `try_store_plainly` in the thread's own chunk. r8 becomes the new record.
            "3: cmp r11w, word ptr [rdx + {owner}]",
            "jne 8f",
            ".if {size} == 2 || {size} == 4",
            "cmp r9, -1",
            "je 8f",
            ".endif",
            "cmp qword ptr [rdx + {hazard}], 0",
            "jne 8f",
            "mov [rdx + {hazard}], r10",
            "cmp [r10], r11",
            "jne 6f",
            "dec dword ptr [rdx + {countdown}]",
            "js 6f",

            "mov rsi, [rdx + {context}]",
            "mov rax, [rsp]",
            "mov r10, rsi",
            "or r10, rax",
            "shr rsi, {address_bits}",
            "imul esi, esi, {context_spread}",
            "shr eax, 2",
            "add eax, esi",
            "and eax, {homes} - 1",
            "mov rsi, [rdx + {locations}]",
            "cmp r10, [rsi + rax * 8]",
            "jne 6f",
            "not r9d",
            "and r9d, 0x1ff",
            "shl eax, 9",
            "or eax, r9d",
            "xor r8, rax",

            // The access's own half must hold a dead record, or one that differs in its bytes only.
            "mov rax, [rcx + 8 - 8 * {write}]",
            "mov rsi, rax",
            "xor rsi, r8",
            "shr rsi, 8",
            "jz 4f",
            "mov rsi, rax",
            "shr rsi, {block_shift}",
            "movzx esi, sil",
            "sub rax, [rdx + rsi * 8 + {dead}]",
            "sar rax, {block_shift}",
            "inc rax",
            "jnz 6f",
            "4: or r8b, al",

            // The other half must hold a dead record, or one of this thread's.
            "mov r11, [rcx + 8 * {write}]",
            "mov rsi, r11",
            "shr rsi, {block_shift}",
            "movzx esi, sil",
            "mov rax, r11",
            "sub rax, [rdx + rsi * 8 + {dead}]",
            "sar rax, {block_shift}",
            "inc rax",
            "jz 5f",
            "mov rsi, [rdx + {block}]",
            "xor rsi, r11",
            "shr rsi, {block_shift}",
            "jnz 6f",
            "mov rax, r11",
            ".if {write}",
            "and al, r9b",
            "cmovz rax, rsi",
            ".endif",

            "5:",
            ".if {write}",
            "movq xmm0, r8",
            "pinsrq xmm0, rax, 1",
            ".else",
            "movq xmm0, rax",
            "pinsrq xmm0, r8, 1",
            ".endif",
            "movdqa [rcx], xmm0",
            "mov qword ptr [rdx + {hazard}], 0",
            "cmp qword ptr [rdx + {deferred}], 0",
            "jne 1f",
            "ret",
            "1: mov rdi, rdx",
            "jmp {deliver}",

            "6: mov qword ptr [rdx + {hazard}], 0",
            "8: mov rsi, rsp",
            "jmp {store}",
            "7: mov rsi, rsp",
            "jmp {pass_over}",
            "9: mov rsi, rsp",
            "mov edx, {size}",
            "jmp {slow}"
        ]
            hazard = const $crate::abi::fast_path::SHADOW + $crate::abi::fast_path::LOCAL.hazard,
            owner = const $crate::abi::fast_path::SHADOW + $crate::abi::fast_path::LOCAL.owner,
            countdown = const $crate::abi::fast_path::SHADOW + $crate::abi::fast_path::LOCAL.countdown,
            context = const core::mem::offset_of!($crate::thread::Thread, context),
            locations = const core::mem::offset_of!($crate::thread::Thread, locations),
            block = const $crate::abi::fast_path::SHADOW + $crate::abi::fast_path::LOCAL.block,
            deferred = const core::mem::offset_of!($crate::thread::Thread, deferred),
            dead = const $crate::abi::fast_path::SHADOW + $crate::abi::fast_path::LOCAL.dead,
            block_shift = const atomsan_shadow::layout::BLOCK_SHIFT,
            address_bits = const atomsan_common::channel::LocationTable::ADDRESS_BITS,
            context_spread = const $crate::session::locations::CONTEXT_SPREAD,
            homes = const $crate::session::locations::HOMES,
            deliver = sym $crate::thread::Thread::deliver_signals,
            size = const $size,
            write = const $write as u8,
            row = const ($write as usize * 4 + usize::ilog2($size) as usize) * 64,
            cover = sym $crate::abi::fast_path::COVER,
            chunk_start = const -(atomsan_shadow::layout::CHUNK_SIZE as i64),
            checking = sym $crate::enabled::CHECKING,
            events = const core::mem::offset_of!($crate::thread::Thread, shared.events),
            directory = const $crate::abi::fast_path::SHADOW + $crate::abi::fast_path::LOCAL.directory,
            now = const $crate::abi::fast_path::SHADOW + $crate::abi::fast_path::LOCAL.now,
            pass_over = sym $crate::plain::pass_over::<$size, $write>,
            store = sym $store,
            slow = sym $slow,
        );
    };
}

// What the assembly spells out as numbers.
const _: () = {
    assert!(atomsan_shadow::SPAN == 1 << 16 && WORD == 8);
    assert!(Record::EMPTY.touching(u8::MAX, true).0 == 0x1ff && Record::EMPTY.at(1).0 == 1 << 9);
    assert!(layout::DEAD_SLOTS == 256);
    assert!(core::mem::offset_of!(atomsan_common::channel::LocationTable, plain) == 0);
};
