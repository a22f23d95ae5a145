//! Finding the annotations of `atomsan.h`.
//!
//! Each is a no-op instruction that compilers never emit by themselves. Unlike a note or a section
//! of its own, code survives stripping, section garbage collection, templates and LTO.

use memchr::memmem;

use super::elf::Elf;
use super::{Function, FunctionKind, Module, Name};

/// `nop`, for a probe to sit on, then `nopl TAG(%rax,%rax,1)` with a tag of `ASN` and one letter.
const MARK: &[u8] = b"\x90\x0f\x1f\x84\x00ASN";
/// gcc's `ms_hook_prologue`: `lea 0(%rsp),%rsp` at the entry, after a run of `int3`.
const GCC_ATOMIC: Signature = Signature {
    filler: 0xcc,
    length: 32,
    entries: &[b"\x48\x8d\xa4\x24\0\0\0\0"],
};
/// clang's `patchable_function_entry(49, 48)`, with or without `endbr64`.
const CLANG_ATOMIC: Signature = Signature {
    filler: 0x90,
    length: 48,
    entries: &[b"\x90", b"\xf3\x0f\x1e\xfa\x90"],
};

struct Signature {
    filler: u8,
    length: usize,
    entries: &'static [&'static [u8]],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MarkKind {
    Begin,
    End,
}

/// One expansion of `ATOMSAN_BEGIN` or `ATOMSAN_END`, or one end of an `atomsan::Scope`.
#[derive(Clone, Debug)]
pub struct Mark {
    pub kind: MarkKind,
    /// A one-byte `nop`.
    pub vaddr: u64,
    /// The function that contains the mark, which names the transaction.
    pub name: String,
}

/// What `atomsan.h` left in a module.
#[derive(Clone, Debug, Default)]
pub struct Marks {
    /// Those declared `ATOMSAN_ATOMIC`.
    pub functions: Vec<Function>,
    pub marks: Vec<Mark>,
}

pub(super) fn find(module: &Module, binary: &Elf) -> Marks {
    let mut found = Marks::default();
    for (start, code) in binary.code_sections() {
        let vaddr = |offset: usize| start.wrapping_add(offset as u64);
        for offset in memmem::find_iter(code, MARK) {
            let kind = match code.get(offset + MARK.len()) {
                Some(b'B') => MarkKind::Begin,
                Some(b'E') => MarkKind::End,
                _ => continue,
            };
            let vaddr = vaddr(offset);
            found.marks.push(Mark {
                kind,
                vaddr,
                name: module.enclosing_name(vaddr),
            });
        }
        let entries = [GCC_ATOMIC, CLANG_ATOMIC]
            .into_iter()
            .flat_map(|s| s.entries_in(code));
        found
            .functions
            .extend(entries.filter_map(|offset| function(module, vaddr(offset))));
    }
    found
}

impl Signature {
    /// Candidates only: padding can look the same, but no function starts in it.
    fn entries_in(&self, code: &[u8]) -> Vec<usize> {
        let mut offsets = Vec::new();
        for entry in self.entries {
            let needle = [&vec![self.filler; self.length], *entry].concat();
            let finder = memmem::Finder::new(&needle);
            let mut from = 0;
            while let Some(found) = finder.find(&code[from..]) {
                offsets.push(from + found + self.length);
                from += found + 1;
            }
        }
        offsets
    }
}

fn function(module: &Module, entry: u64) -> Option<Function> {
    if let Some(function) = module.function_at(entry) {
        return (function.entry() == entry).then(|| function.clone());
    }
    // gcc starts the unwind information after its no-op.
    let starts = [entry, entry + GCC_ATOMIC.entries[0].len() as u64];
    let starts = if module.bytes_from(entry)?.starts_with(GCC_ATOMIC.entries[0]) {
        &starts[..]
    } else {
        &starts[..1]
    };
    let unwound = starts
        .iter()
        .find_map(|&at| module.unwind_range(at).filter(|r| r.start == at))?;
    Some(Function {
        names: vec![Name::from_source(&module.offset_name(entry))],
        kind: FunctionKind::Whole,
        body: entry..unwound.end,
        cold: Vec::new(),
        exported: false,
        weak: false,
    })
}
