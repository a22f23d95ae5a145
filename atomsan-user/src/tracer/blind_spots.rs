//! What the tracer knows that it cannot see, and how it tells the user. Each of these rules out
//! the verdict `serializable`.

use std::sync::Arc;

use procfs::process::all_processes;

use super::breakpoints::Memory;
use super::image::Image;
use super::plan::{CLibrary, library};
use crate::config::{Config, Resolution};
use crate::imports;
use crate::library::{is_slow_path, synchronises};
use crate::process::shares_memory;
use crate::symbols::{AddressSpace, Module, Name};

pub const PROBED_LATE: &str = "atomic code was loaded while the process ran on, so its first calls may have been missed; \
     `attach --ptrace` stops the process until such code is probed";
pub const PROBES_LOST: &str =
    "the probes were lost for a moment, when the thread that they were tied to exited";
pub const LIBRARY_UNSEEN: &str = "the process changed its libraries, and they were gone again \
    before they could be read; `attach --ptrace` stops the process at each change";
pub const CHILD_UNCHECKED: &str = "the process forked, and its children were not checked; \
    attach to the child that does the work, or start the program with `atomsan run`";
pub const STACK_SWITCHED: &str = "a transaction ran on a fiber or switched to one, and the tracer cannot \
    follow it from one stack to another; build the program with `atomsan cc`";
const OVERLAYFS_MAGIC: i64 = 0x794c_7630;

pub fn code_copied(module: &Module) -> String {
    format!(
        "the process runs a copy of the code of {}, as programs do to get huge pages, and a copy \
         cannot be probed; switch that off (for node, --use-largepages=off)",
        module.file_name()
    )
}

/// Why the probes that were just placed at `vaddrs` are not all in the process.
pub fn missing_probes(
    memory: &Memory,
    space: &AddressSpace,
    module: &Arc<Module>,
    vaddrs: impl Iterator<Item = u64>,
) -> Option<String> {
    let mapped = space.mapped().iter();
    let mapped: Vec<_> = mapped
        .filter(|it| Arc::ptr_eq(&it.module, module))
        .collect();
    // A library that has been unloaded gets its probes when it is loaded again.
    mapped.first()?;
    for vaddr in vaddrs {
        let mut places = mapped.iter().map(|&loaded| (loaded, loaded.address(vaddr)));
        match places.find(|&(loaded, address)| space.mapped_at(address) == Some(loaded)) {
            None => return Some(code_copied(module)),
            Some((_, address)) if memory.has_breakpoint(address) == Some(false) => {
                return Some(probes_not_inserted(module));
            }
            Some(_) => {}
        }
    }
    None
}

fn probes_not_inserted(module: &Module) -> String {
    let path = module.path().display();
    if rustix::fs::fstatfs(module.file()).is_ok_and(|it| it.f_type == OVERLAYFS_MAGIC) {
        format!(
            "{path} cannot be probed: it was changed after the process mapped it, so overlayfs \
             copied it up, and the process still runs the lower layer's file; restart the process"
        )
    } else {
        format!("{path} cannot be probed: the kernel did not put its probes into the process")
    }
}

/// Why the probes of `image` do not show all of its locks.
pub fn unseen_locks(image: &Image, config: &Config) -> Option<String> {
    let libraries = || image.gates.iter().filter_map(|(_, plan)| plan.c_library);
    if libraries().any(|it| it == CLibrary::Other) {
        return Some(
            "the C library is not glibc, and only some ways of locking are seen in others such as \
             musl; check a build against glibc"
                .into(),
        );
    }
    let modules = || image.space.modules().iter().map(|it| &it.module);
    // A static executable's symbols show that the threads library was not linked in.
    let has_no_threads = |module: &Arc<Module>| {
        imports::is_static(module) && library::entry(module, "__libc_start_main").is_some()
    };
    if libraries().next().is_some() || !config.locks.is_empty() || modules().any(has_no_threads) {
        return None;
    }
    Some(
        match modules().find(|it| imports::is_static(it) && !it.has_symbols()) {
            Some(module) => format!(
                "no lock function was found, because {} is static and stripped; install its debug \
             file, or use a build that has symbols",
                module.file_name()
            ),
            None => "no lock function was found in the process's C library, so no lock was seen; \
                 describe the program's locks with [[lock]]"
                .into(),
        },
    )
}

pub fn has_go(module: &Module) -> bool {
    let mut sections = [".go.buildinfo", ".note.go.buildid"].into_iter();
    sections.any(|name| module.section(name).is_some())
}

pub fn go_code(module: &Module) -> String {
    format!(
        "the Go functions of {} cannot be checked: goroutines change threads and stacks, and Go's \
         locks do not go through the C library",
        module.file_name()
    )
}

/// Why the tracer cannot check all that `resolution` finds in `module`.
pub fn unseen_code(module: &Module, resolution: &Resolution) -> Option<String> {
    if let Some(task) = resolution
        .tasks
        .iter()
        .find_map(|task| task.atomic.as_ref())
    {
        return Some(format!(
            "`{}` is an async function or a coroutine, which the tracer cannot follow; build the \
             program with `atomsan cargo` or `atomsan c++`",
            task.name
        ));
    }
    let imports = resolution
        .has_atomic_blocks()
        .then(|| module.import_slots());
    let mut names = imports
        .into_iter()
        .flatten()
        .map(|(_, symbol)| Name::from_symbol(symbol));
    let lock = names.find(|name| synchronises(name) && is_slow_path(name))?;
    Some(format!(
        "{} has a lock inlined, of which the tracer sees only `{}`; build it with `atomsan c++`",
        module.file_name(),
        lock.display()
    ))
}

/// Why `*` does not cover this executable's functions.
pub fn stripped(executable: &Module, config: &Config) -> Option<String> {
    let everything = config.atomic.iter().any(|pattern| pattern.text() == "*");
    (everything && !executable.has_symbols()).then(|| {
        format!(
            "{} is stripped, so `*` cannot find its functions; install its debug file, or name \
             functions that it exports",
            executable.file_name()
        )
    })
}

/// Whether a child of `pid` runs the same program, as the workers of a forking server do.
pub fn has_forked_child(pid: i32) -> bool {
    let program = |pid: i32| std::fs::read_link(format!("/proc/{pid}/exe")).ok();
    let (own, processes) = (
        program(pid),
        all_processes().into_iter().flatten().flatten(),
    );
    let mut children = processes.filter(|it| it.stat().is_ok_and(|stat| stat.ppid == pid));
    // A child of `vfork` or `posix_spawn` only borrows its parent's memory until it calls `exec`.
    own.is_some()
        && children.any(|child| !shares_memory(child.pid, pid) && program(child.pid) == own)
}
