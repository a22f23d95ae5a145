//! What the tracer knows of memory allocators.
//!
//! glibc's `free` ends the life of the locks in a block, which matters for those that have no
//! destructor call, such as `std::mutex`. The locks of a replacement for `malloc` are as private as
//! those of the one it replaces.

use std::collections::HashSet;
use std::ops::Range;

use atomsan_common::model::is_allocator;

use super::library;
use crate::config::Resolution;
use crate::imports;
use crate::symbols::{Function, Loaded, Module};
use crate::tracer::x86::{self, BeforeProbe, BranchTarget, Imports};

/// The low bits of the word before a block of glibc's are flags.
const FLAGS: u64 = 7;
const MAPPED: u64 = 2;

/// The code of a replacement for `malloc`.
#[derive(Clone, Debug, Default)]
pub struct Allocator {
    /// `malloc` and its kin. No lock that is used below them is the program's.
    pub interface: Vec<Range<u64>>,
    /// Shared libraries that have them, and which may also lock on threads of their own.
    pub libraries: Vec<Range<u64>>,
}

impl Allocator {
    /// It is empty if the allocator is what the user is checking.
    pub fn find(module: &Module, resolution: &Resolution) -> Self {
        if module.is_toolchain_library() {
            return Self::default();
        }
        let is_interface = |function: &&Function| {
            function
                .names
                .iter()
                .any(|name| is_allocator(name.symbol()))
        };
        let interface: Vec<_> = module.functions().iter().filter(is_interface).collect();
        if interface.is_empty() || calls_atomic_function(module, &interface, resolution) {
            return Self::default();
        }
        let whole = module.file_name().contains(".so")
            && library::entry(module, "malloc").is_some()
            && !resolution.has_atomic_blocks();
        let pieces = interface.into_iter().flat_map(Function::pieces);
        Self {
            interface: pieces.cloned().collect(),
            libraries: Vec::from_iter(whole.then(|| module.extent())),
        }
    }

    /// Adds the addresses of `loaded`'s allocator, which is given in vaddrs.
    pub fn add(&mut self, other: &Self, loaded: &Loaded) {
        let addresses = |vaddrs| loaded.addresses(vaddrs);
        self.interface.extend(other.interface.iter().map(addresses));
        self.libraries.extend(other.libraries.iter().map(addresses));
    }
}

/// Whether one of `roots` is atomic, or reaches one that is by direct calls.
fn calls_atomic_function(module: &Module, roots: &[&Function], resolution: &Resolution) -> bool {
    let imports = Imports::of(module);
    let mut reached: HashSet<_> = roots.iter().map(|it| it.entry()).collect();
    let mut unread = roots.to_vec();
    while let Some(function) = unread.pop() {
        let pieces = function.pieces();
        for reference in pieces.flat_map(|piece| x86::references(module, &imports, piece)) {
            if let BranchTarget::Local(vaddr) = reference.target
                && let Some(callee) = module.function_at(vaddr)
                && reached.insert(callee.entry())
            {
                unread.push(callee);
            }
        }
    }
    let mut atomic = resolution.atomic.iter();
    atomic.any(|it| reached.contains(&it.function.entry()))
}

/// Where to probe glibc's `free`, if `module` has it.
pub fn free_probe(module: &Module) -> Option<u64> {
    let is_glibc = match imports::is_static(module) {
        true => library::entry(module, "_int_free").is_some(),
        false => module.is_toolchain_library(),
    };
    let entry = library::entry(module, "__libc_free").filter(|_| is_glibc)?;
    let body = entry..x86::code_range(module, entry)?.end;
    let probe = x86::cheap_entry(module, &[body], &[x86::argument(0)], BeforeProbe::Reads)?;
    Some(probe.vaddr)
}

/// The bytes of the block at `address`, from the word that glibc keeps before it.
pub fn block(address: u64, size_word: u64) -> Range<u64> {
    let overhead = x86::WORD * if size_word & MAPPED == 0 { 1 } else { 2 };
    address..address.saturating_add((size_word & !FLAGS).saturating_sub(overhead))
}
