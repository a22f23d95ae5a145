//! The runtime and the headers, which are embedded in the `atomsan` binary.

use std::collections::HashSet;
use std::os::unix::ffi::OsStrExt;
use std::sync::LazyLock;

use atomsan_common::channel::{HOST_PATH_CAPACITY, HOST_PATH_MARKER};
use object::{Object, ObjectSymbol, SymbolScope};

use crate::symbols::{Function, Module, Name};

pub(super) const HEADER: &str = include_str!("../../atomsan.h");

macro_rules! headers {
    ($($path:literal),+) => {
        &[$(($path, include_bytes!(concat!("headers/", $path)))),+]
    };
}
/// Each includes the system header of the same name, and then exposes accesses that it would hide.
pub(super) const WRAPPER_HEADERS: &[(&str, &[u8])] = headers!(
    "cxx/__string/extern_template_lists.h",
    "cxx/bits/os_defines.h",
    "gcc/atomsan_builtins.h",
    "gcc/stddef.h",
    "gcc/string.h",
    "gcc/strings.h"
);

static OBJECT: &Aligned<[u8]> =
    &Aligned(*include_bytes!(concat!(env!("OUT_DIR"), "/atomsan_rt.o")));
static SHARED: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/libatomsan_rt.so"));

/// ELF headers are read in place.
#[repr(C, align(8))]
struct Aligned<T: ?Sized>(T);

/// The object file that executables link.
pub(super) fn static_runtime() -> Vec<u8> {
    with_our_path(&OBJECT.0)
}

/// The library that stands in for gcc's `libtsan.so`.
pub fn shared_runtime() -> Vec<u8> {
    with_our_path(SHARED)
}

/// Tells the runtime which binary to start for `ATOMSAN_OPTIONS`. Without it, it searches `PATH`.
fn with_our_path(runtime: &[u8]) -> Vec<u8> {
    let mut runtime = runtime.to_vec();
    let binary = std::env::current_exe().unwrap_or_default();
    let path = binary.as_os_str().as_bytes();
    if let Some(marker) = memchr::memmem::find(&runtime, HOST_PATH_MARKER)
        && path.len() < HOST_PATH_CAPACITY
    {
        runtime[marker + HOST_PATH_MARKER.len()..][..path.len()].copy_from_slice(path);
    }
    runtime
}

fn defined_symbols() -> Vec<(&'static str, SymbolScope)> {
    let Ok(file) = object::File::parse(&OBJECT.0) else {
        return Vec::new();
    };
    let defined = file.symbols().filter(|symbol| symbol.is_definition());
    defined
        .filter_map(|symbol| Some((symbol.name().ok()?, symbol.scope())))
        .collect()
}

/// A `--dynamic-list` with which libraries, even those loaded later, find the runtime.
pub(super) fn export_list() -> String {
    let exported = defined_symbols()
        .into_iter()
        .filter(|(_, scope)| *scope == SymbolScope::Dynamic);
    let names = exported
        .map(|(name, _)| name)
        .chain([super::sync_only::SYMBOL]);
    let lines: String = names.map(|name| format!("  \"{name}\";\n")).collect();
    format!("{{\n{lines}}};\n")
}

/// Whether the runtime is part of this module.
pub fn has_runtime(module: &Module) -> bool {
    const EXPORTED: &str = "__atomsan_begin";
    module.mentions(EXPORTED) && !module.lookup(EXPORTED).is_empty()
}

/// Whether a function in an executable is the runtime's and not the user's.
pub fn is_runtime_function(function: &Function) -> bool {
    static SYMBOLS: LazyLock<HashSet<String>> = LazyLock::new(|| {
        let names = defined_symbols()
            .into_iter()
            .map(|(name, _)| Name::from_symbol(name));
        names.map(|name| name.symbol().to_owned()).collect()
    });
    // A program may have its own `malloc` or `call_once`, which then replaces our weak one.
    let is_ours =
        |symbol: &str| SYMBOLS.contains(symbol) && (function.weak || symbol.starts_with('_'));
    function.names.iter().any(|name| is_ours(name.symbol()))
}
