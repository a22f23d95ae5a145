//! The first look at a plain access, which settles most. It is `check::fast::look` for accesses
//! within one word, in assembly because every instruction here shows in a program's running time.

use crate::shadow::{Record, WORD};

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

/// Exports the hooks for accesses of one size. They jump to `check::fast` with what they cannot settle.
macro_rules! export_access {
    ($($name:expr),+ => 16, $write:tt) => {
        export!($($name),+ => $crate::check::fast::wide::<16, $write>, caller after 1, if checking);
    };
    ($($name:expr),+ => $size:tt, $write:tt) => {
        export!(@define [$($name),+] [
            "mov rdx, qword ptr [rip + atomsan_thread_word@GOTTPOFF]",
            "mov rdx, qword ptr fs:[rdx]",
            "test rdx, rdx",
            "jg 1f",
            "cmp dword ptr [rip + {checking}], 0",
            "jne 9f",
            "ret",

            "1: inc qword ptr [rdx + {events}]",
            "mov rax, rdi",
            "shr rax, 16",
            "mov eax, eax",
            "mov rcx, [rdx + {directory}]",
            "mov rcx, [rcx + rax * 8]",
            "mov r8, [rdx + {now}]",
            "mov eax, edi",
            "and eax, 0xfff8",
            "test r8, r8",
            "jz 2f",

            // Live: done if one of the two records covers the access.
            "and rcx, {chunk_start}",
            "jz 9f",
            ".if {size} == 8",
            "test dil, 7",
            "jnz 7f",
            "mov r9, [rip + {cover} + {row}]",
            ".else",
            "mov esi, edi",
            "and esi, 7",
            "lea r9, [rip + {cover} + {row}]",
            "mov r9, [r9 + rsi * 8]",
            ".endif",
            ".if {write}",
            // And, for a write, if the other does not touch the same bytes.
            "movdqa xmm0, [rcx + rax * 2]",
            "movq rax, xmm0",
            "punpckhqdq xmm0, xmm0",
            "movq rcx, xmm0",
            "mov esi, eax",
            "and esi, ecx",
            "test sil, r9b",
            "jnz 7f",
            "xor rax, r8",
            "xor r8, rcx",
            ".else",
            "mov rsi, [rcx + rax * 2 + 8]",
            "mov rax, [rcx + rax * 2]",
            "xor rax, r8",
            "xor r8, rsi",
            ".endif",
            "test rax, r9",
            "cmovz r8, rax",
            "test r8, r9",
            "jnz 7f",
            "ret",

            // Not live: done if the cell is empty.
            "2: test dil, {size} - 1",
            "jnz 6f",
            "and rcx, {chunk_start}",
            "jz 3f",
            "movdqa xmm0, [rcx + rax * 2]",
            "pxor xmm1, xmm1",
            "pcmpeqb xmm0, xmm1",
            "pmovmskb eax, xmm0",
            "inc ax",
            "jnz 6f",
            "3: ret",

            "6: mov rsi, rsp",
            "jmp {watch}",
            "7: mov rsi, rsp",
            "jmp {store}",

            "9: mov rsi, rsp",
            "mov edx, {size}",
            "jmp {slow}"
        ]
            size = const $size,
            write = const $write as u8,
            row = const ($write as usize * 4 + usize::ilog2($size) as usize) * 64,
            cover = sym $crate::arch::first_look::COVER,
            chunk_start = const -($crate::shadow::chunks::CHUNK_SIZE as i64),
            checking = sym $crate::process::CHECKING,
            events = const core::mem::offset_of!($crate::thread::Thread, presence.events),
            directory = const core::mem::offset_of!($crate::thread::Thread, presence.directory),
            now = const core::mem::offset_of!($crate::thread::Thread, presence.now),
            watch = sym $crate::check::fast::watch::<$size, $write>,
            store = sym $crate::check::fast::store::<$size, $write>,
            slow = sym $crate::check::slow::plain::<$write>,
        );
    };
}

const _: () = assert!(crate::shadow::chunks::SPAN == 1 << 16 && WORD == 8);
